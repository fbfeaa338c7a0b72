//! Turns records into entries, and appends them.

use std::sync::Arc;

use bytes::Bytes;
use rorqual_protocol::record::{CommitRecord, Content};
use rorqual_protocol::{Now, Record};
use rorqual_types::{Payload, codec};

use crate::accepted_pieces::{AcceptedPieces, Found};
use crate::cache::CachedCommit;
use crate::entry::{Entry, StoredContent};
use crate::error::{Result, StoreError};
use crate::folder::Lock;
use crate::format::{Extent, FrameKind};
use crate::journal::Journal;
use crate::log_writer::LogWriter;
use crate::manifest;
use crate::reader::{Reader, Shared};
use crate::retention::Pruning;
use crate::retention_clock::RetentionClock;
use crate::state::NO_VERTEX;

/// Unsynced bytes wait in memory up to this, since a sync usually follows and each write costs a trip to the device.
const MAX_UNFLUSHED_BYTES: u32 = 1 << 20;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    /// A segment ends with the record that passes this size.
    pub segment_bytes: u32,
    pub cache_bytes: usize,
    pub accepted_bytes: usize,
}

/// Writes a data folder. There is only one writer, and any number of [`Reader`]s.
pub struct Store {
    pub(crate) shared: Arc<Shared>,
    pub(crate) journal: Journal,
    pub(crate) log: LogWriter,
    pub(crate) accepted: AcceptedPieces,
    pub(crate) limits: Limits,
    pub(crate) pruning: Pruning,
    pub(crate) clock: RetentionClock,
    /// The last segment began at this time of the retention clock, or the store was opened then. It is at most
    /// `pruning.now_ms`.
    pub(crate) segment_began_ms: u64,
    /// This is set while a write runs, and stays set if that fails. No write is tried after that.
    pub(crate) failed: bool,
    /// Keeps other processes out of the folder. Tests on a disk in memory have none.
    pub(crate) _lock: Option<Lock>,
}

impl Store {
    pub fn reader(&self) -> Reader {
        Reader(self.shared.clone())
    }

    /// Appends the records. With `sync`, they and all before them are durable when it returns. Any error is final.
    pub fn write(&mut self, records: Vec<Record>, sync: bool) -> Result<(), StoreError> {
        // A second sync can succeed without writing what the first one lost, so never try again.
        if std::mem::replace(&mut self.failed, true) {
            return Err(StoreError::Failed);
        }
        for record in records {
            let is_full =
                u64::from(self.journal.end().offset).max(self.log.bytes()) >= self.limits.segment_bytes.into();
            if is_full || self.leaves_gap_in_follower(&record) {
                self.close_segment()?;
            }
            self.append(record)?;
            if !self.shared.cache.lock().trim(self.journal.flushed()) {
                self.journal.flush()?;
                self.shared.cache.lock().trim(self.journal.flushed());
            }
        }
        if sync {
            self.journal.sync()?;
        } else if self.journal.end() >= self.journal.flushed().plus(MAX_UNFLUSHED_BYTES) {
            self.journal.flush()?;
        }
        self.publish_bounds()?;
        self.failed = false;
        Ok(())
    }

    /// Returns whether the record skips commits in a follower's log. What it stored before the gap is deleted, so the
    /// segment must be closed first.
    fn leaves_gap_in_follower(&self, record: &Record) -> bool {
        let Record::Commit(commit) = record else { return false };
        let state = self.shared.state.lock();
        state.is_log_only && state.log.commits > 0 && commit.header.index > state.log.commits
    }

    /// Writes out the log's files, and then lets readers see the commits in them.
    pub(crate) fn publish_bounds(&mut self) -> Result<()> {
        self.log.flush()?;
        let bounds = self.shared.state.lock().log;
        *self.shared.bounds.lock() = bounds;
        Ok(())
    }

    /// Makes the last segment and all that is derived from it durable, and starts the next.
    pub(crate) fn close_segment(&mut self) -> Result<()> {
        self.journal.sync()?;
        self.log.sync()?;
        let files = &self.shared.files;
        let mut state = self.shared.state.lock().clone();
        debug_assert_eq!(state.segment, self.journal.end().segment);
        let before = state.log;
        state.close_segment(self.journal.end().offset.into(), self.log.bytes());
        state.prune(&self.pruning);
        debug_assert!(state.log.are_ordered() || !before.are_ordered());
        manifest::begin_segment(files, &state)?;
        self.segment_began_ms = self.pruning.now_ms;
        self.journal.switch(files, state.segment)?;
        self.log = LogWriter::create(files, state.segment)?;
        *self.shared.state.lock() = state;
        self.publish_bounds()?;
        self.delete_pruned()
    }

    /// Deletes the pruned files. Call it only once the manifest no longer counts on them, and readers know that they
    /// are gone.
    pub(crate) fn delete_pruned(&self) -> Result<()> {
        let is_pruned = self.shared.state.lock().pruned_files();
        let files = &self.shared.files;
        files.list()?.into_iter().filter(is_pruned).try_for_each(|name| files.remove(name))
    }

    /// Applies the limit on age, which no write need ever trigger. Call it about once a second.
    pub fn apply_retention(&mut self, now: Now) -> Result<(), StoreError> {
        let last_commit = self.shared.state.lock().last_commit;
        self.pruning.now_ms = self.clock.advance(now, last_commit.map(|last| last.timestamp_ms));
        // The clock goes back if the wall clock does, or if the log's time falls behind.
        self.segment_began_ms = self.segment_began_ms.min(self.pruning.now_ms);
        if self.failed || !self.shared.state.lock().should_close_segment(&self.pruning, self.segment_began_ms) {
            return Ok(());
        }
        self.close_segment().inspect_err(|_| self.failed = true)
    }

    fn append(&mut self, record: Record) -> Result<()> {
        let mut pins = Vec::new();
        let mut commit = None;
        let entry = match record {
            Record::Accepted { batch, payload } => {
                let extents = self.write_out(&payload)?;
                self.accepted.add(batch, payload.blob().chunks(), &extents);
                Entry::Accepted { batch, payload: extents }
            }
            Record::Proposed(proposal) => {
                Entry::Proposed { payload: self.place(&proposal.payload, &mut pins)?, proposal }
            }
            Record::Vertex(vertex) => Entry::Vertex { payload: self.place(&vertex.payload, &mut pins)?, vertex },
            Record::Fact(fact) => Entry::Fact(fact),
            Record::Snapshot(snapshot) => Entry::Snapshot(snapshot),
            Record::Commit(record) => {
                let record = commit.insert(record);
                Entry::Commit { header: record.header, content: Arc::new(self.content(record)?) }
            }
            Record::Opened(opening) => Entry::Opened(opening),
            Record::OpeningProof(proof) => Entry::OpeningProof(proof),
            Record::Certificate(certificate) => Entry::Certificate(certificate),
        };
        let bytes = codec::to_vec(&entry);
        let at = self.journal.locate(&bytes)?;
        // It is cached before the state names it, since readers cannot find it in the file yet.
        match (&entry, &commit) {
            (Entry::Vertex { vertex, .. }, _) => self.shared.cache.lock().add_vertex(at, Arc::clone(vertex), pins),
            (Entry::Commit { header, content }, Some(commit)) => {
                let fetched =
                    if let Content::Fetched(payload) = &commit.content { Some(payload.clone()) } else { None };
                let cached = CachedCommit { header: *header, content: Arc::clone(content), fetched };
                self.shared.cache.lock().add_commit(at, cached);
            }
            _ => {}
        }
        // It is applied before it is written, since an entry that the next start would refuse must not reach the disk.
        let before = {
            let mut state = self.shared.state.lock();
            let before = state.log;
            state.apply(&entry, at).map_err(StoreError::BadRecord)?;
            // The first bounds come from a file, so only the step is ours to assert.
            debug_assert!(state.log.are_ordered() || !before.are_ordered());
            before
        };
        let appended = self.journal.append(FrameKind::Entry, &bytes)?;
        debug_assert_eq!(appended, at);
        if let Entry::Snapshot(snapshot) = &entry {
            self.accepted.keep_batches(|batch| snapshot.live_batches.binary_search(&batch).is_ok());
        }
        let ids = commit.as_ref().map_or(&[][..], |commit| &commit.ids);
        self.log.derive(&self.shared.files, &entry, at, before, ids)
    }

    /// Writes each piece of a payload to the journal, and returns their extents.
    fn write_out(&mut self, payload: &Payload) -> Result<Vec<Extent>> {
        payload.blob().chunks().iter().map(|piece| self.journal.append(FrameKind::Data, piece)).collect()
    }

    /// Returns the extents of a payload, and writes only the pieces that no accepted batch has written already.
    fn place(&mut self, payload: &Payload, pins: &mut Vec<Extent>) -> Result<Vec<Extent>> {
        let place = |piece: &Bytes| match self.accepted.find(piece) {
            Some(Found { extent, whole }) => {
                pins.extend((extent != whole).then_some(whole));
                Ok(extent)
            }
            None => self.journal.append(FrameKind::Data, piece),
        };
        payload.blob().chunks().iter().map(place).collect()
    }

    fn content(&mut self, commit: &CommitRecord) -> Result<StoredContent> {
        Ok(match &commit.content {
            Content::Vertices(sources) => {
                let state = self.shared.state.lock();
                let placed =
                    sources.iter().map(|source| Some((source.clone(), state.vertices.get(&source.slot)?.entry)));
                StoredContent::Vertices(placed.collect::<Option<_>>().ok_or(StoreError::BadRecord(NO_VERTEX))?)
            }
            Content::Fetched(payload) => StoredContent::Fetched(self.write_out(payload)?),
            Content::Pruned => StoredContent::Pruned(commit.ids.clone()),
        })
    }
}
