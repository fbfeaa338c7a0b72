//! Keeps the promise of a 202 when this member's own vertices cannot: they come too late, or it signs none.

use std::collections::BTreeMap;

use rorqual_types::limits::{MAX_PAYLOAD_BYTES, MAX_PAYLOAD_TRANSACTIONS};
use rorqual_types::{MemberId, MemberSet, Position};

use super::Member;
use crate::mempool::Load;
use crate::{Branch, Message, Rule};

/// How long transactions wait at a member that cannot sign, and then for those it handed them to.
const PATIENCE_DELTAS: u64 = 10;
/// What a peer has handed over is kept this long. By then it has handed it over again, so the rest would be junk or
/// repeats, which could keep a slow link busy for hours.
const KEPT_DELTAS: u64 = 4 * PATIENCE_DELTAS;
/// A member that is catching up cannot see what is ordered, so its wait doubles with each repeat, this often at most.
const MAX_DOUBLINGS: u32 = 10;

#[derive(Default)]
pub(super) struct Handover {
    /// What this member's undelivered vertices carry.
    proposed: BTreeMap<Position, Load>,
    /// What collected vertices carried, and until when it waits for links that are free to hand it over.
    collected: Option<(u64, Load)>,
    /// Handed over while it could not sign, and when.
    handed: Option<(u64, Load)>,
    /// How many handovers in a row it has repeated during this catch-up.
    repeats: u32,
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

    /// Meanwhile its vertices are empty, or they would keep the links busy and be collected in their turn.
    pub fn awaits_links(&self) -> bool {
        self.collected.is_some()
    }
}

impl Member {
    pub(super) fn poll_handover(&mut self) {
        let kept_us = KEPT_DELTAS * self.config.delta_us();
        self.mempool.drop_handovers_before(self.now.monotonic_us.saturating_sub(kept_us));
        self.hand_over_collected();

        let can_propose = self.can_propose();
        let patience_us = PATIENCE_DELTAS * self.config.delta_us();
        if let Some((handed_us, load)) = self.handover.handed.take() {
            let doublings = if self.catch_up.is_fetching() { self.handover.repeats.min(MAX_DOUBLINGS) } else { 0 };
            let is_over = can_propose || self.mempool.is_settled(&load);
            if is_over || self.is_due(handed_us + (patience_us << doublings)) {
                let is_blind = !is_over && self.catch_up.is_fetching();
                self.handover.repeats = if is_blind { self.handover.repeats.saturating_add(1) } else { 0 };
                self.mempool.give_back(load);
            } else {
                self.handover.handed = Some((handed_us, load));
                return;
            }
        }
        if can_propose {
            self.handover.unable_since_us = None;
            return;
        }
        let since_us = *self.handover.unable_since_us.get_or_insert(self.now.monotonic_us);
        if !self.is_due(since_us + patience_us) {
            return;
        }
        self.requeue_proposed_load();
        if self.mempool.has_queued() {
            // More than the links carry in half of the wait would be sent again before it could be ordered.
            let carried_bytes = self.outflow.stream_bytes_per_s.saturating_mul(patience_us / 2) / 1_000_000;
            let load = self.mempool.take(&self.ledger, usize::try_from(carried_bytes).unwrap_or(usize::MAX));
            let load = self.mempool.unsettled(load);
            self.hand_over(&load);
            self.wake_at(self.now.monotonic_us + patience_us);
            self.handover.handed = Some((self.now.monotonic_us, load));
        }
    }

    fn hand_over_collected(&mut self) {
        let me = self.config.me;
        let fresh = (self.after_deltas(PATIENCE_DELTAS), Load::default());
        let (due_us, mut load) = self.handover.collected.take().unwrap_or(fresh);
        let ended = self.handover.proposed.extract_if(.., |position, _| !self.dag.undelivered(*position).contains(me));
        ended.for_each(|(_, ended)| load.append(ended));
        let load = self.mempool.unsettled(load);
        let is_busy = !self.config.committee().has_correct(self.outflow.free_among(self.connected))
            && self.config.committee().has_correct(self.connected);
        if !load.is_empty() && is_busy && !self.is_due(due_us) {
            self.handover.collected = Some((due_us, load));
            return;
        }
        self.hand_over(&load);
        self.mempool.give_back(load);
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
        if !to.is_empty() {
            self.step.took(Branch::HandedOver);
            // Several vertices' loads may not fit one message.
            for payload in load.payload().split(MAX_PAYLOAD_BYTES, MAX_PAYLOAD_TRANSACTIONS) {
                self.step.send(to, Message::Handover(payload));
            }
        }
    }
}
