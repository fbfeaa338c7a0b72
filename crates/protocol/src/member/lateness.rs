//! Who is late: the paper's `LDR`, from enclaves' marks and Delay messages, and a local score of each source.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use rorqual_types::{Header, MemberId, MemberSet, Position, Slot, Term};

use super::Member;
use crate::{LateEvidence, Lateness, Message};

const DELAY_DELTAS: u64 = 6;

#[derive(Clone, Default)]
struct Source {
    /// `None` is "never late", or a mark that has expired.
    mark: Option<Lateness>,
    /// On [`Rounds::total`].
    expires_at: u64,
    /// Its latest vertex that has arrived, even if that was below the floor by then.
    heard: Position,
    latest_enclave_mark: Option<Position>,
    /// Each member's latest Delay message about it. Empty until there is one.
    delays: Vec<Position>,
    latest_agreed_delay: Position,
    /// A moving average of how long its vertices take from their first sighting to n−f holders.
    spread_us: Option<u64>,
}

/// Counts rounds across terms, each of which numbers its own from 1.
#[derive(Default)]
struct Rounds {
    /// Those seen since this member started.
    total: u64,
    top: Position,
    /// The total as each of the latest terms began.
    term_starts: BTreeMap<Term, u64>,
}

impl Rounds {
    /// Ages up to `kept_rounds` stay exact.
    fn advance(&mut self, top: Position, kept_rounds: u64) {
        let seen = if top.term == self.top.term { self.top.round } else { 0 };
        self.term_starts.entry(top.term).or_insert(self.total);
        self.total += top.round - seen;
        self.top = top;
        while self.term_starts.values().nth(1).is_some_and(|start| self.total - start >= kept_rounds) {
            self.term_starts.pop_first();
        }
    }

    /// The rounds since a position in an earlier term, at least.
    fn since(&self, position: Position) -> u64 {
        let Some((_, &end)) = self.term_starts.iter().find(|(term, _)| **term > position.term) else { return 0 };
        let start = self.term_starts.get(&position.term);
        self.total - start.map_or(end, |start| start.saturating_add(position.round).min(end))
    }
}

pub(super) struct LateMarks {
    sources: Vec<Source>,
    rounds: Rounds,
    /// When to look who has fallen short of a position.
    check: Option<(u64, Position)>,
    pub late: MemberSet,
    /// Sources whose vertices spread much more slowly than a quorum's.
    pub demoted: MemberSet,
}

impl LateMarks {
    pub fn new(size: usize) -> Self {
        let (rounds, late, demoted) = Default::default();
        Self { sources: vec![Source::default(); size], rounds, check: None, late, demoted }
    }

    pub fn mark(&self, member: MemberId) -> Option<Lateness> {
        self.sources[member.index()].mark
    }

    pub fn note_heard(&mut self, slot: Slot) {
        let heard = &mut self.sources[slot.author.index()].heard;
        *heard = slot.position.max(*heard);
    }

    pub fn note_spread(&mut self, author: MemberId, spread_us: u64) {
        let average = &mut self.sources[author.index()].spread_us;
        *average = Some(average.map_or(spread_us, |average| (3 * average + spread_us) / 4));
    }
}

impl Member {
    fn latest_heard(&self, member: MemberId) -> Position {
        self.lateness.sources[member.index()].heard.max(self.dag.latest_of(member))
    }

    /// Whether it has signed nothing in a term and asks for the next, as one does whose key there is lost.
    pub(super) fn sits_out(&self, member: MemberId, term: Term) -> bool {
        self.latest_heard(member).term < term && self.terms.wishes[member.index()] > term
    }

    fn mark_late(&mut self, member: MemberId, position: Position, age_rounds: u64, evidence: LateEvidence) {
        let Some(left_rounds) = self.config.tuning.rho_rounds.checked_sub(age_rounds).filter(|left| *left > 0) else {
            return;
        };
        let source = &mut self.lateness.sources[member.index()];
        let since_unix_ms = source.mark.map_or(self.now.unix_ms, |mark| mark.since_unix_ms);
        source.mark = Some(Lateness { since_unix_ms, position, evidence });
        source.expires_at = source.expires_at.max(self.lateness.rounds.total + left_rounds);
        self.lateness.late.insert(member);
    }

    /// How many rounds the DAG has passed a position by, at least.
    fn age_rounds(&self, position: Position, later: Position) -> u64 {
        let top = self.front().max(later);
        if top.term == position.term {
            top.round.saturating_sub(position.round)
        } else {
            // Or faulty members could complete an accusation from before GST anew in every term.
            top.round.max(self.lateness.rounds.since(position))
        }
    }

    pub(super) fn note_enclave_mark(&mut self, header: &Header) {
        let source = &mut self.lateness.sources[header.slot.author.index()];
        let at = header.slot.position;
        if let Some(position) = header.delay.filter(|_| header.delay > source.latest_enclave_mark) {
            source.latest_enclave_mark = header.delay;
            let evidence = LateEvidence::EnclaveMark { header: at };
            self.mark_late(header.slot.author, position, self.age_rounds(position, at), evidence);
        }
    }

    pub(super) fn on_delay(&mut self, from: MemberId, position: Position, members: MemberSet) {
        for member in members.iter() {
            let committee = self.config.committee();
            let source = &mut self.lateness.sources[member.index()];
            source.delays.resize(committee.size(), Position::default());
            source.delays[from.index()] = position.max(source.delays[from.index()]);
            let agreed = committee.reached_by_correct(|accuser| source.delays[accuser.index()]);
            if agreed <= source.latest_agreed_delay {
                continue;
            }
            source.latest_agreed_delay = agreed;
            let from = committee.everyone().filter(|accuser| source.delays[accuser.index()] >= agreed);
            // Rounds can be so short that ρ of them pass within the 6Δ.
            let is_absent = self.latest_heard(member) < agreed;
            let age_rounds = if is_absent { 0 } else { self.age_rounds(agreed, agreed) };
            self.mark_late(member, agreed, age_rounds, LateEvidence::DelayMessages { from });
        }
    }

    /// One check runs at a time, so a dead member costs a message every 6Δ and not every round.
    pub(super) fn note_signed(&mut self, position: Position) {
        let due_us = self.after_deltas(DELAY_DELTAS * self.broadcast_delays(position.term));
        self.lateness.check.get_or_insert((due_us, position));
        self.score_sources();
    }

    fn score_sources(&mut self) {
        let committee = self.config.committee();
        let me = self.config.me;
        let spread =
            |member: MemberId| if member == me { Some(0) } else { self.lateness.sources[member.index()].spread_us };
        let usual = committee.reached_by_quorum(|member| spread(member).map(Reverse));
        let limit_us = usual.map_or(u64::MAX, |usual| usual.0 + usual.0 / 2 + self.config.delta_us() / 10);
        self.lateness.demoted = committee.everyone().filter(|member| spread(member).is_some_and(|it| it > limit_us));
    }

    pub(super) fn poll_lateness(&mut self) {
        let top = self.front();
        if top > self.lateness.rounds.top {
            self.lateness.rounds.advance(top, self.config.tuning.rho_rounds);
            self.expire_marks();
        }

        let Some((due_us, position)) = self.lateness.check else { return };
        let members = self.config.others().filter(|member| self.latest_heard(member) < position);
        let members = members.filter(|member| !self.sits_out(member, position.term));
        if members.is_empty() {
            self.lateness.check = None;
        } else if self.is_due(due_us) {
            self.lateness.check = None;
            self.step.send(self.config.others(), Message::Delay { position, members });
            self.on_delay(self.config.me, position, members);
        }
    }

    fn expire_marks(&mut self) {
        for member in self.lateness.late.iter() {
            let heard = self.latest_heard(member);
            let source = &mut self.lateness.sources[member.index()];
            let is_absent = heard < source.latest_agreed_delay;
            if self.lateness.rounds.total >= source.expires_at && !is_absent {
                source.mark = None;
                self.lateness.late.remove(member);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_position_ages_through_short_terms_and_few_of_them_are_kept() {
        let at = |term, round| Position { term, round };
        let mut rounds = Rounds::default();
        rounds.advance(at(0, 10), 20);
        rounds.advance(at(2, 3), 20);
        assert_eq!([at(0, 2), at(0, u64::MAX), at(1, 1)].map(|position| rounds.since(position)), [11, 3, 3]);
        (3..100).for_each(|term| rounds.advance(at(term, 5), 20));
        assert_eq!([at(0, 2), at(98, 1)].map(|position| rounds.since(position)), [20, 9]);
        assert_eq!(rounds.term_starts.len(), 4);
    }
}
