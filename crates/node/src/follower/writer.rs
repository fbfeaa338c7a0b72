//! Stores what a follower has checked, and then makes it visible to clients.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use parking_lot::Mutex;
use rorqual_api::certified::Certified;
use rorqual_protocol::record::{CommitRecord, Content, Opening};
use rorqual_protocol::{Ledger, Record};
use rorqual_store::Store;
use tokio::sync::mpsc;
use tokio::task::block_in_place;
use tokio::time::timeout;

use crate::shared::{SharedState, VisibleLog};
use crate::util::clock::Clock;

/// Up to this many commits share a sync. As many more may wait for it.
pub(super) const COMMITS_PER_WRITE: usize = 8;
const MAINTAIN_EVERY: Duration = Duration::from_secs(1);

pub(super) struct LogWriter {
    pub store: Store,
    pub clock: Clock,
    pub shared: Arc<SharedState>,
    pub ledger: Arc<Mutex<Ledger>>,
}

impl LogWriter {
    /// Writes commits until their sender is gone, or the store fails.
    pub async fn run(mut self, mut unwritten: mpsc::Receiver<Certified>) -> Result<()> {
        loop {
            let mut commits = Vec::new();
            if timeout(MAINTAIN_EVERY, unwritten.recv_many(&mut commits, COMMITS_PER_WRITE)).await == Ok(0) {
                return Ok(());
            }
            let disk = Arc::clone(&self.shared.disk);
            block_in_place(|| disk.time_write(|| self.write(commits)))?;
        }
    }

    fn write(&mut self, commits: Vec<Certified>) -> Result<()> {
        let stored = self.store.reader().log().commits;
        let mut records = Vec::new();
        for Certified { header, ids, ordered, opening, opening_proof, certificate, .. } in commits {
            if header.index >= stored {
                self.ledger.lock().restore(header, &ids);
                records.push(Record::Commit(Arc::new(CommitRecord {
                    header,
                    ids,
                    content: Content::Fetched(ordered),
                })));
            }
            records
                .extend(opening.map(|plaintexts| Record::Opened(Opening { commit: header.index, plaintexts }.into())));
            records.extend(opening_proof.map(|proof| Record::OpeningProof(proof.into())));
            records.extend(certificate.map(|certificate| Record::Certificate(certificate.into())));
        }
        if !records.is_empty() {
            self.store.write(records, true)?;
            self.publish();
        }
        Ok(self.store.apply_retention(self.clock.now())?)
    }

    /// Makes the certified commits that are stored visible to clients.
    pub fn publish(&self) {
        let certified = self.store.reader().log().certified;
        let visible = VisibleLog { commits: certified, certified, proved: certified, ..VisibleLog::default() };
        self.shared.visible.send_replace(visible);
    }
}
