//! The disk is a store that keeps the contract of [`Record`] and no more: a crash loses any suffix of what was not
//! synced.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use rorqual_protocol::opening_proof::OpeningProof;
use rorqual_protocol::record::{CommitRecord, Content, Fact, Opening};
use rorqual_protocol::{Archive, Config, Member, Now, Record, Recovery};
use rorqual_types::commit::{Certificate, CommitHeader, Tip};
use rorqual_types::{Chain, MemberId, Payload, Position, SignedVertex, Slot, TransactionId};

#[derive(Clone, Default)]
pub(crate) struct Disk {
    /// These are all the records that were written, in order. None is ever discarded but by a crash.
    pub records: Vec<Record>,
    /// This many of `records` survive any crash.
    synced: usize,
    /// This is the latest era that the machine has learnt of, if that is not the first. It is durable at once.
    pub latest_era: Option<Arc<Chain>>,
    /// This disk replaced a lost one.
    began_lost: bool,
    /// The member has recorded a loss here, so recovery need not tell it again.
    knows_of_loss: bool,
    /// Only the transactions of this many certified commits are served. `None` keeps all.
    kept_commits: Option<u64>,

    /// This and the fields below index `records`, and a crash rebuilds them.
    vertices: BTreeMap<Slot, Arc<SignedVertex>>,
    /// These commits have consecutive indexes. Each has its transactions.
    commits: BTreeMap<u64, (Arc<CommitRecord>, Payload)>,
    /// Each certificate is under the number of commits that it covers.
    certificates: BTreeMap<u64, Arc<Certificate<Tip>>>,
    openings: BTreeMap<u64, Arc<Opening>>,
    opening_proofs: BTreeMap<u64, Arc<OpeningProof>>,
    /// The transactions and openings of earlier commits count as pruned.
    first_commit: u64,
}

impl Disk {
    pub fn new(kept_commits: Option<u64>) -> Self {
        Self { kept_commits, ..Self::default() }
    }

    /// Replaces the disk with an empty one.
    pub fn lose(&mut self) {
        *self = Self { began_lost: true, ..Self::new(self.kept_commits) };
    }

    /// Appends records, and panics on one that breaks the store's contract.
    pub fn write(&mut self, records: Vec<Record>, sync: bool) {
        for record in records {
            self.index(&record);
            self.records.push(record);
        }
        if sync {
            self.synced = self.records.len();
        }
    }

    fn index(&mut self, record: &Record) {
        match record {
            Record::Vertex(vertex) => drop(self.vertices.insert(vertex.slot(), Arc::clone(vertex))),
            Record::Snapshot(snapshot) => {
                self.vertices.retain(|slot, _| slot.position >= snapshot.serve_from);
                assert!(snapshot.live_vertices.iter().all(|slot| self.vertices.contains_key(slot)));
            }
            Record::Fact(Fact::Reset { last }) => {
                let commits = last.map_or(0, |last| last.index + 1);
                assert!(self.certificates.range(commits + 1..).next().is_none());
                self.vertices.clear();
                self.commits.split_off(&commits);
                self.first_commit = self.first_commit.min(commits);
            }
            Record::Fact(Fact::LostData(_)) => self.knows_of_loss = true,
            Record::Opened(opening) => drop(self.openings.insert(opening.commit, Arc::clone(opening))),
            Record::OpeningProof(proof) => drop(self.opening_proofs.insert(proof.opening.commit, Arc::clone(proof))),
            Record::Commit(commit) => self.index_commit(commit),
            Record::Certificate(certificate) => {
                let commits = certificate.statement.commits;
                assert!(commits <= self.commit_count() && self.certificates.range(commits..).next().is_none());
                self.certificates.insert(commits, Arc::clone(certificate));
                self.first_commit =
                    self.first_commit.max(self.kept_commits.map_or(0, |kept| commits.saturating_sub(kept)));
            }
            _ => {}
        }
    }

    fn index_commit(&mut self, commit: &Arc<CommitRecord>) {
        let index = commit.header.index;
        assert!(index >= self.commit_count(), "commit {index} is stored twice");
        if index > self.commit_count() {
            self.commits.clear();
            self.first_commit = index;
        }
        let mut payload = Payload::default();
        match &commit.content {
            Content::Vertices(sources) => {
                sources.iter().for_each(|source| payload.append(&source.select(&self.vertices[&source.slot].payload)));
            }
            Content::Fetched(fetched) => payload = fetched.clone(),
            Content::Pruned => self.first_commit = index + 1,
        }
        assert!(commit.content == Content::Pruned || payload.count() == commit.ids.len());
        self.commits.insert(index, (Arc::clone(commit), payload));
    }

    pub fn commit_count(&self) -> u64 {
        self.commits.last_key_value().map_or(0, |(index, _)| index + 1)
    }

    /// Returns the stored commits from this index on.
    pub fn commits(&self, from: u64) -> impl Iterator<Item = &Arc<CommitRecord>> {
        self.commits.range(from..).map(|(_, (commit, _))| commit)
    }

    /// Returns how many records a crash could lose.
    pub fn unsynced(&self) -> usize {
        self.records.len() - self.synced
    }

    /// Loses the unsynced records, but for the first `survivors`, which had reached the disk.
    pub fn crash(&mut self, survivors: usize) {
        debug_assert!(survivors <= self.unsynced());
        let mut records = std::mem::take(&mut self.records);
        records.truncate(self.synced + survivors);
        *self =
            Self { began_lost: self.began_lost, latest_era: self.latest_era.take(), ..Self::new(self.kept_commits) };
        self.write(records, true);
    }

    /// Returns a member that starts from this disk, as it would from the real store.
    pub fn recover(&self, config: Config, now: Now) -> Member {
        let mut recovery = Recovery::new(config, now, self.began_lost && !self.knows_of_loss);
        if let Some((_, (last, _))) = self.commits.last_key_value() {
            let start = recovery.window_start(&last.header);
            let reaching =
                self.commits(0).filter(|it| it.header.transactions_through() > start || Arc::ptr_eq(it, last));
            reaching.for_each(|commit| recovery.commit(commit.header, &commit.ids));
        }
        if let Some((_, certificate)) = self.certificates.last_key_value() {
            recovery.certificate(Arc::clone(certificate));
        }
        for record in self.replay() {
            recovery.record(record.clone()).expect("a member recovers from its own records");
        }
        recovery.finish(self)
    }

    /// Returns the records that recovery reads: the last snapshot, the earlier records that it names, and all after it.
    fn replay(&self) -> Vec<&Record> {
        let last = self.records.iter().rposition(|record| matches!(record, Record::Snapshot(_)));
        let Some((before, [first @ Record::Snapshot(snapshot), after @ ..])) = last.map(|at| self.records.split_at(at))
        else {
            return self.records.iter().collect();
        };
        let mut vertices: BTreeSet<_> = snapshot.live_vertices.iter().collect();
        let mut wants_proposal = snapshot.live_proposal;
        let named = before.iter().rev().filter(|record| match record {
            Record::Accepted { batch, .. } => snapshot.live_batches.binary_search(batch).is_ok(),
            Record::Vertex(vertex) => vertices.remove(&vertex.slot()),
            Record::Proposed(_) => std::mem::take(&mut wants_proposal),
            _ => false,
        });
        [first].into_iter().chain(named.collect::<Vec<_>>().into_iter().rev()).chain(after).collect()
    }
}

impl Archive for Disk {
    fn slots(&self, from: Position, limit: usize) -> Vec<Slot> {
        self.vertices.range(from.of(MemberId(0))..).map(|(slot, _)| *slot).take(limit).collect()
    }

    fn vertex(&self, slot: Slot) -> Option<Arc<SignedVertex>> {
        self.vertices.get(&slot).cloned()
    }

    fn first_commit(&self) -> u64 {
        self.first_commit
    }

    fn header(&self, commit: u64) -> Option<CommitHeader> {
        self.commits.get(&commit).map(|(commit, _)| commit.header)
    }

    fn ids(&self, commit: u64) -> Option<Vec<TransactionId>> {
        self.commits.get(&commit).map(|(commit, _)| commit.ids.clone())
    }

    fn transactions(&self, commit: u64) -> Option<Payload> {
        self.commits.get(&commit).filter(|_| commit >= self.first_commit).map(|(_, payload)| payload.clone())
    }

    fn next_certificate(&self, commit: u64) -> Option<Certificate<Tip>> {
        self.certificates.range(commit + 1..).next().map(|(_, certificate)| (**certificate).clone())
    }

    fn opening(&self, commit: u64) -> Option<Arc<Opening>> {
        self.openings.get(&commit).filter(|_| commit >= self.first_commit).cloned()
    }

    fn opening_proof(&self, commit: u64) -> Option<Arc<OpeningProof>> {
        self.opening_proofs.get(&commit).filter(|_| commit >= self.first_commit).cloned()
    }
}
