//! What the output so far adds up to. It is the same at every member that has output the same round.

use borsh::{BorshDeserialize, BorshSerialize, io};
use rorqual_types::{Chain, Committee, MemberSet, Position, Rules, Term};

use super::candidates::Candidates;
use super::chosen_key::ChosenKey;
use super::reputation::Reputation;
use crate::dag::{DagVertex, DeliveredSlots};

/// The floor reaches back over at most this many terms before the output's, which bounds the keys to keep.
const TRAILING_TERMS: Term = 4;

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct OrderState {
    pub progress: Progress,
    /// The delivered vertices at or above the floor, in ascending order.
    pub delivered: Vec<DeliveredSlots>,
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Progress {
    /// The last round that was output.
    pub output: Position,
    /// That round's committed anchors.
    pub committed: MemberSet,
    /// Nothing below this is ever delivered. It only rises, and trails the output.
    pub floor: Position,
    /// The last output round of each earlier term that the floor can reach, oldest first.
    pub term_ends: Vec<Position>,
    pub interval: Interval,
    /// The timestamp of each member's latest delivered vertex.
    pub clocks_ms: Vec<u64>,
    /// The timestamp of the last output. It never falls.
    pub timestamp_ms: u64,
    pub reputation: Reputation,
}

/// These three share one field, so that a state without a sealing key keeps the encoding of format 1.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Interval {
    pub rounds_since_checkpoint: u32,
    pub sealing: Option<ChosenKey>,
    pub candidates: Candidates,
}

impl Interval {
    /// These bits are set in the count, which is at most 4,096, if the sealing key or candidates follow it.
    const HAS_SEALING: u32 = 1 << 31;
    const HAS_CANDIDATES: u32 = 1 << 30;

    /// Returns whether this output makes a key active.
    fn advance_sealing(&mut self, chain: &Chain, position: Position, vertices: &[DagVertex]) -> bool {
        match chain.genesis().rules() {
            Rules::V1 => ChosenKey::advance(&mut self.sealing, chain.committee(), position, vertices),
            Rules::V2 | Rules::V3 if self.sealing.is_some() => false,
            Rules::V2 | Rules::V3 => {
                self.sealing = self.candidates.advance(chain, position, vertices);
                self.sealing.is_some()
            }
        }
    }
}

impl BorshSerialize for Interval {
    fn serialize<W: io::Write>(&self, writer: &mut W) -> io::Result<()> {
        let candidates = Some(&self.candidates).filter(|candidates| !candidates.0.is_empty());
        let flags =
            self.sealing.as_ref().map_or(0, |_| Self::HAS_SEALING) | candidates.map_or(0, |_| Self::HAS_CANDIDATES);
        (self.rounds_since_checkpoint | flags).serialize(writer)?;
        self.sealing.iter().try_for_each(|sealing| sealing.serialize(writer))?;
        candidates.iter().try_for_each(|candidates| candidates.serialize(writer))
    }
}

impl BorshDeserialize for Interval {
    fn deserialize_reader<R: io::Read>(reader: &mut R) -> io::Result<Self> {
        let count = u32::deserialize_reader(reader)?;
        let sealing = (count & Self::HAS_SEALING != 0).then(|| ChosenKey::deserialize_reader(reader)).transpose()?;
        let candidates =
            (count & Self::HAS_CANDIDATES != 0).then(|| Candidates::deserialize_reader(reader)).transpose()?;
        if candidates.as_ref().is_some_and(|candidates| candidates.0.is_empty()) {
            return Err(io::ErrorKind::InvalidData.into());
        }
        let rounds_since_checkpoint = count & !(Self::HAS_SEALING | Self::HAS_CANDIDATES);
        Ok(Self { rounds_since_checkpoint, sealing, candidates: candidates.unwrap_or_default() })
    }
}

impl OrderState {
    pub fn new(chain: &Chain) -> Self {
        let progress = Progress {
            output: Position::default(),
            committed: MemberSet::EMPTY,
            floor: Position::default(),
            term_ends: Vec::new(),
            interval: Interval::default(),
            clocks_ms: vec![0; chain.committee().size()],
            timestamp_ms: chain.succession().map_or(0, |succession| succession.last.timestamp_ms),
            reputation: Reputation::new(chain.committee()),
        };
        Self { progress, delivered: Vec::new() }
    }

    /// Tells whether it has the shape that this committee's state has.
    pub(crate) fn fits(&self, committee: &Committee) -> bool {
        let Progress { clocks_ms, reputation, .. } = &self.progress;
        clocks_ms.len() == committee.size()
            && reputation.standings.len() == committee.size()
            && committee.weight(reputation.banned()) <= committee.max_faulty()
            && self.progress.interval.sealing.as_ref().is_none_or(|sealing| sealing.dealing.fits(committee))
            && self.progress.interval.candidates.0.iter().all(|candidate| candidate.dealing.fits(committee))
            && self.delivered.iter().all(|round| committee.everyone().includes(round.authors))
    }
}

impl Progress {
    /// Returns whether a checkpoint is due: at the first output of a term, after each interval, and as proof of a new
    /// sealing key.
    pub(super) fn advance(
        &mut self,
        chain: &Chain,
        position: Position,
        committed: MemberSet,
        vertices: &[DagVertex],
    ) -> bool {
        for held in vertices {
            self.clocks_ms[held.vertex.slot.author.index()] = held.vertex.timestamp_ms;
        }
        // The history holds a quorum of the last round, so a correct clock lies on either side of this one.
        let middle_ms = chain.committee().reached_by_correct(|member| self.clocks_ms[member.index()]);
        self.timestamp_ms = self.timestamp_ms.max(middle_ms);

        let is_new_term = position.term > self.output.term;
        if is_new_term {
            self.term_ends.push(self.output);
            self.term_ends.retain(|end| position.term - end.term <= TRAILING_TERMS);
        }
        self.output = position;
        self.committed = committed;
        self.floor = self.floor.max(self.trail(chain.genesis().collection_depth_rounds.into()));

        self.interval.rounds_since_checkpoint += 1;
        let is_due = self.interval.advance_sealing(chain, position, vertices)
            || is_new_term
            || self.interval.rounds_since_checkpoint >= chain.genesis().checkpoint_interval_rounds;
        if is_due {
            self.interval.rounds_since_checkpoint = 0;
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
