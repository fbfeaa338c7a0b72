//! The paper's setup, once a term: Key, attestation, Echo, and the certificate of n−f Echoes.

use std::collections::BTreeMap;
use std::sync::Arc;

use rorqual_types::boundary::{KeyClaim, Mode, Platform, Request};
use rorqual_types::commit::Certificate;
use rorqual_types::crypto::Identity;
use rorqual_types::{MemberId, MemberSet, Position, Term};

use super::Member;
use crate::evidence::{self, Verdict};
use crate::message::Echo;
use crate::record::Fact;
use crate::task::{Task, Work};
use crate::{Action, Message, broadcast};

/// Hardware's evidence and its collateral expire, and the operator may be mending them. So both are made anew.
const FRESH_EVIDENCE_US: u64 = 10_000_000;

/// The enclave that this member is connected to.
pub(super) struct OwnEnclave {
    pub platform: Platform,
    pub identity: Identity,
    /// `None` while it is being made.
    evidence: BTreeMap<Term, Option<Vec<u8>>>,
    attest_again_us: u64,
}

pub(super) struct Setup {
    pub enclave: Option<OwnEnclave>,
    pub certificates: BTreeMap<(Term, MemberId), Arc<Certificate<KeyClaim>>>,
    /// For each term and owner, the owner's Echo of the one key that this member echoes.
    pub echoed: BTreeMap<(Term, MemberId), Echo>,
    /// Towards certificates, one from each signer.
    echoes: BTreeMap<(Term, MemberId), Vec<Echo>>,
    pub echoes_from: Term,
    pub refusals: Vec<Option<String>>,
}

impl Setup {
    pub fn new(size: usize) -> Self {
        let (certificates, echoed, echoes) = Default::default();
        Self { enclave: None, certificates, echoed, echoes, echoes_from: 0, refusals: vec![None; size] }
    }

    pub fn len(&self) -> usize {
        self.echoes.len()
    }

    pub fn key(&self, term: Term, member: MemberId) -> Option<&KeyClaim> {
        self.certificates.get(&(term, member)).map(|certificate| &certificate.statement)
    }

    /// Safe once the term is on disk as entered: nothing is echoed for an earlier one again.
    pub fn enter(&mut self, term: Term) {
        self.echoed.retain(|(echoed, _), _| *echoed >= term);
        self.echoes.retain(|(echoed, _), _| *echoed >= term);
        if let Some(enclave) = &mut self.enclave {
            enclave.evidence.retain(|attested, _| *attested >= term);
        }
    }
}

impl Member {
    pub(super) fn on_opened(&mut self, platform: Platform, identity: Identity, counter: Position) {
        self.setup.enclave = Some(OwnEnclave { platform, identity, evidence: BTreeMap::new(), attest_again_us: 0 });
        self.resume_proposing(identity.signing, counter);
        self.begin_holding_key();
        self.pause_opening(0);
    }

    fn own_claim(&self, term: Term) -> Option<KeyClaim> {
        let mode = if self.config.has_enclave {
            let OwnEnclave { platform, identity, .. } = *self.setup.enclave.as_ref()?;
            Mode::Enclave { platform, identity }
        } else {
            Mode::Host
        };
        Some(KeyClaim { member: self.config.me, term, mode })
    }

    /// How a member's vertices are sealed in a term. Where the genesis rules out enclaves, no setup is needed.
    pub(super) fn mode(&self, term: Term, member: MemberId) -> Option<Mode> {
        if !self.config.chain.genesis().broadcast().uses_enclaves() {
            return Some(Mode::Host);
        }
        self.setup.key(term, member).map(|claim| claim.mode)
    }

    pub(super) fn members_without_enclave(&self, term: Term) -> MemberSet {
        self.config.committee().everyone().filter(|member| self.mode(term, member) == Some(Mode::Host))
    }

    /// How many message delays the slowest broadcast of a term takes. The paper's timeouts are for one.
    pub(super) fn broadcast_delays(&self, term: Term) -> u64 {
        if self.members_without_enclave(term).is_empty() { 1 } else { broadcast::of(&self.config.chain).delays() }
    }

    pub(super) fn has_certified_mode(&self, term: Term) -> bool {
        self.own_claim(term).is_some_and(|claim| self.mode(term, self.config.me) == Some(claim.mode))
    }

    /// Whether another enclave or mode has taken this member's one key of a term, so that its present one cannot.
    pub(super) fn is_key_taken(&self, term: Term) -> bool {
        let me = self.config.me;
        let taken = self.setup.key(term, me).or_else(|| self.setup.echoed.get(&(term, me)).map(|echo| &echo.claim));
        taken.zip(self.own_claim(term)).is_some_and(|(taken, claim)| *taken != claim)
    }

    /// Whether it lacks a key in this term for no reason that it can see.
    pub(super) fn could_get_key(&self) -> bool {
        let term = self.terms.entered;
        let me = self.config.me;
        self.mode(term, me).is_none()
            && self.own_claim(term).is_some()
            && !self.amnesia.is_active
            && self.setup.refusals[me.index()].is_none()
            && self.config.committee().is_quorum(self.connected.with(me))
    }

    /// This term, and the next once it is wished for, so that its setup runs while this one still works.
    fn terms_needing_key(&self) -> impl Iterator<Item = Term> + use<'_> {
        let entered = self.terms.entered;
        (entered..=self.own_wish().clamp(entered, entered + 1)).filter(|&term| {
            !self.amnesia.is_active && self.mode(term, self.config.me).is_none() && !self.is_key_taken(term)
        })
    }

    pub(super) fn poll_setup(&mut self) {
        let terms: Vec<_> = self.terms_needing_key().collect();
        let is_stale = !terms.is_empty() && self.is_evidence_stale();
        for term in terms {
            if !self.config.has_enclave && !self.setup.echoed.contains_key(&(term, self.config.me)) {
                self.announce_keys(self.config.others());
            }
            if let Some(enclave) = self.setup.enclave.as_mut().filter(|it| is_stale || !it.evidence.contains_key(&term))
            {
                enclave.evidence.entry(term).or_default();
                self.step.actions.push(Action::Enclave(Request::Attest { term }));
            }
        }
    }

    /// The heartbeat brings the polls.
    fn is_evidence_stale(&mut self) -> bool {
        let now_us = self.now.monotonic_us;
        let stale =
            self.setup.enclave.as_mut().filter(|it| it.platform != Platform::Software && it.attest_again_us <= now_us);
        stale.map(|enclave| enclave.attest_again_us = now_us + FRESH_EVIDENCE_US).is_some()
    }

    pub(super) fn on_evidence(&mut self, term: Term, evidence: Vec<u8>) {
        if let Some(asked) = self.setup.enclave.as_mut().and_then(|enclave| enclave.evidence.get_mut(&term)) {
            *asked = Some(evidence);
            self.announce_keys(self.config.others());
        }
    }

    /// Repeated until the key is certified, since a peer that was terms behind has ignored it.
    pub(super) fn announce_keys(&mut self, to: MemberSet) {
        for term in self.terms_needing_key().collect::<Vec<_>>() {
            let evidence = self.setup.enclave.as_ref().and_then(|enclave| enclave.evidence.get(&term)?.clone());
            let evidence = if self.config.has_enclave { evidence } else { Some(Vec::new()) };
            let (Some(claim), Some(evidence)) = (self.own_claim(term), evidence) else { continue };
            let me = self.config.me;
            let echo = Echo { claim, signer: me, signature: self.config.sign(&claim) };
            if self.setup.echoed.insert((term, me), echo).is_none() {
                self.remember(Fact::Echoed(echo));
            }
            // Even if this member refuses it, so that the others can say why it has no key.
            self.step.send_once_stored(to, Message::Key { echo, evidence: evidence.clone() });
            self.on_key(echo, evidence, None);
        }
    }

    /// Returns whether the key is accepted. If a task must judge that, the key comes again with the verdict.
    fn accept_key(&mut self, echo: Echo, evidence: Vec<u8>, verdict: Option<Verdict>) -> bool {
        let owner = echo.claim.member;
        let unix_ms = self.now.unix_ms;
        let peer = Some(owner).filter(|owner| *owner != self.config.me);
        let is_echoed = self.setup.echoed.get(&(echo.claim.term, owner)).is_some_and(|known| known.claim == echo.claim);
        let verdict = match verdict {
            Some(verdict) => verdict,
            None if is_echoed && peer.is_some() => Ok(()),
            None if evidence::is_dear(&echo.claim) => {
                self.step.actions.push(Action::Task(Task(Work::Judge {
                    owner: peer,
                    echo: echo.into(),
                    evidence,
                    unix_ms,
                })));
                return false;
            }
            None => evidence::judge(&self.config.chain, &echo.claim, &evidence, unix_ms),
        };
        let refusal = &mut self.setup.refusals[owner.index()];
        if let (None, Err(why)) = (&refusal, &verdict) {
            self.step.notice(format!("member {owner}'s enclave is refused: {why}"));
        }
        *refusal = verdict.err();
        refusal.is_none()
    }

    fn is_setup_open(&self, term: Term) -> bool {
        (self.terms.entered..=self.terms.entered + 1).contains(&term)
    }

    pub(super) fn on_key(&mut self, owners: Echo, evidence: Vec<u8>, verdict: Option<Verdict>) {
        let KeyClaim { member: owner, term, .. } = owners.claim;
        let is_own = owner == self.config.me;
        if self.setup.key(term, owner).is_some() && !is_own {
            return self.on_key_request(owner, owner, term);
        }
        if !self.is_setup_open(term) || !self.accept_key(owners, evidence, verdict) {
            return;
        }
        self.count_echo(owners);
        if is_own || self.amnesia.is_active || term < self.setup.echoes_from {
            return;
        }
        let to = match self.setup.echoed.get(&(term, owner)) {
            // Its own signature tells an owner that has lost its records why it gets no Echo.
            Some(earlier) if earlier.claim != owners.claim => return self.step.reply(owner, Message::Echo(*earlier)),
            Some(_) => MemberSet::only(owner),
            None => {
                self.setup.echoed.insert((term, owner), owners);
                self.remember(Fact::Echoed(owners));
                self.config.others()
            }
        };
        let echo = Echo { claim: owners.claim, signer: self.config.me, signature: self.config.sign(&owners.claim) };
        self.step.send_once_stored(to, Message::Echo(echo));
        self.count_echo(echo);
    }

    /// A peer's Key can arrive before the link to it is up.
    pub(super) fn repeat_echoes(&mut self, peer: MemberId) {
        let me = self.config.me;
        for (&(term, owner), owners) in self.setup.echoed.iter().filter(|((_, owner), _)| *owner != me) {
            if owner == peer || self.setup.key(term, owner).is_none() {
                let echo = Echo { claim: owners.claim, signer: me, signature: self.config.sign(&owners.claim) };
                self.step.send_once_stored(MemberSet::only(peer), Message::Echo(echo));
            }
        }
    }

    pub(super) fn on_echo(&mut self, echo: Echo) {
        let me = self.config.me;
        let term = echo.claim.term;
        if !self.is_setup_open(term) {
            return;
        }
        if (echo.signer, echo.claim.member) == (me, me) && self.own_claim(term).is_some_and(|own| own != echo.claim) {
            self.setup.echoed.insert((term, me), echo);
        }
        self.count_echo(echo);
    }

    fn count_echo(&mut self, echo: Echo) {
        let place = (echo.claim.term, echo.claim.member);
        if self.setup.certificates.contains_key(&place) {
            return;
        }
        let echoes = self.setup.echoes.entry(place).or_default();
        if echoes.iter().all(|counted| counted.signer != echo.signer) {
            echoes.push(echo);
        }
        let agreeing = || echoes.iter().filter(|counted| counted.claim == echo.claim);
        if self.config.committee().is_quorum(agreeing().map(|counted| counted.signer).collect()) {
            let signatures = agreeing().map(|counted| (counted.signer, counted.signature)).collect();
            self.on_key_certificate(Arc::new(Certificate { statement: echo.claim, signatures }));
        }
    }

    pub(super) fn on_key_certificate(&mut self, certificate: Arc<Certificate<KeyClaim>>) {
        let place = (certificate.statement.term, certificate.statement.member);
        if place.0 < self.checkpoints.serve_from.term || self.setup.certificates.contains_key(&place) {
            return;
        }
        self.setup.echoes.remove(&place);
        if place.0 >= self.terms.entered {
            self.setup.refusals[place.1.index()] = None;
        }
        self.setup.certificates.insert(place, Arc::clone(&certificate));
        self.remember(Fact::KeyCertificate(Arc::clone(&certificate)));
        // Ahead of its first vertex, or a peer that lacks an Echo would acknowledge that too late.
        if place.1 == self.config.me {
            self.step.send_once_stored(self.config.others(), Message::KeyCertificate(certificate));
        }
        self.retry_keyless(place);
    }

    pub(super) fn on_key_request(&mut self, from: MemberId, member: MemberId, term: Term) {
        if let Some(certificate) = self.setup.certificates.get(&(term, member)) {
            // It may hold this member's own Echo, which is not to leave before it is on disk.
            self.step.send_once_stored(MemberSet::only(from), Message::KeyCertificate(Arc::clone(certificate)));
        }
    }
}
