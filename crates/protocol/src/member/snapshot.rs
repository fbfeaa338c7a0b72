//! Takes snapshots, which keep the work of a restart from growing with history.

use std::sync::Arc;

use super::Member;
use crate::Record;
use crate::context::JournalGrowth;
use crate::record::{Fact, Snapshot};

const EVERY_ROUNDS: u64 = 256;
const EVERY_BYTES: usize = 64 << 20;

impl Member {
    pub(super) fn snapshot_if_due(&mut self) {
        let JournalGrowth { rounds, bytes, .. } = *self.cx.growth();
        if rounds >= EVERY_ROUNDS || bytes >= EVERY_BYTES || self.is_window_passing() {
            self.take_snapshot();
        }
    }

    /// A restart tells by the duplicate window which accepted transactions are ordered, so that must still hold them.
    fn is_window_passing(&mut self) -> bool {
        self.cx.growth().transactions > self.cx.chain().genesis().duplicate_window as usize / 4
    }

    /// A frozen member stores this in place of a snapshot.
    pub(super) fn store_live_batches_if_due(&mut self) {
        if self.is_window_passing() {
            self.cx.growth().transactions = 0;
            self.cx.remember(Fact::LiveBatches(self.submissions.mempool().live_batches()));
        }
    }

    pub(super) fn take_snapshot(&mut self) {
        debug_assert!(!self.cx.is_frozen(), "a snapshot would replace the witness of a frozen log");
        *self.cx.growth() = JournalGrowth::default();
        let mut facts = self.keys.facts(&self.cx);
        facts.extend(self.sealing.facts());
        facts.extend(self.broadcast.facts());
        facts.extend(self.era_end.facts(self.cx.chain()));
        facts.extend(self.finality.checkpoints.certified().cloned().map(Fact::Checkpoint));
        let fetched = Some(self.catch_up.fetched_commits()).filter(|it| *it > self.finality.certified_commits());
        facts.extend(fetched.map(Fact::Fetched));
        facts.extend(Some(self.cx.chain().era()).filter(|era| *era > 0).map(Fact::Era));
        facts.extend(self.cx.halt_reason().map(Fact::from));
        self.cx.store(Record::Snapshot(Arc::new(Snapshot {
            order: self.ordering.state(),
            facts,
            next_batch: self.next_batch(),
            live_batches: self.submissions.mempool().live_batches(),
            live_vertices: self.ordering.dag().undelivered_slots().collect(),
            live_proposal: self.proposer.has_stored_proposal(&self.cx),
            serve_from: self.finality.checkpoints.serve_from(),
        })));
    }
}
