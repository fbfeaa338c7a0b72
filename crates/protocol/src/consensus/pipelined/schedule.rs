//! Which slots are anchors, and in what sequence.

use std::iter;

use rorqual_types::{Chain, MemberId, MemberSet, Position};

use crate::consensus::reputation::Reputation;
use crate::consensus::rotation;
use crate::switch::{Switch, switched_off};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Schedule {
    /// Every member that is not banned.
    members: MemberSet,
    /// The first anchor steps through these, one a round. They are 2f+1 units of weight or more, so two correct
    /// members follow each other, and two committed first anchors in a row decide all below them.
    cycle: Vec<MemberId>,
    /// How many entries of the cycle each round goes on.
    stride: u64,
    /// No earlier round of a term has an anchor.
    first_round: u64,
}

impl Schedule {
    pub fn new(chain: &Chain, reputation: &Reputation, switch: Switch) -> Self {
        let committee = chain.committee();
        let members = committee.everyone() - reputation.banned();
        let mut best: Vec<_> = members.iter().collect();
        best.sort_by_key(|member| reputation.standings[member.index()].struck_at);
        let needed = if switched_off!(switch, FirstAnchorCycle) { 1 } else { 2 * committee.max_faulty() + 1 };
        let mut chosen = MemberSet::EMPTY;
        for member in best {
            if committee.weight(chosen) < needed {
                chosen.insert(member);
            }
        }
        let cycle: Vec<_> =
            chosen.iter().flat_map(|member| iter::repeat_n(member, committee.units(member).len())).collect();
        // A vertex of round 1 descends from its own author alone, so it cannot settle the end of an earlier term.
        let first_round = if switched_off!(switch, NoAnchorInRoundOne) { 1 } else { 2 };
        Self { members, stride: rotation::stride(chain, cycle.len() as u64), cycle, first_round }
    }

    pub fn members(&self) -> MemberSet {
        self.members
    }

    pub fn anchors(&self, position: Position) -> MemberSet {
        if position.round >= self.first_round { self.members } else { MemberSet::EMPTY }
    }

    pub fn first_anchor(&self, position: Position) -> Option<MemberId> {
        let step = rotation::unit(position.round + u64::from(position.term), self.stride, self.cycle.len() as u64);
        (position.round >= self.first_round).then(|| self.cycle[step as usize])
    }

    /// Returns the first of these in a round's sequence, which starts at the first anchor, goes up and wraps around.
    pub fn earliest(&self, position: Position, among: MemberSet) -> Option<MemberId> {
        let first = self.first_anchor(position)?;
        among.iter().find(|member| *member >= first).or_else(|| among.iter().next())
    }
}
