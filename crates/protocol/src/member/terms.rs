//! Wishes, and entering the term that n−f members wish for.

use rorqual_types::limits::MAX_TERM;
use rorqual_types::{MemberId, Term};

use super::Member;
use crate::record::Fact;
use crate::{Branch, Rule};

/// However often a member asks, a term lasts this many Δ and outputs an anchor.
const MINIMUM_TERM_DELTAS: u64 = 15;
/// Or else it goes this many Δ without output, doubled for each term in a row that had none.
const TIMEOUT_DELTAS: u64 = 30;
/// A wish stays on record, but asks for a term only while it is repeated. Or else one status that wishes for the
/// last term of all would bring term after term for ever.
const ASK_LASTS_HEARTBEATS: u64 = 3;
const MAX_DOUBLINGS: Term = 8;

pub(super) struct Terms {
    pub entered: Term,
    /// Each member's highest wish.
    pub wishes: Vec<Term>,
    /// By member.
    asks_until_us: Vec<u64>,
    /// Since when this member has been able to get a key in this term and has none, and for how many terms before.
    keyless_since_us: Option<u64>,
    keyless_terms: Term,
    entered_at_us: u64,
    pub output_at_us: u64,
}

impl Terms {
    pub fn new(size: usize, now_us: u64) -> Self {
        Self {
            entered: 0,
            wishes: vec![0; size],
            asks_until_us: vec![0; size],
            keyless_since_us: None,
            keyless_terms: 0,
            entered_at_us: now_us,
            output_at_us: now_us,
        }
    }

    pub fn note_wish(&mut self, member: MemberId, term: Term) {
        let wish = &mut self.wishes[member.index()];
        *wish = term.max(*wish);
    }
}

impl Member {
    pub(super) fn own_wish(&self) -> Term {
        self.terms.wishes[self.config.me.index()]
    }

    pub(super) fn has_output_in_term(&self) -> bool {
        let output = self.orderer.output();
        output.term >= self.terms.entered && output.round > 0
    }

    pub(super) fn on_wish(&mut self, from: MemberId, wish: Term) {
        self.terms.note_wish(from, wish);
        if wish > self.terms.entered {
            self.terms.asks_until_us[from.index()] =
                self.now.monotonic_us + ASK_LASTS_HEARTBEATS * self.heartbeat_period_us();
        }
    }

    pub(super) fn poll_terms(&mut self) {
        let entered = self.terms.entered;
        let now_us = self.now.monotonic_us;
        let mut wishes = self.terms.wishes.iter().zip(&self.terms.asks_until_us);
        let is_asked = wishes.any(|(wish, until_us)| *wish > entered && now_us < *until_us);
        let needs_term = self.is_key_taken(entered) || self.needs_term_to_recover() || self.has_given_up_on_key();
        if needs_term || (is_asked && self.may_grant_ask()) {
            self.wish(entered + 1);
        } else if self.terms.wishes.iter().all(|wish| *wish <= entered) {
            return;
        }

        let wishes = &self.terms.wishes;
        self.wish(self.config.committee().reached_by_correct(|member| wishes[member.index()]));
        let wishes = &self.terms.wishes;
        let agreed = self.config.committee().reached_by_quorum(|member| wishes[member.index()]);
        if agreed > entered {
            self.enter(agreed);
        }
    }

    /// A member that has recovered its disk echoes no key in that term, so the Echoes can be too few for good. The
    /// wait doubles, since a key that the others refuse fares no better in the next term.
    fn has_given_up_on_key(&mut self) -> bool {
        if self.mode(self.terms.entered, self.config.me).is_some() {
            self.terms.keyless_terms = 0;
        }
        if !self.could_get_key() {
            self.terms.keyless_since_us = None;
            return false;
        }
        let since_us = *self.terms.keyless_since_us.get_or_insert(self.now.monotonic_us);
        let wait_us = (TIMEOUT_DELTAS * self.config.delta_us()) << self.terms.keyless_terms.min(MAX_DOUBLINGS);
        let has_given_up = self.is_due(since_us + wait_us);
        if has_given_up {
            self.step.took(Branch::AskedForTermWithoutKey);
        }
        has_given_up
    }

    fn may_grant_ask(&mut self) -> bool {
        let Terms { entered_at_us, output_at_us, .. } = self.terms;
        let delta_us = self.config.delta_us();
        if !self.config.obeys(Rule::MinimumTerm) {
            return true;
        }
        if self.has_output_in_term() {
            return self.is_due(entered_at_us + MINIMUM_TERM_DELTAS * delta_us);
        }
        self.is_due(entered_at_us.max(output_at_us) + self.term_timeout_us())
    }

    /// How long this term may go without output before a wish for the next is granted.
    pub fn term_timeout_us(&self) -> u64 {
        let fruitless = self.terms.entered.saturating_sub(self.orderer.output().term + 1).min(MAX_DOUBLINGS);
        (TIMEOUT_DELTAS * self.config.delta_us()) << fruitless
    }

    fn wish(&mut self, term: Term) {
        if term > self.own_wish() && term <= MAX_TERM {
            self.terms.note_wish(self.config.me, term);
            self.remember(Fact::Wished(term));
            self.send_status(self.config.others());
        }
    }

    fn enter(&mut self, term: Term) {
        self.terms.entered = term;
        self.terms.entered_at_us = self.now.monotonic_us;
        self.terms.keyless_terms += Term::from(self.terms.keyless_since_us.take().is_some());
        self.remember(Fact::Entered(term));
        self.setup.enter(term);
        self.leave_term();
        self.voting.look_again();
        self.step.notice(format!("entered term {term}"));
        // Its key may be taken in this term too.
        self.wake_at(self.now.monotonic_us);
    }
}
