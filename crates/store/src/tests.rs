mod memory;

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use rorqual_protocol::record::{CommitRecord, Content};
use rorqual_protocol::{Action, Archive, Config, Member, Now, Record};
use rorqual_sim::samples;
use rorqual_types::{Chain, Digest, Genesis, MemberId};

use crate::disk::{Kind, Name};
use crate::format::Owner;
use crate::store::Limits;
use crate::{ReadError, Retention, Store, StoreError};
use memory::MemoryDisk;

const SMALL: Limits = Limits { segment_bytes: 64 << 10, cache_bytes: 16 << 10, accepted_bytes: 1 << 20 };

struct Fixture {
    config: Config,
    records: Vec<Record>,
    commits: BTreeMap<u64, Arc<CommitRecord>>,
}

impl Fixture {
    fn new(duration_us: u64, peers_prune: bool) -> Self {
        let (config, records) = samples::records(duration_us, peers_prune);
        let commits = records
            .iter()
            .filter_map(|it| if let Record::Commit(it) = it { Some((it.header.index, it.clone())) } else { None });
        Self { config, commits: commits.collect(), records }
    }

    fn disk(&self) -> MemoryDisk {
        let disk = MemoryDisk::default();
        Store::create_on(Arc::new(disk.clone()), Owner { genesis: self.config.chain.hash(), member: self.config.me })
            .unwrap();
        disk
    }

    fn open(&self, disk: &MemoryDisk, retention: Retention) -> Result<(Store, Member), StoreError> {
        Store::open_on(Arc::new(disk.clone()), None, SMALL, self.config.clone(), retention, Now::default())
    }

    fn written(&self, retention: Retention) -> MemoryDisk {
        let disk = self.disk();
        let (mut store, _) = self.open(&disk, retention).unwrap();
        self.records.chunks(7).for_each(|records| store.write(records.to_vec(), true).unwrap());
        disk
    }

    /// Returns how many commits could not be read. None may be wrong.
    fn check_log(&self, store: &Store) -> usize {
        let reader = store.reader();
        let log = store.reader().log();
        let is_unreadable = |index: &u64| match reader.read_commit(*index) {
            Ok(entry) => {
                assert_eq!(
                    (entry.header, entry.transactions.ids()),
                    (self.commits[index].header, self.commits[index].ids.clone())
                );
                assert!(reader.ids(*index).is_none_or(|ids| ids == self.commits[index].ids));
                false
            }
            Err(ReadError::Corrupt(_)) => true,
            Err(other) => panic!("commit {index}: {other}"),
        };
        (log.first..log.commits).filter(is_unreadable).count()
    }
}

fn knows_of_loss(member: &mut Member) -> bool {
    member
        .poll(Now::default())
        .actions
        .iter()
        .any(|it| matches!(it, Action::Notice(text) if text.contains("lost stored data")))
}

#[test]
fn the_samples_cover_every_kind_of_commit() {
    let has = |peers_prune, is_kind: fn(&Content) -> bool| {
        Fixture::new(1_500_000, peers_prune).commits.values().any(|it| is_kind(&it.content))
    };
    assert!(has(false, |it| matches!(it, Content::Fetched(_))) && has(true, |it| matches!(it, Content::Pruned)));
}

/// The disk fails at any operation, as when it is full, and then the power does.
#[test]
fn a_failed_write_and_a_power_cut_lose_nothing_that_was_synced() {
    let fixtures = [false, true].map(|peers_prune| Fixture::new(1_500_000, peers_prune));
    for seed in 0..300 {
        let random = &mut Xoshiro256PlusPlus::seed_from_u64(seed);
        let fixture = fixtures.choose(random).unwrap();
        let disk = fixture.disk();
        let retention = Retention { max_bytes: random.random::<bool>().then_some(100 << 10), max_age: None };
        let (mut store, _) = fixture.open(&disk, retention).unwrap();
        disk.fail_after(random.random_range(0..900));
        let mut written = 0;
        let mut synced = 0;
        while written < fixture.records.len() {
            let end = (written + random.random_range(1..20)).min(fixture.records.len());
            let sync = random.random();
            if let Err(error) = store.write(fixture.records[written..end].to_vec(), sync) {
                assert!(error.to_string().contains("The disk is full"), "{error}");
                assert!(matches!(store.write(Vec::new(), true), Err(StoreError::Failed)));
                break;
            }
            written = end;
            synced = if sync { end } else { synced };
        }

        for _ in 0..2 {
            disk.cut_power(random);
            let (store, mut member) =
                fixture.open(&disk, retention).unwrap_or_else(|error| panic!("seed {seed}: {error}"));
            let log = store.reader().log();
            assert_eq!(fixture.check_log(&store), 0, "seed {seed}");
            for record in &fixture.records[..synced] {
                match record {
                    Record::Commit(commit) => assert!(commit.header.index < log.commits, "seed {seed}"),
                    Record::Certificate(it) => assert!(it.statement.commits <= log.certified, "seed {seed}"),
                    Record::Accepted { payload, .. } => {
                        let is_in_log = |id| fixture.commits.range(..log.commits).any(|(_, it)| it.ids.contains(id));
                        assert!(
                            payload.ids().iter().all(|id| member.lookup(id).is_some() || is_in_log(id)),
                            "seed {seed}"
                        );
                    }
                    _ => {}
                }
            }
            assert!(!knows_of_loss(&mut member), "seed {seed}");
        }
    }
}

#[test]
fn a_cut_tail_opens_and_counts_as_a_loss() {
    let fixture = Fixture::new(1_500_000, false);
    let disk = fixture.written(Retention::default());
    let last = disk.names().into_iter().filter(|name| name.kind == Kind::Journal).max().unwrap();
    disk.edit(last, |bytes| bytes.truncate(bytes.iter().rposition(|byte| *byte != 0).unwrap() - 10));
    for _ in 0..2 {
        let (store, mut member) = fixture.open(&disk, Retention::default()).unwrap();
        assert!(knows_of_loss(&mut member) && fixture.check_log(&store) == 0);
    }
}

#[test]
fn corruption_anywhere_is_named_and_never_served() {
    let fixture = Fixture::new(1_500_000, false);
    let disk = fixture.written(Retention::default());
    let mut at_open = 0;
    let mut at_read = 0;
    let journals: Vec<Name> = disk.names().into_iter().filter(|name| name.kind != Kind::SyncedPosition).collect();
    for seed in 0..400 {
        let random = &mut Xoshiro256PlusPlus::seed_from_u64(seed);
        let disk = disk.copy();
        let name = *journals.choose(random).unwrap();
        disk.edit(name, |bytes| {
            let at = random.random_range(0..bytes.len());
            bytes[at] ^= 1 << random.random_range(0..8);
        });
        let (named, counter) = match fixture.open(&disk, Retention::default()) {
            Err(error) => (error.to_string(), &mut at_open),
            Ok((store, _)) => {
                assert_eq!(store.reader().log().commits as usize, fixture.commits.len(), "seed {seed}");
                if fixture.check_log(&store) == 0 {
                    continue;
                }
                (store.reader().corruption().unwrap(), &mut at_read)
            }
        };
        assert!(named.contains(&name.to_string()) && named.contains("damaged at offset"), "seed {seed}: {named}");
        *counter += 1;
    }
    assert!(at_open > 10 && at_read > 10, "{at_open} and {at_read}");
}

#[test]
fn opening_reads_no_more_for_a_longer_history() {
    let read_bytes = |duration_us| {
        let fixture = Fixture::new(duration_us, false);
        let disk = fixture.written(Retention::default());
        let before = disk.read_bytes();
        fixture.open(&disk, Retention::default()).unwrap();
        (disk.read_bytes() - before, disk.bytes())
    };
    let (short, short_size) = read_bytes(3_000_000);
    let (long, long_size) = read_bytes(60_000_000);
    assert!(long_size > 15 * short_size && long < 2 * short, "{short} of {short_size}, and {long} of {long_size}");
}

#[test]
fn retention_by_size_keeps_the_folder_small_and_the_window_whole() {
    let fixture = Fixture::new(30_000_000, false);
    let retention = Retention { max_bytes: Some(1 << 20), max_age: None };
    let disk = fixture.written(retention);
    let (store, member) = fixture.open(&disk, retention).unwrap();
    let first = store.reader().log().first;
    // The indexes go in files of 4096 commits, which this log does not fill.
    assert!(first > 2000 && disk.bytes() < 2 << 20, "from {first}, in {} bytes", disk.bytes());
    assert_eq!(
        (store.reader().read_commit(first - 1), fixture.check_log(&store)),
        (Err(ReadError::Pruned { first }), 0)
    );
    assert!(fixture.commits.values().flat_map(|it| &it.ids).rev().take(64).all(|id| member.lookup(id).is_some()));
}

#[test]
fn retention_by_age_prunes_with_no_write_and_not_for_a_wrong_clock() {
    let fixture = Fixture::new(5_000_000, false);
    let retention = Retention { max_bytes: None, max_age: Some(Duration::from_secs(60)) };
    let start_ms = fixture.commits[&0].header.timestamp_ms;
    let end_ms = fixture.commits.values().last().unwrap().header.timestamp_ms;
    let at = |unix_ms: u64| Now { monotonic_us: (unix_ms - end_ms) * 1000, unix_ms };
    let disk = Arc::new(fixture.written(retention));
    let (mut store, _) = Store::open_on(disk, None, SMALL, fixture.config.clone(), retention, at(end_ms)).unwrap();
    store.apply_retention(Now { unix_ms: end_ms + 30 * 86_400_000, ..at(end_ms + 1000) }).unwrap();
    store.apply_retention(at(start_ms + 59_000)).unwrap();
    assert_eq!(store.reader().log().first, 0);
    store.apply_retention(at(start_ms + 62_000)).unwrap();
    let kept_from_ms = fixture.commits[&store.reader().log().first].header.timestamp_ms - start_ms;
    assert!((1_500..=2_010).contains(&kept_from_ms), "{kept_from_ms}");
}

#[test]
fn a_folder_serves_one_process_one_member_and_one_genesis() {
    let fixture = Fixture::new(300_000, false);
    let folder = tempfile::tempdir().unwrap();
    let open = |path: &Path| Store::open(path, fixture.config.clone(), Retention::default(), Now::default());
    let (_store, mut member) = open(folder.path()).unwrap();
    assert!(knows_of_loss(&mut member));
    assert!(matches!(open(folder.path()), Err(StoreError::InUse { .. })));

    let [other_member, other_genesis] = ["a", "b"].map(|name| folder.path().join(name));
    Store::create(&other_member, fixture.config.chain.hash(), MemberId(2)).unwrap();
    Store::create(&other_genesis, Digest::default(), fixture.config.me).unwrap();
    assert!(matches!(open(&other_member), Err(StoreError::OtherMember { .. })));
    assert!(!knows_of_loss(&mut open(&other_genesis).unwrap().1), "an unused store follows an edited genesis");

    let genesis = Genesis { nonce: [1; 32], ..fixture.config.chain.genesis().clone() };
    let config = Config {
        chain: Arc::new(Chain::new(genesis, fixture.config.chain.scheme()).unwrap()),
        ..fixture.config.clone()
    };
    let reopened = Store::open(&other_genesis, config, Retention::default(), Now::default());
    assert!(matches!(reopened, Err(StoreError::OtherGenesis { .. })));
}

#[test]
fn an_unused_store_is_removed_and_a_foreign_file_stays() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path();
    Store::create(path, Digest::default(), MemberId(0)).unwrap();
    fs::write(path.join("notes.txt"), "mine").unwrap();

    Store::remove_unused(path, Digest::default()).unwrap();
    assert!(!Store::exists(path));
    assert_eq!(Vec::from_iter(files_in(path).into_keys()), ["lock", "notes.txt"]);
    assert_eq!(fs::read(path.join("notes.txt")).unwrap(), b"mine");
}

#[test]
fn a_store_that_was_opened_is_not_removed() {
    let config = Fixture::new(300_000, false).config;
    let genesis = config.chain.hash();
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path();
    Store::create(path, genesis, config.me).unwrap();
    drop(Store::open(path, config, Retention::default(), Now::default()).unwrap());

    let before = files_in(path);
    assert!(matches!(Store::remove_unused(path, genesis), Err(StoreError::Exists { .. })));
    assert_eq!(files_in(path), before);
}

fn files_in(folder: &Path) -> BTreeMap<String, Vec<u8>> {
    let entries = fs::read_dir(folder).unwrap().map(Result::unwrap);
    entries.map(|entry| (entry.file_name().into_string().unwrap(), fs::read(entry.path()).unwrap())).collect()
}
