use core::fmt;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::MemberId;
use crate::limits::{MAX_ROUND, MAX_TERM};

/// Numbers one run of the setup, in which each member has one key. The first term is 0.
pub type Term = u32;
/// Numbers a round within a term. The first round is 1.
pub type Round = u64;

/// Names a round of a term. The default lies before every real position.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize)]
pub struct Position {
    pub term: Term,
    pub round: Round,
}

impl Position {
    pub const fn new(term: Term, round: Round) -> Self {
        Self { term, round }
    }

    pub const fn plus(self, rounds: Round) -> Self {
        Self::new(self.term, self.round.saturating_add(rounds))
    }

    pub const fn next(self) -> Self {
        self.plus(1)
    }

    pub const fn previous(self) -> Self {
        Self::new(self.term, self.round.saturating_sub(1))
    }

    /// Returns that author's slot in this round.
    pub const fn of(self, author: MemberId) -> Slot {
        Slot { position: self, author }
    }

    /// Returns whether a vertex may have this position.
    pub const fn is_valid(self) -> bool {
        self.term <= MAX_TERM && self.round >= 1 && self.round <= MAX_ROUND
    }
}

/// Names the place of one vertex: a round and an author.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize)]
pub struct Slot {
    pub position: Position,
    pub author: MemberId,
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "term {} round {}", self.term, self.round)
    }
}

impl fmt::Debug for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "t{}r{}", self.term, self.round)
    }
}

impl fmt::Display for Slot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "member {}'s vertex in {}", self.author, self.position)
    }
}

impl fmt::Debug for Slot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}m{}", self.position, self.author)
    }
}
