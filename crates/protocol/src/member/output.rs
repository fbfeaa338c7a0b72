//! Runs the ordering rule, and takes what it outputs to the log.

use std::sync::Arc;

use super::Member;
use super::pull::DEEP_GAP_ROUNDS;
use crate::Record;
use crate::order::Output;
use crate::record::Commit;

impl Member {
    /// Output moves the floor, which can free parked vertices, which can bring more output.
    pub(super) fn poll_output(&mut self) {
        while (self.intake.is_stale || self.parking.has_stale()) && self.halt.is_none() {
            self.retry_parked();
            if std::mem::take(&mut self.intake.is_stale) {
                self.order();
                self.collect();
                self.parking.reach(self.front().plus(DEEP_GAP_ROUNDS + 2));
            }
        }
    }

    fn collect(&mut self) {
        let floor = self.dag.floor();
        self.ballots.collect_below(floor);
        self.chunks.collect_below(floor);
        self.dispersal.collect_below(floor);
        self.parking.collect_below(floor);
    }

    fn order(&mut self) {
        if self.catch_up.is_fetching()
            || !self.ledger.has_reached_era()
            || !self.ledger.has_whole_window(self.config.chain.genesis())
        {
            return;
        }
        while self.halt.is_none()
            && !self.ledger.is_closed()
            && let Some(output) = self.orderer.next(&self.config.chain, &mut self.dag)
        {
            self.on_output(&output);
        }
    }

    fn on_output(&mut self, output: &Output) {
        self.terms.output_at_us = self.now.monotonic_us;
        self.snapshots.rounds_since += 1;
        let (commits, closing) = self.ledger.order(&self.config.chain, output, self.orderer.sealing());
        closing.into_iter().for_each(|closing| self.note_closing(closing));
        if !commits.is_empty() {
            self.proposer.committed_at_us = Some(self.now.monotonic_us);
            let may_hold_envelope = output.vertices.iter().any(|node| node.may_hold_envelope);
            commits.into_iter().for_each(|commit| self.append(commit, may_hold_envelope));
            // Every member signs the end of every round, so that their signatures meet.
            self.sign_tip();
        }
        // A member that caught up to the closing commit by a checkpoint would not know what follows it.
        if output.ends_checkpoint_interval && !self.ledger.is_closed() && output.position >= self.ledger.position() {
            self.sign_checkpoint();
        }
    }

    /// For a commit that the ledger has taken.
    pub(super) fn append(&mut self, commit: Commit, may_hold_envelope: bool) {
        if may_hold_envelope {
            self.note_envelopes(commit.header.index);
        }
        self.mempool.settle(&commit.ids);
        self.snapshots.transactions_since += commit.ids.len();
        self.step.store(Record::Commit(Arc::new(commit)));
    }
}
