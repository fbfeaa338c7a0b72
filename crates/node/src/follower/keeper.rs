//! Stores what a follower has checked, and then shows it.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use rorqual_api::certified::Certified;
use rorqual_protocol::Record;
use rorqual_protocol::record::{Commit, Content, Opening};
use rorqual_store::Store;
use tokio::sync::mpsc;
use tokio::task::block_in_place;
use tokio::time::timeout;

use super::Following;
use crate::board::{Board, Shown};
use crate::clock::Clock;

/// These share a sync. As many more may wait for it.
pub(super) const COMMITS_PER_WRITE: usize = 8;
const TEND_EVERY: Duration = Duration::from_secs(1);

pub(super) struct Keeper {
    pub store: Store,
    pub clock: Clock,
    pub board: Arc<Board>,
    pub following: Arc<Following>,
}

impl Keeper {
    pub async fn run(mut self, mut unwritten: mpsc::Receiver<Certified>) -> Result<()> {
        loop {
            let mut commits = Vec::new();
            if timeout(TEND_EVERY, unwritten.recv_many(&mut commits, COMMITS_PER_WRITE)).await == Ok(0) {
                return Ok(());
            }
            let disk = Arc::clone(&self.board.disk);
            block_in_place(|| disk.time_write(|| self.write(commits)))?;
        }
    }

    fn write(&mut self, commits: Vec<Certified>) -> Result<()> {
        let (stored, mut records) = (self.store.reader().log().commits, Vec::new());
        for Certified { header, ids, ordered, opening, opening_proof, certificate, .. } in commits {
            if header.index >= stored {
                self.following.ledger.lock().restore(header, &ids);
                records.push(Record::Commit(Arc::new(Commit { header, ids, content: Content::Fetched(ordered) })));
            }
            records
                .extend(opening.map(|plaintexts| Record::Opened(Opening { commit: header.index, plaintexts }.into())));
            records.extend(opening_proof.map(|proof| Record::OpeningProof(proof.into())));
            records.extend(certificate.map(|certificate| Record::Certificate(certificate.into())));
        }
        if !records.is_empty() {
            self.store.write(records, true)?;
            self.show();
        }
        Ok(self.store.tend(self.clock.now())?)
    }

    pub fn show(&self) {
        let certified = self.store.reader().log().certified;
        self.board.shown.send_replace(Shown { commits: certified, certified, proved: certified, halt: None });
    }
}
