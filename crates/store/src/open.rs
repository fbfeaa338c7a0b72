//! Creating a store, and opening one after any kind of stop.

use std::io;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use rorqual_protocol::{Config, Member, Now};
use rorqual_types::{Chain, Digest, Genesis, MemberId};

use crate::accepted_pieces::AcceptedPieces;
use crate::cache::Cache;
use crate::disk::{Access, Disk, Kind, Name};
use crate::entry::{Entry, StoredContent};
use crate::error::{Result, StoreError};
use crate::files::{Files, Handle};
use crate::folder::{Folder, Lock};
use crate::format::{Address, Owner};
use crate::journal::{Journal, read_synced_position};
use crate::log_writer::LogWriter;
use crate::reader::Shared;
use crate::retention::{Pruning, Retention};
use crate::retention_clock::RetentionClock;
use crate::scan::{Scan, Tail};
use crate::state::State;
use crate::store::{Limits, Store};
use crate::{manifest, replay};

/// A follower's files have this in place of a member's number.
const FOLLOWER: MemberId = MemberId(u16::MAX - 1);

impl Limits {
    fn new(retention: Retention) -> Self {
        // Small enough that pruning whole segments keeps close to the limit.
        let segment_bytes = retention.max_bytes.map_or(u64::MAX, |bytes| bytes / 8).clamp(1 << 20, 64 << 20) as u32;
        Self { segment_bytes, cache_bytes: 48 << 20, accepted_bytes: 128 << 20 }
    }
}

impl Store {
    /// A member that the first genesis does not have uses this in place of its number.
    pub const NEWCOMER: MemberId = MemberId(u16::MAX);

    /// Creates an empty store, which shows that its member has lost nothing. A folder without a store shows that it
    /// has.
    pub fn create(path: &Path, genesis: Digest, member: MemberId) -> Result<(), StoreError> {
        let (folder, _lock) = Folder::open(path)?;
        Self::create_on(Arc::new(folder), Owner { genesis, member })
    }

    pub fn exists(path: &Path) -> bool {
        path.join(Name::MANIFEST.to_string()).exists()
    }

    /// Returns whether the folder holds a store that no member has opened yet.
    pub fn is_unused(path: &Path, genesis: Digest) -> Result<bool, StoreError> {
        if !Self::exists(path) {
            return Ok(false);
        }
        let (folder, _lock) = Folder::open(path)?;
        let files = Files::new(Arc::new(folder), Owner { genesis, member: Self::NEWCOMER });
        manifest::is_unused(&files)
    }

    /// Gives a store that no member has opened yet to another genesis or member.
    pub fn reassign_unused(path: &Path, genesis: Digest, member: MemberId) -> Result<(), StoreError> {
        let (files, _lock) = lock_unused(path, Owner { genesis, member })?;
        initialize(&files, false).map(drop)
    }

    /// Removes a store that no member has opened yet. Other files in its folder stay.
    pub fn remove_unused(path: &Path, genesis: Digest) -> Result<(), StoreError> {
        let (files, _lock) = lock_unused(path, Owner { genesis, member: Self::NEWCOMER })?;
        files.list()?.into_iter().try_for_each(|name| files.remove(name))?;
        files.sync_folder()
    }

    pub(crate) fn create_on(disk: Arc<dyn Disk>, owner: Owner) -> Result<()> {
        let files = Files::new(disk, owner);
        match manifest::read(&files)? {
            Some(_) => Err(StoreError::Exists { path: files.folder() }),
            None => initialize(&files, false).map(drop),
        }
    }

    /// Opens a member's store, and recovers the member from it. The work is bounded by one segment, one snapshot
    /// interval and the duplicate window, however long the log.
    pub fn open(path: &Path, config: Config, retention: Retention, now: Now) -> Result<(Self, Member), StoreError> {
        let (folder, lock) = Folder::open(path)?;
        Self::open_on(Arc::new(folder), Some(lock), Limits::new(retention), config, retention, now)
    }

    pub(crate) fn open_on(
        disk: Arc<dyn Disk>,
        folder_lock: Option<Lock>,
        limits: Limits,
        config: Config,
        retention: Retention,
        now: Now,
    ) -> Result<(Self, Member)> {
        let mut store = Self::open_files(
            Files::new(disk, owner(&config)),
            folder_lock,
            limits,
            config.chain.genesis(),
            retention,
            now,
        )?;
        let member = store.recover(config, now)?;
        store.delete_pruned()?;
        Ok((store, member))
    }

    /// Opens a store that holds the log alone, for a follower.
    pub fn open_log(path: &Path, chain: &Chain, retention: Retention, now: Now) -> Result<Self, StoreError> {
        let (folder, folder_lock) = Folder::open(path)?;
        let files = Files::new(Arc::new(folder), Owner { genesis: chain.root(), member: FOLLOWER });
        let store =
            Self::open_files(files, Some(folder_lock), Limits::new(retention), chain.genesis(), retention, now)?;
        store.shared.state.lock().is_log_only = true;
        store.delete_pruned()?;
        Ok(store)
    }

    /// Returns a member made from all that is written. Whatever the last one wanted stored must be written first.
    pub fn recover(&mut self, config: Config, now: Now) -> Result<Member, StoreError> {
        self.write(Vec::new(), true)?;
        // The cache finds commits by their index, which a reset can give to others.
        *self.shared.cache.lock() = Cache::new(self.limits.cache_bytes);
        let end = self.journal.end();
        let snapshot = self.shared.state.lock().snapshot;
        // A read that raced with a direct write can have left a stale page behind.
        for segment in snapshot.map_or(0, |it| it.at.segment)..=end.segment {
            self.shared.files.try_open(Kind::Journal.file(segment), Access::Read)?.inspect(Handle::drop_cached);
        }
        replay::recover(&self.shared, end, config, now)
    }

    fn open_files(
        files: Files,
        folder_lock: Option<Lock>,
        limits: Limits,
        genesis: &Genesis,
        retention: Retention,
        now: Now,
    ) -> Result<Self> {
        let state = match manifest::read(&files) {
            // Operators edit the genesis between `init` and the first start.
            Err(StoreError::OtherGenesis { .. }) if manifest::is_unused(&files)? => initialize(&files, false)?,
            read => read?.map_or_else(|| initialize(&files, true), Ok)?,
        };
        let segment = state.segment;
        let salt = state.salt;
        let mut log = LogWriter::create(&files, segment)?;
        let shared = Arc::new(Shared {
            files,
            bounds: Mutex::new(state.log),
            state: Mutex::new(state),
            cache: Mutex::new(Cache::new(limits.cache_bytes)),
            corruption: OnceLock::new(),
        });
        let end = scan_last_segment(&shared, &mut log, segment, salt)?;
        log.flush()?;

        let duplicate_window = genesis.duplicate_window.into();
        let mut clock = RetentionClock::default();
        let now_ms = clock.advance(now, shared.state.lock().last_commit.map(|last| last.timestamp_ms));
        let mut store = Self {
            journal: Journal::resume(&shared.files, end, salt)?,
            shared,
            log,
            accepted: AcceptedPieces::new(limits.accepted_bytes),
            limits,
            pruning: Pruning { retention, duplicate_window, now_ms },
            clock,
            segment_began_ms: now_ms,
            failed: false,
            _lock: folder_lock,
        };
        store.publish_bounds()?;
        Ok(store)
    }
}

/// Returns whose store this is. Members are numbered anew in each era, so a store goes by its member's number in the
/// first.
fn owner(config: &Config) -> Owner {
    let first = config.chain.eras().skip(1).last();
    let member = first.map_or(Some(config.me), |first| first.member_with(&config.signer.identity().signing));
    Owner { genesis: config.chain.root(), member: member.unwrap_or(Store::NEWCOMER) }
}

/// Locks a store, and fails if a member has opened it.
fn lock_unused(path: &Path, owner: Owner) -> Result<(Files, Lock)> {
    let (folder, lock) = Folder::open(path)?;
    let files = Files::new(Arc::new(folder), owner);
    if !manifest::is_unused(&files)? {
        return Err(StoreError::Exists { path: path.into() });
    }
    Ok((files, lock))
}

/// Writes the first segment and the manifest of an empty store. `lost` says that its member has lost data.
fn initialize(files: &Files, lost: bool) -> Result<State> {
    let salt = getrandom::u32().map_err(|error| StoreError::Io {
        action: "get randomness for",
        path: files.folder(),
        error: io::Error::other(error.to_string()),
    })?;
    let state = State::new(salt, lost);
    manifest::begin_segment(files, &state)?;
    Ok(state)
}

/// Brings the state up to the journal's end, derives the log's files again, and returns that end.
fn scan_last_segment(shared: &Shared, log: &mut LogWriter, segment: u32, salt: u32) -> Result<Address> {
    let files = &shared.files;
    let mut scan = Scan::new(files, Address::start_of(segment), salt)?;
    while let Some((entry, at)) = scan.next_entry()? {
        let before = shared.state.lock().log;
        shared.state.lock().apply(&entry, at).map_err(|what| files.corrupt_at(Kind::Journal, at, what))?;
        let ids = match &entry {
            Entry::Commit { content, .. } => match &**content {
                StoredContent::Pruned(ids) => ids.clone(),
                content => shared.transactions(content)?.ids(),
            },
            _ => Vec::new(),
        };
        log.derive(files, &entry, at, before, &ids)?;
    }
    let synced = read_synced_position(files, salt)?;
    let synced_offset = synced.filter(|at| at.segment == segment).map_or(0, |at| at.offset);
    if scan.check_tail(synced_offset)? == Tail::Cut || synced.is_some_and(|at| at.segment > segment) {
        shared.state.lock().lost = true;
    }
    Ok(scan.at)
}
