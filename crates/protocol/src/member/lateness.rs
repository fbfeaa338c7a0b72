//! Who is late: the paper's `LDR`, from enclaves' marks and Delay messages, and a local score of each source.

use std::cmp::Reverse;

use rorqual_types::{Header, MemberId, MemberSet, Position, Slot, Term};

use super::Member;
use crate::{LateEvidence, Lateness, Message};

const DELAY_DELTAS: u64 = 6;

#[derive(Clone, Default)]
struct Source {
    /// `None` is "never late", or a mark that has expired.
    mark: Option<Lateness>,
    /// On [`LateMarks::rounds`].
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

pub(super) struct LateMarks {
    sources: Vec<Source>,
    /// Rounds seen since this member started, across terms.
    rounds: u64,
    top: Position,
    /// When to look who has fallen short of a position.
    check: Option<(u64, Position)>,
    pub late: MemberSet,
    /// Sources whose vertices spread much more slowly than a quorum's.
    pub demoted: MemberSet,
}

impl LateMarks {
    pub fn new(size: usize) -> Self {
        let (top, late, demoted) = Default::default();
        Self { sources: vec![Source::default(); size], rounds: 0, top, check: None, late, demoted }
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
        source.expires_at = source.expires_at.max(self.lateness.rounds + left_rounds);
        self.lateness.late.insert(member);
    }

    /// How many rounds the DAG has passed a position by, at least.
    fn age_rounds(&self, position: Position, later: Position) -> u64 {
        let top = self.front().max(later);
        if top.term == position.term { top.round.saturating_sub(position.round) } else { top.round }
    }

    pub(super) fn note_enclave_mark(&mut self, header: &Header) {
        let (source, at) = (&mut self.lateness.sources[header.slot.author.index()], header.slot.position);
        if let Some(position) = header.delay.filter(|_| header.delay > source.latest_enclave_mark) {
            source.latest_enclave_mark = header.delay;
            let evidence = LateEvidence::EnclaveMark { header: at };
            self.mark_late(header.slot.author, position, self.age_rounds(position, at), evidence);
        }
    }

    pub(super) fn on_delay(&mut self, from: MemberId, position: Position, members: MemberSet) {
        for member in members.iter() {
            let (committee, source) = (self.config.committee(), &mut self.lateness.sources[member.index()]);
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
        let (committee, me) = (self.config.committee(), self.config.me);
        let spread =
            |member: MemberId| if member == me { Some(0) } else { self.lateness.sources[member.index()].spread_us };
        let usual = committee.reached_by_quorum(|member| spread(member).map(Reverse));
        let limit_us = usual.map_or(u64::MAX, |usual| usual.0 + usual.0 / 2 + self.config.delta_us() / 10);
        self.lateness.demoted = committee.everyone().filter(|member| spread(member).is_some_and(|it| it > limit_us));
    }

    pub(super) fn poll_lateness(&mut self) {
        let (top, seen) = (self.front(), self.lateness.top);
        if top > seen {
            self.lateness.rounds += if top.term == seen.term { top.round - seen.round } else { top.round };
            self.lateness.top = top;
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
            if self.lateness.rounds >= source.expires_at && !is_absent {
                source.mark = None;
                self.lateness.late.remove(member);
            }
        }
    }
}
