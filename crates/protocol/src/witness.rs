//! A witness is a set of vertices that decides some rounds, for anyone who has output the round before them.

use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};
use rorqual_types::{MemberSet, Position, SignedVertex, Slot};

#[derive(Clone, Debug)]
pub(crate) struct Witness {
    /// It serves a member whose output is this round or a later one.
    pub base: Position,
    /// It takes such a member's output up to this round.
    pub output: Position,
    /// They are in ascending order, with at most one in a slot, and each is endorsed.
    pub vertices: Vec<Arc<SignedVertex>>,
}

/// A witness is stored as one of these for each vertex, since it can be larger than any one record.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct WitnessPart {
    pub base: Position,
    pub output: Position,
    /// A crash can leave out the last parts, and the witness then counts for nothing.
    pub nth: u32,
    pub count: u32,
    /// This is the vertex with its payload, encoded as on the wire.
    pub vertex: Vec<u8>,
}

/// Asks for one page of the vertices that take the sender's log further.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct WitnessRequest {
    /// Counts the sender's fetches from this peer, and comes back with each part of the answer.
    pub fetch: u32,
    /// The sender's output when it asked for the first page.
    pub output: Position,
    pub from: Slot,
    /// The sender has delivered these vertices, and so needs none of them. The rounds are in ascending order.
    pub delivered: Vec<(Position, MemberSet)>,
}

impl WitnessRequest {
    pub fn wants(&self, slot: Slot) -> bool {
        let row = self.delivered.binary_search_by_key(&slot.position, |(position, _)| *position);
        slot >= self.from && !row.is_ok_and(|row| self.delivered[row].1.contains(slot.author))
    }
}
