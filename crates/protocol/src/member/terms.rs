//! Wishes, and entering the term that n−f members wish for.

use rorqual_types::limits::MAX_TERM;
use rorqual_types::{MemberId, Term};

use super::Member;
use crate::Rule;
use crate::record::Fact;

/// However often a member asks, a term lasts this many Δ and outputs an anchor.
const MINIMUM_TERM_DELTAS: u64 = 15;
/// Or else it goes this many Δ without output, doubled for each term in a row that had none.
const TIMEOUT_DELTAS: u64 = 30;
const MAX_DOUBLINGS: Term = 8;

pub(super) struct Terms {
    pub entered: Term,
    /// Each member's highest wish.
    pub wishes: Vec<Term>,
    entered_at_us: u64,
    pub output_at_us: u64,
}

impl Terms {
    pub fn new(size: usize, now_us: u64) -> Self {
        Self { entered: 0, wishes: vec![0; size], entered_at_us: now_us, output_at_us: now_us }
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

    pub(super) fn poll_terms(&mut self) {
        let entered = self.terms.entered;
        let is_asked = self.terms.wishes.iter().any(|wish| *wish > entered);
        if self.is_key_taken(entered) || self.needs_term_to_recover() || (is_asked && self.may_grant_ask()) {
            self.wish(entered + 1);
        } else if !is_asked {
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

    fn may_grant_ask(&mut self) -> bool {
        let Terms { entered, entered_at_us, output_at_us, .. } = self.terms;
        let delta_us = self.config.delta_us();
        if !self.config.obeys(Rule::MinimumTerm) {
            return true;
        }
        if self.has_output_in_term() {
            return self.is_due(entered_at_us + MINIMUM_TERM_DELTAS * delta_us);
        }
        let fruitless = entered.saturating_sub(self.orderer.output().term + 1).min(MAX_DOUBLINGS);
        self.is_due(entered_at_us.max(output_at_us) + ((TIMEOUT_DELTAS * delta_us) << fruitless))
    }

    fn wish(&mut self, term: Term) {
        if term > self.own_wish() && term <= MAX_TERM {
            self.terms.note_wish(self.config.me, term);
            self.remember(Fact::Wished(term));
            self.send_status(self.config.others());
        }
    }

    fn enter(&mut self, term: Term) {
        (self.terms.entered, self.terms.entered_at_us) = (term, self.now.monotonic_us);
        self.remember(Fact::Entered(term));
        self.setup.enter(term);
        self.leave_term();
        self.voting.look_again();
        self.step.notice(format!("entered term {term}"));
        // Its key may be taken in this term too.
        self.wake_at(self.now.monotonic_us);
    }
}
