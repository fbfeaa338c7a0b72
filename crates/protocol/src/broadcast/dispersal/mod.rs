//! Dispersal: each member that holds a vertex passes on its own share, so that n−2f of them can rebuild it.
//!
//! Usually a have notice stands for the share, and the share's body goes only to peers that seem to lack the vertex. A
//! vertex that votes have endorsed has no shares. The proof of its endorsement goes where a share's body would.

mod shares;
mod withholding;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use rorqual_types::erasure::Share;
use rorqual_types::{MemberId, MemberSet, Position, SignedHeader, SignedVertex, Slot};

use shares::ShareBodies;
use withholding::Withholding;

use super::lateness::LateMarks;
use super::slots::Slots;
use crate::context::Context;
use crate::task::Work;
use crate::{Message, Shares, host_broadcast};

/// A member whose own vertices trail by more than this is catching up, and pulls what it needs.
pub(super) const PRESENT_WITHIN_ROUNDS: u64 = 16;

/// What is known of how far one slot's vertex has spread.
#[derive(Clone, Copy, Default)]
struct Spread {
    /// These are the author, this member once it holds the vertex, and each sender of a share or a have notice.
    holders: MemberSet,
    /// When this member first held the vertex, or knew that a correct member did.
    first_seen_us: Option<u64>,
    /// Whether the author has sent it to this member itself.
    came_directly: bool,
}

pub(crate) struct Dispersal {
    /// For each round in the window, one entry for each author.
    spreads: BTreeMap<Position, Vec<Spread>>,
    /// Each vertex follows the time at which its share's body goes to all who have sent no have notice.
    graces: VecDeque<(u64, Slot)>,
    /// Each vertex came by another way, and follows the time by which it should have come from its author too.
    awaited_copies: VecDeque<(u64, Slot)>,
    bodies: ShareBodies,
    withholding: Withholding,
}

/// Tells whether a peer keeps up with a round, and so wants shares of it.
fn is_present(slots: Slots, peer: MemberId, position: Position) -> bool {
    slots.dag().latest_of(peer).plus(PRESENT_WITHIN_ROUNDS) >= position
}

impl Dispersal {
    pub(super) fn new(size: usize) -> Self {
        Self {
            spreads: BTreeMap::new(),
            graces: VecDeque::new(),
            awaited_copies: VecDeque::new(),
            bodies: ShareBodies::new(size),
            withholding: Withholding::new(size),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.spreads.len() + self.bodies.len()
    }

    /// Returns the members that are known, or have claimed, to hold a slot's vertex.
    pub fn holders(&self, slot: Slot) -> MemberSet {
        self.spread(slot).holders
    }

    /// Tells whether an author has lately left this member without a vertex.
    pub fn is_suspected(&self, cx: &Context, author: MemberId) -> bool {
        self.withholding.is_suspected(cx, author)
    }

    /// Tells whether an author has lately left this member without a vertex, or has left f+1 peers by their word.
    pub fn is_withholding(&self, cx: &Context, author: MemberId) -> bool {
        self.is_suspected(cx, author) || cx.committee().has_correct(self.withholding.left_out_by(cx, author))
    }

    fn spread(&self, slot: Slot) -> Spread {
        self.spreads.get(&slot.position).map(|spreads| spreads[slot.author.index()]).unwrap_or_default()
    }

    fn spread_mut(&mut self, cx: &Context, slot: Slot) -> &mut Spread {
        let round = self.spreads.entry(slot.position).or_insert_with(|| vec![Spread::default(); cx.committee().size()]);
        &mut round[slot.author.index()]
    }

    /// Adds holders of a vertex. Once they are a quorum, its author is scored on how long that took.
    pub(super) fn note_holders(&mut self, cx: &Context, late_marks: &mut LateMarks, slot: Slot, holders: MemberSet) {
        let committee = cx.committee();
        let spread = self.spread_mut(cx, slot);
        let had_quorum = committee.is_quorum(spread.holders);
        spread.holders = spread.holders | holders;
        // One have notice proves nothing, and must not start the clock against a correct author.
        if spread.holders.contains(cx.me()) || committee.has_correct(spread.holders) {
            let first_seen_us = *spread.first_seen_us.get_or_insert(cx.now_us());
            if !had_quorum && committee.is_quorum(spread.holders) && slot.author != cx.me() {
                late_marks.note_spread(slot.author, cx.now_us() - first_seen_us);
            }
        }
    }

    /// Notes that a vertex in the window has reached this member.
    pub(super) fn note_arrival(&mut self, cx: &Context, late_marks: &mut LateMarks, slot: Slot, is_direct: bool) {
        self.spread_mut(cx, slot).came_directly |= is_direct;
        self.note_holders(cx, late_marks, slot, MemberSet::only(slot.author).with(cx.me()));
    }

    /// Gives the author of a recent vertex, which came by another way, Δ to send its own copy.
    pub(super) fn await_authors_copy(&mut self, cx: &Context, slots: Slots, slot: Slot) {
        if slot.position.plus(PRESENT_WITHIN_ROUNDS) >= slots.front() && slot.author != cx.me() {
            self.awaited_copies.push_back((cx.after_deltas(1) + cx.congestion_us(), slot));
        }
    }

    /// Sends this member's share at once to the peers that need it, and starts the grace for the others.
    ///
    /// Every holder does this, however the vertex reached it, or a rebuilt or pulled one would never have n−f shares.
    /// `hold_us` is how long a peer may hold its have notice. Without it, no grace is started.
    pub(super) fn pass_on(&mut self, cx: &mut Context, slots: Slots, vertex: &Arc<SignedVertex>, hold_us: Option<u64>) {
        let slot = vertex.slot();
        let has_shares = vertex.endorsement.header().is_some();
        let lacking = cx.connected() - self.holders(slot);
        let at_once = if cx.config().tuning.shares == Shares::Eager && has_shares {
            cx.connected().without(slot.author)
        } else {
            let wanting = lacking & self.withholding.left_out_by(cx, slot.author);
            wanting.filter(|peer| is_present(slots, peer, slot.position))
        };
        if !at_once.is_empty() {
            match host_broadcast::proof(&vertex.endorsement) {
                // It may hold this member's own vote, which must not leave before it is on disk.
                Some(proof) => cx.send_once_stored(at_once, proof),
                None => cx.run(Work::Share { slot, vertex: Some(Arc::clone(vertex)), to: at_once }),
            }
        }
        if let Some(hold_us) = hold_us.filter(|_| !at_once.includes(lacking)) {
            // A have notice takes a delay, even where that is above Δ, and may have been held for its sender's vertex.
            let grace_us = cx.delta_us().max(cx.outflow().round_trip_us / 2 + hold_us);
            self.graces.push_back((cx.now_us() + grace_us + cx.congestion_us(), slot));
        }
    }

    /// Takes a share of a vertex that this member lacks, under its author's certified key.
    pub(super) fn on_share(&mut self, cx: &mut Context, from: MemberId, header: SignedHeader, share: Share) {
        self.bodies.add(cx, from, header, share);
    }

    pub(super) fn forget_shares(&mut self, slot: Slot) {
        self.bodies.forget(slot);
    }

    pub(super) fn on_missed(&mut self, cx: &Context, from: MemberId, authors: MemberSet) {
        self.withholding.on_missed(cx, from, authors);
    }

    pub(super) fn poll(&mut self, cx: &mut Context, slots: Slots) {
        self.end_graces(cx, slots);
        self.report_missed(cx, slots);
    }

    fn end_graces(&mut self, cx: &mut Context, slots: Slots) {
        while let Some(&(due_us, slot)) = self.graces.front() {
            let to = (cx.connected() - self.holders(slot)).filter(|peer| is_present(slots, peer, slot.position));
            if !to.is_empty() && slot.position >= slots.floor() {
                if !cx.is_due(due_us) {
                    return;
                }
                cx.run_once_stored(Work::Share { slot, vertex: slots.parking.vertex(slot).cloned(), to });
            }
            self.graces.pop_front();
        }
    }

    /// Tells the peers which authors have not sent their own copies in time.
    fn report_missed(&mut self, cx: &mut Context, slots: Slots) {
        let mut authors = MemberSet::EMPTY;
        while let Some(&(due_us, slot)) = self.awaited_copies.front() {
            if !self.spread(slot).came_directly && slot.position >= slots.floor() {
                if !cx.is_due(due_us) {
                    break;
                }
                authors.insert(slot.author);
                self.withholding.suspect(cx, slot.author);
            }
            self.awaited_copies.pop_front();
        }
        if !authors.is_empty() {
            cx.send(cx.connected(), Message::Missed(authors));
        }
    }

    pub(super) fn collect_below(&mut self, floor: Position) {
        while let Some(entry) = self.spreads.first_entry().filter(|entry| *entry.key() < floor) {
            entry.remove();
        }
        self.bodies.collect_below(floor);
    }
}
