//! Holds Acks, receipts and commit signatures for a moment, so that they leave in one write with this member's next
//! vertex. Sent as they arise, a round's receipts alone would be n³ messages.

use std::collections::BTreeMap;

use rorqual_types::{MemberId, MemberSet, Position, Slot};

use super::Member;
use crate::Message;
use crate::message::MAX_LIST;

/// Nothing is held for longer than Δ over this, or than a round, plus what congestion adds to a round trip.
const HOLD_PARTS: u64 = 2;
/// What comes just after a vertex has left would wait a whole round. Once a round, it is held for this part of that.
const EARLY_PARTS: u64 = 8;
/// An Ack must be back within 2Δ of its vertex. It is held for at most this part of the time that is to spare.
const SPARE_PARTS: u64 = 3;

#[derive(Default)]
pub(super) struct Piggyback {
    acks: Vec<(MemberId, Message)>,
    receipts: BTreeMap<Position, MemberSet>,
    tip_signatures: Vec<Message>,
    /// The polls that first found an Ack here, and anything else.
    acks_since_us: Option<u64>,
    rest_since_us: Option<u64>,
    /// Whether the rest has left by itself since the last vertex.
    has_left_early: bool,
}

impl Piggyback {
    pub fn add_ack(&mut self, to: MemberId, ack: Message) {
        self.acks.push((to, ack));
    }

    pub fn add_receipt(&mut self, slot: Slot) {
        self.receipts.entry(slot.position).or_default().insert(slot.author);
    }

    pub fn add_tip_signature(&mut self, signature: Message) {
        self.tip_signatures.push(signature);
    }

    fn take_acks(&mut self) -> Vec<(MemberSet, Message)> {
        self.acks_since_us = None;
        self.acks.drain(..).map(|(to, ack)| (MemberSet::only(to), ack)).collect()
    }

    fn take_receipts(&mut self, to: MemberSet) -> Vec<(MemberSet, Message)> {
        self.rest_since_us = None;
        let receipts: Vec<_> = std::mem::take(&mut self.receipts).into_iter().collect();
        receipts.chunks(MAX_LIST).map(|receipts| (to, Message::Receipts(receipts.to_vec()))).collect()
    }
}

impl Member {
    pub(super) fn hold_us(&self) -> u64 {
        // A vertex that votes seal has no one moment at which it leaves.
        if !self.config.has_enclave {
            return 0;
        }
        (self.config.delta_us() / HOLD_PARTS).min(self.anchor_wait.round_us()) + self.congestion_us() / 2
    }

    /// For a vertex that leaves once it is stored.
    pub(super) fn send_with_vertex(&mut self) {
        for (to, message) in [self.piggyback.take_acks(), self.piggyback.take_receipts(self.connected)].concat() {
            self.step.send_once_stored(to, message);
        }
        self.send_tip_signatures();
        self.piggyback.has_left_early = false;
    }

    fn send_tip_signatures(&mut self) {
        for signature in std::mem::take(&mut self.piggyback.tip_signatures) {
            self.step.send_once_stored(self.config.others(), signature);
        }
    }

    /// A vertex that came too late for a strong edge gets a weak one only once its receipts are in. On busy
    /// processors, one more write would delay it more.
    fn may_leave_early(&self) -> bool {
        let has_late = self.piggyback.receipts.keys().next().is_some_and(|first| *first < self.proposer.last_position);
        has_late && !self.piggyback.has_left_early && self.outflow.congestion_us < self.hold_us() / 2
    }

    pub(super) fn poll_piggyback(&mut self) {
        let now_us = self.now.monotonic_us;
        let hold_us = self.hold_us();
        let has_rest = !self.piggyback.receipts.is_empty() || !self.piggyback.tip_signatures.is_empty();
        let is_rest_due = has_rest && {
            let since_us = *self.piggyback.rest_since_us.get_or_insert(now_us);
            self.is_due(since_us + if self.may_leave_early() { hold_us / EARLY_PARTS } else { hold_us })
        };
        let spare_us = (2 * self.config.delta_us()).saturating_sub(self.outflow.longest_round_trip_us);
        let are_acks_due = !self.piggyback.acks.is_empty() && {
            let since_us = *self.piggyback.acks_since_us.get_or_insert(now_us);
            is_rest_due || self.is_due(since_us + hold_us.min(spare_us / SPARE_PARTS))
        };
        if are_acks_due {
            self.piggyback.take_acks().into_iter().for_each(|(to, ack)| self.step.send(to, ack));
        }
        if is_rest_due {
            self.piggyback.has_left_early = true;
            let receipts = self.piggyback.take_receipts(self.connected);
            receipts.into_iter().for_each(|(to, receipts)| self.step.send(to, receipts));
            self.send_tip_signatures();
        }
    }
}
