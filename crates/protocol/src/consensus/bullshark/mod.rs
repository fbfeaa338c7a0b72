//! Bullshark with its fallback, as in the paper's appendix.
//!
//! Each output starts the rule afresh on the rounds above it, where the first wave has only steady voters. Vote types
//! so never depend on a vertex that is delivered or collected, which a member that starts from a checkpoint lacks.
//! All members agree on the first leader that such a run commits, and only that one is output.

#[cfg(test)]
mod tests;
mod tosses;
mod wave;

use rorqual_types::{Chain, Committee, MemberId, MemberSet, Position, Slot};

use super::rule::{Decided, History, OrderingRule};
use super::state::Progress;
use crate::Config;
use crate::dag::Dag;
use crate::switch::{Switch, switched_off};
use tosses::Tosses;
use wave::{Contest, SteadyLeaders, WAVE_ROUNDS, Wave};

pub(super) struct Bullshark {
    committee: Committee,
    leaders: SteadyLeaders,
    tosses: Tosses,
    switch: Switch,
}

impl Bullshark {
    pub fn new(chain: &Chain, switch: Switch) -> Self {
        Self {
            committee: chain.committee().clone(),
            leaders: SteadyLeaders::new(chain),
            tosses: Tosses::default(),
            switch,
        }
    }

    /// Returns the first round after the output that can have a leader. A fallback leader stands for its whole wave.
    fn first_open_round(&self, progress: &Progress) -> Position {
        let was_fallback = !self.anchors(progress.output).includes(progress.committed);
        progress.output.plus(if was_fallback { WAVE_ROUNDS } else { 2 })
    }

    fn committed_directly(&self, dag: &Dag, contest: &Contest) -> Option<Slot> {
        // Without a quorum above its votes, a later term need not see enough of them to tell it from a steady leader.
        let is_released = || {
            self.committee.is_quorum(dag.held(contest.position.plus(WAVE_ROUNDS)))
                || switched_off!(self.switch, FallbackAwaitsNextRound)
        };
        let steady = Some(contest.steady).filter(|it| self.committee.is_quorum(it.voters));
        let fallback = contest.fallback.filter(|it| self.committee.is_quorum(it.voters) && is_released());
        steady.or(fallback).map(|it| contest.position.of(it.leader))
    }

    /// Returns the leader of a round that `seen`, the history of the next committed leader, commits.
    fn committed_indirectly(&self, contest: &Contest, seen: &History) -> Option<Slot> {
        let seen_after = |rounds| seen.get(&contest.position.plus(rounds)).copied().unwrap_or_default();
        let steady_round = seen_after(1);
        let fallback_round = seen_after(WAVE_ROUNDS - 1);
        // At the ragged end of a term, one vote is all that a direct commit is sure to leave in a later history.
        let is_ragged = !self.committee.is_quorum(steady_round) && !switched_off!(self.switch, OneVoteAtRaggedEnd);
        let steady = Some(contest.steady).filter(|it| {
            let voters = it.voters & steady_round;
            if is_ragged { !voters.is_empty() } else { self.committee.has_correct(voters) }
        });
        let fallback = contest.fallback.filter(|it| {
            self.committee.is_quorum(fallback_round) && self.committee.has_correct(it.voters & fallback_round)
        });
        steady.xor(fallback).map(|it| contest.position.of(it.leader))
    }

    /// Walks back from a committed leader to the first one that it commits.
    fn earliest_committed(&self, dag: &Dag, mut leader: Slot, earlier: &[Contest]) -> Slot {
        let Some(first) = earlier.first() else { return leader };
        let history = |leader: Slot| dag.read_causal(leader.position, MemberSet::only(leader.author), first.position);
        let mut seen = history(leader);
        for contest in earlier.iter().rev() {
            if let Some(committed) = self.committed_indirectly(contest, &seen) {
                leader = committed;
                seen = history(committed);
            }
        }
        leader
    }
}

impl OrderingRule for Bullshark {
    fn decide(&mut self, chain: &Chain, dag: &Dag, progress: &Progress) -> Option<Decided> {
        let first = self.first_open_round(progress);
        let mut earlier = Vec::new();
        let mut last: Option<Wave> = None;
        for (position, _) in dag.rounds(first..) {
            if last.as_ref().is_some_and(|wave| wave.contains(position)) {
                continue;
            }
            let wave = Wave::read(chain, dag, position, last.as_ref(), self.leaders, &mut self.tosses)?;
            for contest in wave.contests().filter(|contest| contest.position >= first) {
                if let Some(leader) = self.committed_directly(dag, &contest) {
                    let Slot { position, author } = self.earliest_committed(dag, leader, &earlier);
                    return Some(Decided { position, committed: MemberSet::only(author) });
                }
                earlier.push(contest);
            }
            last = Some(wave);
        }
        None
    }

    fn on_output(&mut self, _: &Chain, _: &Dag, _: &mut Progress, decided: &Decided, _: &History) {
        self.tosses.forget_before(decided.position);
    }

    fn anchors(&self, position: Position) -> MemberSet {
        self.first_anchor(position).into_iter().collect()
    }

    fn first_anchor(&self, position: Position) -> Option<MemberId> {
        self.leaders.of(&self.committee, position)
    }

    fn members(&self) -> MemberSet {
        self.committee.everyone()
    }

    /// This is the appendix's wait in even rounds. It lasts as long as the leader below can still get n−f votes.
    fn awaits_votes(&self, dag: &Dag, position: Position, expected: MemberSet) -> bool {
        let leader = self.first_anchor(position.previous()).map(|leader| position.previous().of(leader));
        leader.filter(|leader| dag.contains(*leader)).is_some_and(|leader| {
            !self.committee.is_quorum(dag.votes(leader)) && self.committee.is_quorum(dag.votes(leader) | expected)
        })
    }

    fn attachment(&self, config: &Config, position: Position) -> Vec<u8> {
        if position.round.is_multiple_of(WAVE_ROUNDS) { tosses::own_shares(config, position) } else { Vec::new() }
    }
}
