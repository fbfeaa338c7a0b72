//! What the output so far adds up to. It is the same at every member that has output the same round.

use borsh::{BorshDeserialize, BorshSerialize};
use rorqual_types::{Chain, Committee, Digest, MemberSet, Position, Term};

use super::Reputation;
use crate::dag::Node;

/// The floor reaches back over at most this many terms before the output's, which bounds the keys to keep.
const TRAILING_TERMS: Term = 4;

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct OrderState {
    pub progress: Progress,
    pub delivered: Vec<Marks>,
}

/// One round's delivered vertices. Their digests let later edges be checked.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Marks {
    pub position: Position,
    pub authors: MemberSet,
    pub digests: Vec<Digest>,
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Progress {
    /// The last round that was output, and its committed anchors.
    pub output: Position,
    pub committed: MemberSet,
    pub floor: Position,
    /// The last output round of each earlier term that the floor can reach, oldest first.
    pub term_ends: Vec<Position>,
    pub rounds_since_checkpoint: u32,
    /// The timestamp of each member's latest delivered vertex.
    pub clocks_ms: Vec<u64>,
    pub timestamp_ms: u64,
    pub reputation: Reputation,
}

impl OrderState {
    pub fn new(chain: &Chain) -> Self {
        let progress = Progress {
            output: Position::default(),
            committed: MemberSet::EMPTY,
            floor: Position::default(),
            term_ends: Vec::new(),
            rounds_since_checkpoint: 0,
            clocks_ms: vec![0; chain.committee().size()],
            timestamp_ms: 0,
            reputation: Reputation::new(chain.committee()),
        };
        Self { progress, delivered: Vec::new() }
    }

    /// Whether it has the shape that this committee's state has.
    pub(crate) fn fits(&self, committee: &Committee) -> bool {
        let Progress { clocks_ms, reputation, .. } = &self.progress;
        clocks_ms.len() == committee.size()
            && reputation.standings.len() == committee.size()
            && committee.weight(reputation.banned()) <= committee.max_faulty()
            && self.delivered.iter().all(|marks| committee.everyone().includes(marks.authors))
    }
}

impl Progress {
    /// Returns whether a checkpoint is due: at the first output of a term, and after each interval.
    pub(super) fn advance(&mut self, chain: &Chain, position: Position, committed: MemberSet, nodes: &[Node]) -> bool {
        for node in nodes {
            self.clocks_ms[node.vertex.slot.author.index()] = node.vertex.timestamp_ms;
        }
        // The history holds a quorum of the last round, so a correct clock lies on either side of this one.
        let middle_ms = chain.committee().reached_by_correct(|member| self.clocks_ms[member.index()]);
        self.timestamp_ms = self.timestamp_ms.max(middle_ms);

        let is_new_term = position.term > self.output.term;
        if is_new_term {
            self.term_ends.push(self.output);
            self.term_ends.retain(|end| position.term - end.term <= TRAILING_TERMS);
        }
        (self.output, self.committed) = (position, committed);
        self.floor = self.floor.max(self.trail(chain.genesis().collection_depth_rounds.into()));

        self.rounds_since_checkpoint += 1;
        let is_due = is_new_term || self.rounds_since_checkpoint >= chain.genesis().checkpoint_interval_rounds;
        if is_due {
            self.rounds_since_checkpoint = 0;
        }
        is_due
    }

    /// Counts rounds back from the output, through the ends of earlier terms.
    fn trail(&self, mut rounds: u64) -> Position {
        for end in [&self.output].into_iter().chain(self.term_ends.iter().rev()) {
            if end.round > rounds {
                return Position::new(end.term, end.round - rounds);
            }
            rounds -= end.round;
        }
        Position::new(self.output.term.saturating_sub(TRAILING_TERMS), 0)
    }
}
