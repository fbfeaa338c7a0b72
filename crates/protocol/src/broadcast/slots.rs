//! Which slots this member holds a vertex in, and which it still keeps track of.

use rorqual_types::{Position, Slot, Term};

use super::parking::Parking;
use crate::dag::Dag;
use crate::ordering::Ordering;

/// Have notices, shares and votes are taken for slots up to this far above the DAG. The rest is pulled later.
const WINDOW_ROUNDS: u64 = 64;
/// A vertex further than this above the DAG is fetched with its whole range.
pub(super) const DEEP_GAP_ROUNDS: u64 = 3;

/// A read-only view of the DAG and the parked vertices.
#[derive(Clone, Copy)]
pub(super) struct Slots<'a> {
    ordering: &'a Ordering,
    /// The term that this member has entered.
    term: Term,
    pub parking: &'a Parking,
}

impl<'a> Slots<'a> {
    pub fn new(ordering: &'a Ordering, term: Term, parking: &'a Parking) -> Self {
        Self { ordering, term, parking }
    }

    pub fn dag(self) -> &'a Dag {
        self.ordering.dag()
    }

    pub fn floor(self) -> Position {
        self.dag().floor()
    }

    /// Returns how far the rounds have come.
    pub fn front(self) -> Position {
        self.ordering.front(self.term)
    }

    /// Tells whether this member has the endorsed vertex of a slot, in the DAG or parked.
    pub fn holds(self, slot: Slot) -> bool {
        self.dag().contains(slot) || self.parking.vertex(slot).is_some()
    }

    /// Tells whether a round is near enough for this member to keep what peers say about it.
    pub fn is_in_window(self, position: Position) -> bool {
        position >= self.floor()
            && position.term <= self.term + 1
            && position.round <= self.dag().top_round(position.term) + WINDOW_ROUNDS
    }

    /// Tells whether a slot is in the window and still lacks its endorsed vertex.
    pub fn is_vacant(self, slot: Slot) -> bool {
        self.is_in_window(slot.position) && !self.holds(slot)
    }
}
