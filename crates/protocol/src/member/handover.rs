//! Keeps the promise of a 202 when this member's own vertices cannot: they come too late, or it signs none.

use std::collections::BTreeMap;

use rorqual_types::{MemberId, MemberSet, Position};

use super::Member;
use crate::mempool::Load;
use crate::{Branch, Message, Rule};

/// How long transactions wait at a member that cannot sign, and then for those it handed them to.
const PATIENCE_DELTAS: u64 = 10;
/// What a peer has handed over is kept this long. By then it has handed it over again, so the rest would be junk or
/// repeats, which could keep a slow link busy for hours.
const KEPT_DELTAS: u64 = 4 * PATIENCE_DELTAS;

#[derive(Default)]
pub(super) struct Handover {
    /// What this member's undelivered vertices carry.
    proposed: BTreeMap<Position, Load>,
    /// Handed over while it could not sign, and when to give up on that.
    handed: Option<(u64, Load)>,
    unable_since_us: Option<u64>,
    last_peer: Option<MemberId>,
}

impl Handover {
    pub fn watch(&mut self, position: Position, load: Load) {
        if !load.is_empty() {
            self.proposed.insert(position, load);
        }
    }

    pub fn undelivered_bytes(&self) -> usize {
        self.proposed.values().map(Load::byte_len).sum()
    }
}

impl Member {
    pub(super) fn poll_handover(&mut self) {
        let (me, kept_us) = (self.config.me, KEPT_DELTAS * self.config.delta_us());
        self.mempool.drop_handovers_before(self.now.monotonic_us.saturating_sub(kept_us));
        let ended = self.handover.proposed.extract_if(.., |position, _| !self.dag.undelivered(*position).contains(me));
        for (_, load) in ended.collect::<Vec<_>>().into_iter().rev() {
            let load = self.mempool.unsettled(load);
            self.hand_over(&load);
            self.mempool.give_back(load);
        }

        let can_propose = self.can_propose();
        if let Some((due_us, load)) = self.handover.handed.take() {
            if can_propose || self.mempool.is_settled(&load) || self.is_due(due_us) {
                self.mempool.give_back(load);
            } else {
                self.handover.handed = Some((due_us, load));
                return;
            }
        }
        if can_propose {
            self.handover.unable_since_us = None;
            return;
        }
        let since_us = *self.handover.unable_since_us.get_or_insert(self.now.monotonic_us);
        if !self.is_due(since_us + PATIENCE_DELTAS * self.config.delta_us()) {
            return;
        }
        self.requeue_proposed_load();
        if self.mempool.has_queued() {
            let load = self.mempool.take(&self.ledger, usize::MAX);
            let load = self.mempool.unsettled(load);
            self.hand_over(&load);
            let due_us = self.after_deltas(PATIENCE_DELTAS);
            self.wake_at(due_us);
            self.handover.handed = Some((due_us, load));
        }
    }

    /// To f+1 others, so to a correct one. Members that are anchors go first, and all take turns.
    fn hand_over(&mut self, load: &Load) {
        if load.is_empty() || !self.config.obeys(Rule::Handover) {
            return;
        }
        let anchors = self.orderer.rule().members();
        let mut to = MemberSet::EMPTY;
        // It is handed over again until it is ordered, and repeats must not pile up on a slow link.
        let free = self.outflow.free_among(self.connected);
        for among in [free & anchors, free] {
            while !self.config.committee().has_correct(to)
                && let Some(peer) = (among - to).next_after(self.handover.last_peer)
            {
                to.insert(peer);
                self.handover.last_peer = Some(peer);
            }
        }
        self.step.took(Branch::HandedOver);
        self.step.send(to, Message::Handover(load.payload()));
    }
}
