//! Holds Acks, have notices and commit signatures for a moment, so that they leave in one write with this member's
//! next vertex. If they were sent as they arise, a round's have notices alone would be n³ messages.

use std::collections::BTreeMap;

use rorqual_types::{MemberId, MemberSet, Position, Slot};

use crate::Message;
use crate::context::Context;
use crate::message::MAX_LIST;

/// Nothing is held for longer than Δ divided by this.
const HOLD_DIVISOR: u64 = 2;
/// What comes just after a vertex has left would wait a whole round. Once a round, the hold is divided by this.
const EARLY_DIVISOR: u64 = 8;
/// An Ack must be back within 2Δ of its vertex. It is held for at most the time to spare divided by this.
const SPARE_DIVISOR: u64 = 3;

/// Returns how long a message may be held: a round or a part of Δ, plus what congestion adds to a round trip.
pub(super) fn hold_us(cx: &Context, round_us: u64) -> u64 {
    // A vertex that votes endorse has no one moment at which it leaves.
    if !cx.has_enclave() {
        return 0;
    }
    (cx.delta_us() / HOLD_DIVISOR).min(round_us) + cx.congestion_us() / 2
}

#[derive(Default)]
pub(super) struct Piggyback {
    /// Each Ack follows the author that it is for.
    acks: Vec<(MemberId, Message)>,
    /// The authors of each round whose vertices this member has newly got.
    haves: BTreeMap<Position, MemberSet>,
    tip_signatures: Vec<Message>,
    /// When a poll first found an Ack here.
    acks_since_us: Option<u64>,
    /// When a poll first found anything else here.
    rest_since_us: Option<u64>,
    /// Whether have notices or signatures have left by themselves since this member's last vertex.
    has_left_early: bool,
}

impl Piggyback {
    pub fn hold_ack(&mut self, to: MemberId, ack: Message) {
        self.acks.push((to, ack));
    }

    pub fn hold_have(&mut self, slot: Slot) {
        self.haves.entry(slot.position).or_default().insert(slot.author);
    }

    pub fn hold_tip_signature(&mut self, signature: Message) {
        self.tip_signatures.push(signature);
    }

    /// Sends all that is held, along with a vertex that leaves once it is stored.
    pub fn send_with_vertex(&mut self, cx: &mut Context) {
        self.take_acks().for_each(|(to, ack)| cx.reply_once_stored(to, ack));
        self.take_haves().into_iter().for_each(|haves| cx.send_once_stored(cx.connected(), haves));
        self.send_tip_signatures(cx);
        self.has_left_early = false;
    }

    /// Sends what has waited too long for a vertex. `signed` is the position of this member's latest one.
    pub fn poll(&mut self, cx: &mut Context, signed: Position, round_us: u64) {
        let hold_us = hold_us(cx, round_us);
        let has_rest = !self.haves.is_empty() || !self.tip_signatures.is_empty();
        let is_rest_due = has_rest && {
            let since_us = *self.rest_since_us.get_or_insert(cx.now_us());
            cx.is_due(
                since_us + if self.may_leave_early(cx, signed, hold_us) { hold_us / EARLY_DIVISOR } else { hold_us },
            )
        };
        let spare_us = (2 * cx.delta_us()).saturating_sub(cx.outflow().longest_round_trip_us);
        let are_acks_due = !self.acks.is_empty() && {
            let since_us = *self.acks_since_us.get_or_insert(cx.now_us());
            is_rest_due || cx.is_due(since_us + hold_us.min(spare_us / SPARE_DIVISOR))
        };
        if are_acks_due {
            self.take_acks().for_each(|(to, ack)| cx.reply(to, ack));
        }
        if is_rest_due {
            self.has_left_early = true;
            self.take_haves().into_iter().for_each(|haves| cx.send(cx.connected(), haves));
            self.send_tip_signatures(cx);
        }
    }

    /// A vertex that came too late for a strong edge gets a weak one only once its have notices are in, so they leave
    /// early. They do not on busy processors, where one more write would delay that vertex more.
    fn may_leave_early(&self, cx: &Context, signed: Position, hold_us: u64) -> bool {
        let has_late = self.haves.keys().next().is_some_and(|first| *first < signed);
        has_late && !self.has_left_early && cx.outflow().congestion_us < hold_us / 2
    }

    fn take_acks(&mut self) -> impl Iterator<Item = (MemberId, Message)> {
        self.acks_since_us = None;
        self.acks.drain(..)
    }

    fn take_haves(&mut self) -> Vec<Message> {
        self.rest_since_us = None;
        let haves: Vec<_> = std::mem::take(&mut self.haves).into_iter().collect();
        haves.chunks(MAX_LIST).map(|haves| Message::Haves(haves.to_vec())).collect()
    }

    fn send_tip_signatures(&mut self, cx: &mut Context) {
        self.tip_signatures.drain(..).for_each(|signature| cx.send_once_stored(cx.others(), signature));
    }
}
