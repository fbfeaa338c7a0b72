//! Vertices whose authors' keys have no certificate here yet. Anyone can sign these, so they count against the
//! sender's quota and not the author's.

use std::collections::VecDeque;

use rorqual_types::{MemberId, Position, Term};

use super::parking::{Arrival, quota_bytes};
use crate::context::Context;
use crate::{Branch, Message};

/// A vertex waits this many Δ for its key.
const EXPIRY_DELTAS: u64 = 10;

fn term_and_author(arrival: &Arrival) -> (Term, MemberId) {
    let slot = arrival.vertex.slot();
    (slot.position.term, slot.author)
}

#[derive(Default)]
struct Sender {
    /// Each vertex follows the time at which it expires. The oldest is first.
    arrivals: VecDeque<(u64, Arrival)>,
    /// The sum of their costs. It never exceeds the quota.
    bytes: usize,
}

pub(super) struct Keyless {
    senders: Vec<Sender>,
}

impl Keyless {
    pub fn new(size: usize) -> Self {
        Self { senders: (0..size).map(|_| Sender::default()).collect() }
    }

    pub fn len(&self) -> usize {
        self.senders.iter().map(|sender| sender.arrivals.len()).sum()
    }

    /// Keeps a vertex if there is room, and asks its sender for the key's certificate.
    pub fn keep(&mut self, cx: &mut Context, floor: Position, arrival: Arrival) {
        let (term, member) = term_and_author(&arrival);
        if term < floor.term || arrival.from == cx.me() {
            return;
        }
        cx.took(Branch::VertexAwaitedKey);
        let sender = &mut self.senders[arrival.from.index()];
        while let Some((_, expired)) = sender.arrivals.pop_front_if(|(expiry_us, _)| *expiry_us <= cx.now_us()) {
            sender.bytes -= expired.cost_bytes();
        }
        // A repeat of a waiting vertex is a retry, so the last request or its answer may be lost.
        let waiting = sender.arrivals.iter().map(|(_, it)| it).rfind(|it| term_and_author(it) == (term, member));
        if waiting.is_none_or(|waiting| waiting.vertex.slot() >= arrival.vertex.slot()) {
            cx.reply(arrival.from, Message::KeyRequest { member, term });
        }
        if sender.bytes + arrival.cost_bytes() <= quota_bytes(cx.committee().size()) {
            sender.bytes += arrival.cost_bytes();
            sender.arrivals.push_back((cx.after_deltas(EXPIRY_DELTAS), arrival));
        }
    }

    /// Removes and returns the vertices that wait for this author's key of this term.
    pub fn take(&mut self, term: Term, author: MemberId) -> Vec<Arrival> {
        let mut taken = Vec::new();
        for sender in &mut self.senders {
            for (expiry_us, arrival) in std::mem::take(&mut sender.arrivals) {
                if term_and_author(&arrival) == (term, author) {
                    sender.bytes -= arrival.cost_bytes();
                    taken.push(arrival);
                } else {
                    sender.arrivals.push_back((expiry_us, arrival));
                }
            }
            debug_assert_eq!(sender.bytes == 0, sender.arrivals.is_empty());
        }
        taken
    }
}
