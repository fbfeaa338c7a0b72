//! Keys and terms: which term this member is in, whose keys count there, and whether it may sign.
//!
//! An enclave's key is never stored, so a restarted enclave needs a new one. A *term* is one run of the setup that
//! certifies a key for each member. `terms.rs` decides when the next begins, and `setup.rs` runs its setup.

mod certificates;
mod enclave;
mod setup;
mod signing_record;
mod terms;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use rorqual_types::boundary::{KeyClaim, Mode, Platform};
use rorqual_types::commit::Certificate;
use rorqual_types::crypto::Identity;
use rorqual_types::{MemberId, MemberSet, Position, Term};

use certificates::KeyCertificates;
use enclave::OwnEnclave;
use signing_record::SigningRecord;
pub(crate) use terms::TermChange;
use terms::{KeyState, Terms};

use crate::context::Context;
use crate::finality::Finality;
use crate::host_broadcast;
use crate::message::{Echo, Status};
use crate::ordering::Ordering;
use crate::record::Fact;
use crate::switch::switched_off;

pub(crate) struct Keys {
    terms: Terms,
    record: SigningRecord,
    certificates: KeyCertificates,
    /// The enclave that this member is attached to, if there is one.
    enclave: Option<OwnEnclave>,
    /// For each term and owner, the owner's Echo of the one key that this member echoes. An entry is stored before
    /// this member's own Echo leaves, and none is of a term before the entered one.
    echoed: BTreeMap<(Term, MemberId), Echo>,
    /// No peer's key is echoed for a term before this one, since the record of such an Echo may have been lost.
    echoes_from: Term,
    /// For each member, why its latest key was refused.
    refusals: Vec<Option<String>>,
}

impl Keys {
    pub fn new(cx: &Context) -> Self {
        let size = cx.committee().size();
        Self {
            terms: Terms::new(size, cx.now_us()),
            record: SigningRecord::new(size),
            certificates: KeyCertificates::default(),
            enclave: None,
            echoed: BTreeMap::new(),
            echoes_from: 0,
            refusals: vec![None; size],
        }
    }

    pub fn unproved_items(&self) -> usize {
        self.certificates.unproved_items()
    }

    /// Returns the term that this member has entered.
    pub fn term(&self) -> Term {
        self.terms.entered()
    }

    /// Returns the highest term that a member has wished for.
    pub fn wish_of(&self, member: MemberId) -> Term {
        self.terms.wish_of(member)
    }

    /// Returns how long this term may go without output before a wish for the next is granted.
    pub fn term_timeout_us(&self, cx: &Context, ordering: &Ordering) -> u64 {
        self.terms.timeout_us(cx, ordering)
    }

    pub fn record(&self) -> &SigningRecord {
        &self.record
    }

    pub fn record_mut(&mut self) -> &mut SigningRecord {
        &mut self.record
    }

    pub fn enclave(&self) -> Option<&OwnEnclave> {
        self.enclave.as_ref()
    }

    pub fn attach_enclave(&mut self, platform: Platform, identity: Identity) {
        self.enclave = Some(OwnEnclave::new(platform, identity));
    }

    /// Tells whether a quorum has certified the attached enclave's key, in any term that is kept. Until then the other
    /// end may be anyone who has cut into the link, and its word on a sealing key or a plaintext counts for nothing.
    pub fn has_attested_enclave(&self, cx: &Context) -> bool {
        let mode = self.enclave.as_ref().map(OwnEnclave::mode);
        self.certificates.iter().any(|it| it.statement.member == cx.me() && Some(it.statement.mode) == mode)
    }

    pub fn detach_enclave(&mut self) {
        self.enclave = None;
    }

    pub fn refusal(&self, member: MemberId) -> Option<&String> {
        self.refusals[member.index()].as_ref()
    }

    pub fn certificate(&self, term: Term, member: MemberId) -> Option<&Certificate<KeyClaim>> {
        self.certificates.get(term, member).map(AsRef::as_ref)
    }

    /// Returns a member's certified key of a term.
    pub fn key(&self, term: Term, member: MemberId) -> Option<&KeyClaim> {
        self.certificate(term, member).map(|certificate| &certificate.statement)
    }

    /// Returns the term and owner of a key that has been certified since the last call, oldest first.
    pub fn take_newly_certified(&mut self) -> Option<(Term, MemberId)> {
        self.certificates.take_new()
    }

    /// Drops the certificates of the terms of which no vertex is served any more.
    pub fn collect(&mut self, finality: &Finality) {
        self.certificates.forget_before(finality.checkpoints.expired_floor().term);
    }

    /// Returns how a member's vertices are endorsed in a term. Where the genesis rules out enclaves, that needs no
    /// setup.
    pub fn mode(&self, cx: &Context, term: Term, member: MemberId) -> Option<Mode> {
        if !cx.chain().genesis().broadcast().uses_enclaves() {
            return Some(Mode::Host);
        }
        self.key(term, member).map(|claim| claim.mode)
    }

    pub fn members_without_enclave(&self, cx: &Context, term: Term) -> MemberSet {
        cx.committee().everyone().filter(|member| self.mode(cx, term, member) == Some(Mode::Host))
    }

    /// Returns how many message delays the slowest broadcast of a term takes. The paper's timeouts are for one.
    pub fn broadcast_delays(&self, cx: &Context, term: Term) -> u64 {
        if self.members_without_enclave(cx, term).is_empty() { 1 } else { host_broadcast::of(cx.chain()).delays() }
    }

    /// Returns the key that this member would ask to have certified. It has none while its enclave is detached.
    fn own_claim(&self, cx: &Context, term: Term) -> Option<KeyClaim> {
        let mode = if cx.has_enclave() { self.enclave()?.mode() } else { Mode::Host };
        Some(KeyClaim { member: cx.me(), term, mode })
    }

    /// Tells whether this member's certified key of a term is the one that it has now.
    pub fn has_certified_key(&self, cx: &Context, term: Term) -> bool {
        self.own_claim(cx, term).is_some_and(|claim| self.mode(cx, term, cx.me()) == Some(claim.mode))
    }

    /// Tells whether another enclave or mode has taken this member's one key of a term, so that its present one cannot.
    pub fn is_key_taken(&self, cx: &Context, term: Term) -> bool {
        let taken = self.key(term, cx.me()).or_else(|| self.echoed.get(&(term, cx.me())).map(|echo| &echo.claim));
        taken.zip(self.own_claim(cx, term)).is_some_and(|(taken, claim)| *taken != claim)
    }

    /// Tells whether this member may sign vertices in its term.
    pub fn may_sign(&self, cx: &Context) -> bool {
        self.has_certified_key(cx, self.term())
            && !self.record.has_lost_data()
            // An enclave that has signed in a later term would refuse each request at once, without end.
            && self.record.last_position().term <= self.term()
    }

    /// Tells whether this member may vote for an offer of that term.
    ///
    /// It votes in earlier terms, or a host's last vertex there would never be endorsed. It does not vote in a later
    /// one, so that after the loss of its disk it knows in which terms it may have voted.
    pub fn may_vote(&self, cx: &Context, term: Term) -> bool {
        !self.record.has_lost_data()
            && (self.echoes_from.saturating_sub(1)..=self.term()).contains(&term)
            && (term == self.term() || !switched_off!(cx.switch(), VoteInEarlierTerms))
    }

    pub fn on_status(&mut self, cx: &mut Context, from: MemberId, status: &Status) {
        self.terms.on_wish(cx, from, status.wish);
        self.record.compare_with_status(cx, from, status);
    }

    /// Lets a member that has lost data sign again, once that is safe. Returns true at that moment.
    pub fn recover_from_loss(&mut self, cx: &mut Context, finality: &Finality) -> bool {
        let term = finality.checkpoints.certified_position().term;
        if self.term() < term || !self.record.began_after_loss(cx, term) {
            return false;
        }
        self.echoes_from = term + 1;
        cx.remember(Fact::EchoesFrom(self.echoes_from));
        self.record.recover(cx, term);
        true
    }

    /// Wishes for the next term if there is a reason to, and enters the one that n−f members wish for.
    pub fn advance_term(&mut self, cx: &mut Context, ordering: &Ordering) -> TermChange {
        let change = self.terms.poll(cx, ordering, self.key_state(cx));
        if change.has_entered {
            self.forget_earlier_setups();
        }
        change
    }

    fn key_state(&self, cx: &Context) -> KeyState {
        let term = self.term();
        let is_certified = self.mode(cx, term, cx.me()).is_some();
        let is_awaited = !is_certified
            && self.own_claim(cx, term).is_some()
            && !self.record.has_lost_data()
            && self.refusal(cx.me()).is_none()
            && cx.is_connected_to_quorum();
        let needs_next_term = self.is_key_taken(cx, term) || self.record.needs_term_after(cx, term);
        KeyState { is_certified, is_awaited, needs_next_term }
    }

    /// This is safe once the term is on disk as entered, since nothing is echoed for an earlier one again.
    fn forget_earlier_setups(&mut self) {
        let term = self.term();
        self.echoed.retain(|(echoed, _), _| *echoed >= term);
        self.certificates.forget_echoes_before(term);
        if let Some(enclave) = &mut self.enclave {
            enclave.forget_evidence_before(term);
        }
    }

    /// Returns what a snapshot must repeat of this part.
    pub fn facts(&self, cx: &Context) -> Vec<Fact> {
        let mut facts = vec![
            Fact::Entered(self.term()),
            Fact::Wished(self.wish_of(cx.me())),
            Fact::LostData(self.record.has_lost_data()),
            Fact::EchoesFrom(self.echoes_from),
            Fact::AskedUpTo(self.record.last_position()),
        ];
        facts.extend(self.record.latest().map(Fact::LatestOwnVertex));
        facts.extend(self.echoed.values().copied().map(Fact::Echoed));
        facts.extend(self.certificates.iter().cloned().map(Fact::KeyCertificate));
        facts
    }

    /// Takes on a stored fact of a kind that [`Self::facts`] returns.
    pub fn restore(&mut self, cx: &Context, fact: Fact) {
        match fact {
            Fact::Entered(term) => {
                self.terms.restore_entered(term);
                self.forget_earlier_setups();
            }
            Fact::Wished(term) => self.terms.note_wish(cx.me(), term),
            Fact::LostData(has_lost_data) => self.record.restore_loss(has_lost_data),
            Fact::EchoesFrom(term) => {
                self.echoes_from = term;
                self.record.note_asked(Position::new(term.saturating_sub(1), 0));
            }
            Fact::AskedUpTo(position) => self.record.note_asked(position),
            Fact::LatestOwnVertex(edge) => self.record.restore_latest(edge),
            Fact::Echoed(echo) => drop(self.echoed.insert((echo.claim.term, echo.claim.member), echo)),
            Fact::KeyCertificate(certificate) => self.certificates.restore(certificate),
            _ => debug_assert!(false, "a fact of another part"),
        }
    }
}
