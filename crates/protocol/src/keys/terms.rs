//! Decides when the next term begins. A member joins a wish that f+1 members have, and enters the term at n−f.

use rorqual_types::limits::MAX_TERM;
use rorqual_types::{MemberId, Term};

use crate::Branch;
use crate::context::Context;
use crate::ordering::Ordering;
use crate::record::Fact;
use crate::switch::switched_off;

/// However often a member asks, a term that has output an anchor lasts this many Δ.
const MINIMUM_TERM_DELTAS: u64 = 15;
/// A term without output lasts this many Δ, doubled for each term in a row that had none.
const TIMEOUT_DELTAS: u64 = 30;
const MAX_DOUBLINGS: Term = 8;
/// A wish stays on record, but asks for a term only for this many heartbeats after it was last repeated. Otherwise
/// one status that wishes for the last term of all would bring term after term for ever.
const ASK_LASTS_HEARTBEATS: u64 = 3;

/// How this member stands with its own key in the entered term.
#[derive(Clone, Copy)]
pub(super) struct KeyState {
    /// Whether a key of this member's is certified, be it the present one or not.
    pub is_certified: bool,
    /// Whether it lacks a certificate for no reason that it can see.
    pub is_awaited: bool,
    /// Whether it can sign only in a later term, because its key is taken or it has lost data.
    pub needs_next_term: bool,
}

/// What one poll has done.
#[derive(Default)]
pub(crate) struct TermChange {
    /// The terms that this member has newly wished for, in ascending order. The peers must be told of each.
    pub wishes: Vec<Term>,
    pub has_entered: bool,
}

pub(super) struct Terms {
    /// It only rises, and is stored before anything is signed in it.
    entered: Term,
    entered_at_us: u64,
    /// Each member's highest wish, which counts for all lower terms too.
    wishes: Vec<Term>,
    /// Until when each member's wish counts as asking for the next term.
    asks_until_us: Vec<u64>,
    /// Since when this member has awaited its key in this term without a break.
    keyless_since_us: Option<u64>,
    /// How many terms have ended while it awaited its key, since it last had one.
    keyless_terms: Term,
}

impl Terms {
    pub fn new(size: usize, now_us: u64) -> Self {
        Self {
            entered: 0,
            entered_at_us: now_us,
            wishes: vec![0; size],
            asks_until_us: vec![0; size],
            keyless_since_us: None,
            keyless_terms: 0,
        }
    }

    pub fn entered(&self) -> Term {
        self.entered
    }

    pub fn restore_entered(&mut self, term: Term) {
        self.entered = term;
    }

    pub fn wish_of(&self, member: MemberId) -> Term {
        self.wishes[member.index()]
    }

    pub fn note_wish(&mut self, member: MemberId, term: Term) {
        self.wishes[member.index()] = self.wish_of(member).max(term);
    }

    pub fn on_wish(&mut self, cx: &Context, from: MemberId, wish: Term) {
        self.note_wish(from, wish);
        if wish > self.entered {
            self.asks_until_us[from.index()] = cx.now_us() + ASK_LASTS_HEARTBEATS * cx.heartbeat_period_us();
        }
    }

    pub fn poll(&mut self, cx: &mut Context, ordering: &Ordering, key: KeyState) -> TermChange {
        let mut change = TermChange::default();
        let mut wishes = self.wishes.iter().zip(&self.asks_until_us);
        let is_asked = wishes.any(|(wish, until_us)| *wish > self.entered && cx.now_us() < *until_us);
        if key.needs_next_term || self.has_given_up_on_key(cx, key) || (is_asked && self.may_end(cx, ordering)) {
            change.wishes.extend(self.wish(cx, self.entered + 1));
        } else if self.wishes.iter().all(|wish| *wish <= self.entered) {
            return change;
        }

        let joined = cx.committee().reached_by_correct(|member| self.wish_of(member));
        change.wishes.extend(self.wish(cx, joined));
        let agreed = cx.committee().reached_by_quorum(|member| self.wish_of(member));
        if agreed > self.entered {
            self.enter(cx, agreed);
            change.has_entered = true;
        }
        change
    }

    /// Tells whether the key has been awaited for too long. A member that has recovered from a loss echoes no key in
    /// that term, so the Echoes can be too few for good. The wait doubles, since a key that the others refuse fares
    /// no better in the next term.
    fn has_given_up_on_key(&mut self, cx: &mut Context, key: KeyState) -> bool {
        if key.is_certified {
            self.keyless_terms = 0;
        }
        if !key.is_awaited {
            self.keyless_since_us = None;
            return false;
        }
        let since_us = *self.keyless_since_us.get_or_insert(cx.now_us());
        let wait_us = (TIMEOUT_DELTAS * cx.delta_us()) << self.keyless_terms.min(MAX_DOUBLINGS);
        let has_given_up = cx.is_due(since_us + wait_us);
        if has_given_up {
            cx.took(Branch::AskedForTermWithoutKey);
        }
        has_given_up
    }

    /// Tells whether this term has lasted long enough for a single peer's wish to end it.
    fn may_end(&self, cx: &mut Context, ordering: &Ordering) -> bool {
        if switched_off!(cx.switch(), MinimumTerm) {
            return true;
        }
        if ordering.has_output_in(self.entered) {
            return cx.is_due(self.entered_at_us + MINIMUM_TERM_DELTAS * cx.delta_us());
        }
        cx.is_due(self.entered_at_us.max(ordering.output_at_us()) + self.timeout_us(cx, ordering))
    }

    pub fn timeout_us(&self, cx: &Context, ordering: &Ordering) -> u64 {
        let terms_without_output = self.entered.saturating_sub(ordering.output().term + 1);
        (TIMEOUT_DELTAS * cx.delta_us()) << terms_without_output.min(MAX_DOUBLINGS)
    }

    /// Returns the term if it raises this member's wish.
    fn wish(&mut self, cx: &mut Context, term: Term) -> Option<Term> {
        (term > self.wish_of(cx.me()) && term <= MAX_TERM).then(|| {
            self.note_wish(cx.me(), term);
            cx.remember(Fact::Wished(term));
            term
        })
    }

    fn enter(&mut self, cx: &mut Context, term: Term) {
        debug_assert!(self.wish_of(cx.me()) >= term, "a term was entered without a wish for it");
        self.entered = term;
        self.entered_at_us = cx.now_us();
        self.keyless_terms += Term::from(self.keyless_since_us.take().is_some());
        cx.remember(Fact::Entered(term));
        cx.notice(format!("entered term {term}"));
        // Its key may be taken in this term too.
        cx.poll_again();
    }
}
