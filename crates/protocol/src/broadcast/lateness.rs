//! Which members are late. This is the paper's `LDR`, which comes from enclaves' delay marks and from Delay messages.
//! A local score of how fast each author's vertices spread is kept beside it.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use rorqual_types::{Header, MemberId, MemberSet, Position, Slot, Term};

use super::slots::Slots;
use crate::context::Context;
use crate::dag::Dag;
use crate::keys::Keys;
use crate::{LateEvidence, Lateness, Message};

/// A member that has not reached a round this many Δ after this member signed in it is accused.
const DELAY_DELTAS: u64 = 6;

#[derive(Clone, Default)]
struct Author {
    /// It is `None` for a member that was never late, or whose mark has expired.
    mark: Option<Lateness>,
    /// The value of [`RoundCount::total`] at which the mark may expire.
    expires_at: u64,
    /// Its latest vertex that has arrived, even if that was below the floor by then.
    seen: Position,
    /// The highest delay mark in its enclave's headers. Each counts once.
    latest_enclave_mark: Option<Position>,
    /// The round in each member's latest Delay message about it. This is empty until the first such message.
    accusations: Vec<Position>,
    /// The highest round for which f+1 members have accused it.
    latest_agreed_delay: Position,
    /// A moving average of how long its vertices take from their first sighting to n−f holders.
    spread_us: Option<u64>,
}

/// Counts rounds across terms, each of which numbers its own from 1.
#[derive(Default)]
struct RoundCount {
    /// How many rounds have passed since this member started.
    total: u64,
    /// The highest round counted.
    top: Position,
    /// The total as each of the latest terms began.
    term_starts: BTreeMap<Term, u64>,
}

impl RoundCount {
    /// Counts the rounds up to `top`. Ages up to `kept_rounds` stay exact.
    fn advance(&mut self, top: Position, kept_rounds: u64) {
        debug_assert!(top > self.top);
        let seen = if top.term == self.top.term { self.top.round } else { 0 };
        self.term_starts.entry(top.term).or_insert(self.total);
        self.total += top.round - seen;
        self.top = top;
        while self.term_starts.values().nth(1).is_some_and(|start| self.total - start >= kept_rounds) {
            self.term_starts.pop_first();
        }
    }

    /// Returns a lower bound on the rounds since a position in an earlier term.
    fn since(&self, position: Position) -> u64 {
        let Some((_, &end)) = self.term_starts.iter().find(|(term, _)| **term > position.term) else { return 0 };
        let start = self.term_starts.get(&position.term);
        self.total - start.map_or(end, |start| start.saturating_add(position.round).min(end))
    }
}

pub(crate) struct LateMarks {
    authors: Vec<Author>,
    rounds: RoundCount,
    /// When to look who has fallen short of a position. One check runs at a time, so a dead member costs a message
    /// every 6Δ and not every round.
    check: Option<(u64, Position)>,
    /// These are exactly the authors that have a mark.
    late: MemberSet,
    /// The authors whose vertices spread much more slowly than a quorum's.
    demoted: MemberSet,
}

impl LateMarks {
    pub(super) fn new(size: usize) -> Self {
        Self {
            authors: vec![Author::default(); size],
            rounds: RoundCount::default(),
            check: None,
            late: MemberSet::EMPTY,
            demoted: MemberSet::EMPTY,
        }
    }

    pub fn late(&self) -> MemberSet {
        self.late
    }

    pub fn demoted(&self) -> MemberSet {
        self.demoted
    }

    pub fn mark_of(&self, member: MemberId) -> Option<Lateness> {
        self.authors[member.index()].mark
    }

    /// Tells whether a member has signed nothing in a term and asks for the next, as one does whose key there is lost.
    pub fn sits_out(&self, dag: &Dag, keys: &Keys, member: MemberId, term: Term) -> bool {
        self.latest_seen(dag, member).term < term && keys.wish_of(member) > term
    }

    fn latest_seen(&self, dag: &Dag, member: MemberId) -> Position {
        self.authors[member.index()].seen.max(dag.latest_of(member))
    }

    pub(super) fn note_seen(&mut self, slot: Slot) {
        let seen = &mut self.authors[slot.author.index()].seen;
        *seen = slot.position.max(*seen);
    }

    pub(super) fn note_spread(&mut self, author: MemberId, spread_us: u64) {
        let average = &mut self.authors[author.index()].spread_us;
        *average = Some(average.map_or(spread_us, |average| (3 * average + spread_us) / 4));
    }

    /// Marks an author whose own enclave says, in this header, that it was late.
    pub(super) fn note_enclave_mark(&mut self, cx: &Context, slots: Slots, header: &Header) {
        let author = &mut self.authors[header.slot.author.index()];
        let at = header.slot.position;
        if let Some(position) = header.delay.filter(|_| header.delay > author.latest_enclave_mark) {
            author.latest_enclave_mark = header.delay;
            let age_rounds = self.age_rounds(position, slots.front().max(at));
            self.mark(cx, header.slot.author, position, age_rounds, LateEvidence::EnclaveMark { header: at });
        }
    }

    /// Counts an accusation, and marks each member that f+1 have now accused of a later round than before.
    pub(super) fn on_delay(
        &mut self,
        cx: &Context,
        slots: Slots,
        from: MemberId,
        position: Position,
        members: MemberSet,
    ) {
        let committee = cx.committee();
        for member in members.iter() {
            let author = &mut self.authors[member.index()];
            author.accusations.resize(committee.size(), Position::default());
            author.accusations[from.index()] = position.max(author.accusations[from.index()]);
            let agreed = committee.reached_by_correct(|accuser| author.accusations[accuser.index()]);
            if agreed <= author.latest_agreed_delay {
                continue;
            }
            author.latest_agreed_delay = agreed;
            let from = committee.everyone().filter(|accuser| author.accusations[accuser.index()] >= agreed);
            // Rounds can be so short that ρ of them pass within the 6Δ.
            let is_absent = self.latest_seen(slots.dag(), member) < agreed;
            let age_rounds = if is_absent { 0 } else { self.age_rounds(agreed, slots.front().max(agreed)) };
            self.mark(cx, member, agreed, age_rounds, LateEvidence::DelayMessages { from });
        }
    }

    /// Returns a lower bound on the rounds from a position to `top`.
    fn age_rounds(&self, position: Position, top: Position) -> u64 {
        if top.term == position.term {
            top.round.saturating_sub(position.round)
        } else {
            // Without the earlier terms' rounds, faulty members could complete an old accusation anew in every term.
            top.round.max(self.rounds.since(position))
        }
    }

    /// Marks a member for what is left of ρ rounds.
    fn mark(&mut self, cx: &Context, member: MemberId, position: Position, age_rounds: u64, evidence: LateEvidence) {
        let Some(left_rounds) = cx.config().tuning.rho_rounds.checked_sub(age_rounds).filter(|left| *left > 0) else {
            return;
        };
        let author = &mut self.authors[member.index()];
        let since_unix_ms = author.mark.map_or(cx.unix_ms(), |mark| mark.since_unix_ms);
        author.mark = Some(Lateness { since_unix_ms, position, evidence });
        author.expires_at = author.expires_at.max(self.rounds.total + left_rounds);
        self.late.insert(member);
    }

    pub(super) fn on_own_endorsed(&mut self, cx: &Context, keys: &Keys, position: Position) {
        let due_us = cx.after_deltas(DELAY_DELTAS * keys.broadcast_delays(cx, position.term));
        self.check.get_or_insert((due_us, position));
        self.demote_slow_authors(cx);
    }

    fn demote_slow_authors(&mut self, cx: &Context) {
        let spread =
            |member: MemberId| if member == cx.me() { Some(0) } else { self.authors[member.index()].spread_us };
        let usual = cx.committee().reached_by_quorum(|member| spread(member).map(Reverse));
        let limit_us = usual.map_or(u64::MAX, |usual| usual.0 + usual.0 / 2 + cx.delta_us() / 10);
        self.demoted = cx.committee().everyone().filter(|member| spread(member).is_some_and(|it| it > limit_us));
    }

    /// Lets marks expire, and accuses the members that have fallen short when the check is due.
    pub(super) fn poll(&mut self, cx: &mut Context, slots: Slots, keys: &Keys) {
        let top = slots.front();
        if top > self.rounds.top {
            self.rounds.advance(top, cx.config().tuning.rho_rounds);
            self.expire_marks(slots.dag());
        }

        let Some((due_us, position)) = self.check else { return };
        let members = cx.others().filter(|member| self.latest_seen(slots.dag(), member) < position);
        let members = members.filter(|member| !self.sits_out(slots.dag(), keys, member, position.term));
        if members.is_empty() {
            self.check = None;
        } else if cx.is_due(due_us) {
            self.check = None;
            cx.send(cx.others(), Message::Delay { position, members });
            self.on_delay(cx, slots, cx.me(), position, members);
        }
    }

    /// A mark does not expire while its member is still absent.
    fn expire_marks(&mut self, dag: &Dag) {
        for member in self.late.iter() {
            let seen = self.latest_seen(dag, member);
            let author = &mut self.authors[member.index()];
            debug_assert!(author.mark.is_some());
            if self.rounds.total >= author.expires_at && seen >= author.latest_agreed_delay {
                author.mark = None;
                self.late.remove(member);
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
        let mut rounds = RoundCount::default();
        rounds.advance(at(0, 10), 20);
        rounds.advance(at(2, 3), 20);
        assert_eq!([at(0, 2), at(0, u64::MAX), at(1, 1)].map(|position| rounds.since(position)), [11, 3, 3]);
        (3..100).for_each(|term| rounds.advance(at(term, 5), 20));
        assert_eq!([at(0, 2), at(98, 1)].map(|position| rounds.since(position)), [20, 9]);
        assert_eq!(rounds.term_starts.len(), 4);
    }
}
