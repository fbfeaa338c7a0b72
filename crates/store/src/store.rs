//! Turns records into entries, and appends them.

use std::sync::Arc;

use rorqual_protocol::Record;
use rorqual_protocol::record::{Commit, Content};
use rorqual_types::{Payload, TransactionId};

use crate::cache::CachedCommit;
use crate::entry::{Entry, StoredContent};
use crate::error::{Result, StoreError};
use crate::folder::Lock;
use crate::format::{Extent, FrameKind};
use crate::journal::Journal;
use crate::log::Log;
use crate::reader::{Reader, Shared};
use crate::sharing::Sharing;
use crate::state::NO_VERTEX;
use crate::{lock, manifest};

/// Unsynced bytes wait in memory up to this, since a sync usually follows and each write costs a trip to the device.
const MAX_UNFLUSHED_BYTES: u32 = 1 << 20;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    /// A segment ends with the record that passes this size.
    pub segment_bytes: u32,
    pub cache_bytes: usize,
    pub sharing_bytes: usize,
}

/// The one writer of a data folder.
pub struct Store {
    pub(crate) shared: Arc<Shared>,
    pub(crate) journal: Journal,
    pub(crate) log: Log,
    pub(crate) sharing: Sharing,
    pub(crate) limits: Limits,
    pub(crate) failed: bool,
    pub(crate) lock: Option<Lock>,
}

impl Store {
    pub fn reader(&self) -> Reader {
        Reader(self.shared.clone())
    }

    /// With `sync`, these records and all before them are durable when it returns. Any error is final.
    pub fn write(&mut self, records: Vec<Record>, sync: bool) -> Result<(), StoreError> {
        // A second sync can succeed without writing what the first one lost, so never try again.
        if std::mem::replace(&mut self.failed, true) {
            return Err(StoreError::Failed);
        }
        for record in records {
            if u64::from(self.journal.end().offset).max(self.log.bytes()) >= self.limits.segment_bytes.into() {
                self.seal()?;
            }
            self.append(record)?;
            if !lock(&self.shared.cache).trim(self.journal.flushed()) {
                self.journal.flush()?;
                lock(&self.shared.cache).trim(self.journal.flushed());
            }
        }
        if sync {
            self.journal.sync()?;
        } else if self.journal.end() >= self.journal.flushed().plus(MAX_UNFLUSHED_BYTES) {
            self.journal.flush()?;
        }
        self.publish()?;
        self.failed = false;
        Ok(())
    }

    pub(crate) fn publish(&mut self) -> Result<()> {
        self.log.flush()?;
        let bounds = lock(&self.shared.state).log;
        *lock(&self.shared.bounds) = bounds;
        Ok(())
    }

    /// Makes the last segment and all that is derived from it durable, and starts the next.
    pub(crate) fn seal(&mut self) -> Result<()> {
        self.journal.sync()?;
        self.log.sync()?;
        let files = &self.shared.files;
        let mut state = lock(&self.shared.state).clone();
        state.seal(self.journal.end().offset.into(), self.log.bytes());
        manifest::begin_segment(files, &state)?;
        self.journal.switch(files, state.segment)?;
        self.log = Log::create(files, state.segment)?;
        *lock(&self.shared.state) = state;
        self.publish()
    }

    fn append(&mut self, record: Record) -> Result<()> {
        let (mut pins, mut commit) = (Vec::new(), None);
        let entry = match record {
            Record::Accepted { batch, payload } => {
                let extents = self.write_out(&payload)?;
                self.sharing.add(batch, payload.blob().chunks(), &extents);
                Entry::Accepted { batch, payload: extents }
            }
            Record::Proposed(proposal) => Entry::Proposed { payload: self.place(&proposal.payload, &mut pins)?, proposal },
            Record::Vertex(vertex) => Entry::Vertex { payload: self.place(&vertex.payload, &mut pins)?, vertex },
            Record::Fact(fact) => Entry::Fact(fact),
            Record::Snapshot(snapshot) => Entry::Snapshot(snapshot),
            Record::Commit(record) => {
                let record = commit.insert(record);
                Entry::Commit { header: record.header, content: Arc::new(self.content(record)?) }
            }
            Record::Certificate(certificate) => Entry::Certificate(certificate),
        };
        // Checked first, since an entry that opening would refuse must not reach the disk.
        let at = self.journal.locate(&entry)?;
        let ids = commit.as_ref().map_or(&[][..], |commit| &commit.ids);
        todo!()
    }
}
