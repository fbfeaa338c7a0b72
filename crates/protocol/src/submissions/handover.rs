//! Hands transactions to f+1 other members when this member's own vertices cannot get them ordered: those come too
//! late, or it signs none.

use std::collections::BTreeMap;

use rorqual_types::limits::{MAX_PAYLOAD_BYTES, MAX_PAYLOAD_TRANSACTIONS};
use rorqual_types::{MemberId, MemberSet, Position};

use super::mempool::{Load, Mempool};
use crate::context::Context;
use crate::ordering::Ordering;
use crate::switch::switched_off;
use crate::{Branch, Message};

/// Transactions wait this many Δ at a member that cannot sign, and then as long for those that it handed them to.
const PATIENCE_DELTAS: u64 = 10;
/// What a peer has handed over is kept for this many Δ. By then it has handed it over again, so the rest would be junk
/// or repeats, which could keep a slow link busy for hours.
const KEPT_DELTAS: u64 = 4 * PATIENCE_DELTAS;
/// A member that is catching up cannot see what is ordered, so its wait doubles with each repeat, this often at most.
const MAX_DOUBLINGS: u32 = 10;

#[derive(Default)]
pub(super) struct Handover {
    /// What this member's undelivered vertices carry. No entry is empty.
    proposed: BTreeMap<Position, Load>,
    /// What collected vertices carried, after the time until which it waits for free links.
    collected: Option<(u64, Load)>,
    /// What was handed over while this member could not propose, after the time at which that was done.
    handed: Option<(u64, Load)>,
    /// How many handovers in a row it has repeated during this catch-up.
    repeats: u32,
    /// Since when this member has been unable to propose.
    stalled_since_us: Option<u64>,
    /// The peers take turns, and this one had the last.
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

    /// Tells whether a handover waits for free links. Meanwhile this member's vertices are empty, or they would keep
    /// the links busy and be collected in their turn.
    pub fn awaits_links(&self) -> bool {
        self.collected.is_some()
    }

    /// Hands over, and queues again, what this member's vertices carried if the floor has passed them undelivered.
    pub fn hand_over_collected(&mut self, cx: &mut Context, ordering: &Ordering, mempool: &mut Mempool) {
        mempool.drop_handovers_before(cx.now_us().saturating_sub(KEPT_DELTAS * cx.delta_us()));
        let (due_us, mut load) = self.collected.take().unwrap_or((cx.after_deltas(PATIENCE_DELTAS), Load::default()));
        let has_ended = |position: &Position, _: &mut Load| !ordering.dag().undelivered(*position).contains(cx.me());
        self.proposed.extract_if(.., has_ended).for_each(|(_, ended)| load.append(ended));
        let load = mempool.unsettled(load);
        let is_busy = !cx.committee().has_correct(cx.outflow().free_among(cx.connected()))
            && cx.committee().has_correct(cx.connected());
        if !load.is_empty() && is_busy && !cx.is_due(due_us) {
            self.collected = Some((due_us, load));
            return;
        }
        self.hand_over(cx, ordering, &load);
        mempool.give_back(load);
    }

    /// Takes back what was handed over, since this member proposes again.
    pub fn end_stall(&mut self, mempool: &mut Mempool) {
        if let Some((_, load)) = self.handed.take() {
            self.repeats = 0;
            mempool.give_back(load);
        }
        self.stalled_since_us = None;
    }

    /// Hands over the front of the queue once the stall has lasted, and again whenever that is settled or overdue.
    pub fn poll_stall(
        &mut self,
        cx: &mut Context,
        ordering: &Ordering,
        mempool: &mut Mempool,
        unendorsed: Option<&mut Load>,
        is_catching_up: bool,
    ) {
        let patience_us = PATIENCE_DELTAS * cx.delta_us();
        if let Some((handed_us, load)) = self.handed.take() {
            let doublings = if is_catching_up { self.repeats.min(MAX_DOUBLINGS) } else { 0 };
            let is_settled = mempool.is_settled(&load);
            if !is_settled && !cx.is_due(handed_us + (patience_us << doublings)) {
                self.handed = Some((handed_us, load));
                return;
            }
            self.repeats = if is_catching_up && !is_settled { self.repeats.saturating_add(1) } else { 0 };
            mempool.give_back(load);
        }
        let since_us = *self.stalled_since_us.get_or_insert(cx.now_us());
        if !cx.is_due(since_us + patience_us) {
            return;
        }
        // The proposal stands, since it may still be endorsed. The log then drops whichever copy is second.
        if let Some(load) = unendorsed.filter(|load| !load.is_empty()) {
            mempool.give_back(std::mem::take(load));
            cx.took(Branch::HandedOverUnsignedRequest);
        }
        if mempool.has_queued() {
            // More than the links carry in half of the wait would be sent again before it could be ordered.
            let carried_bytes = cx.outflow().stream_bytes_per_s.saturating_mul(patience_us / 2) / 1_000_000;
            let load = mempool.take(ordering.ledger(), usize::try_from(carried_bytes).unwrap_or(usize::MAX));
            let load = mempool.unsettled(load);
            self.hand_over(cx, ordering, &load);
            cx.wake_at(cx.now_us() + patience_us);
            self.handed = Some((cx.now_us(), load));
        }
    }

    /// Sends a load to f+1 peers, and so to a correct one. Peers that are anchors go first, and all take turns.
    fn hand_over(&mut self, cx: &mut Context, ordering: &Ordering, load: &Load) {
        if load.is_empty() || switched_off!(cx.switch(), Handover) {
            return;
        }
        let mut to = MemberSet::EMPTY;
        // It is handed over again until it is ordered, and repeats must not pile up on a slow link.
        let free = cx.outflow().free_among(cx.connected());
        for among in [free & ordering.rule().members(), free] {
            while !cx.committee().has_correct(to)
                && let Some(peer) = (among - to).next_after(self.last_peer)
            {
                to.insert(peer);
                self.last_peer = Some(peer);
            }
        }
        if !to.is_empty() {
            cx.took(Branch::HandedOver);
            // Several vertices' loads may not fit one message.
            for payload in load.payload().split(MAX_PAYLOAD_BYTES, MAX_PAYLOAD_TRANSACTIONS) {
                cx.send(to, Message::Handover(payload));
            }
        }
    }
}
