//! The paper's setup, once a term: Key, attestation, Echo, and the certificate of n−f Echoes.

use std::collections::BTreeMap;
use std::sync::Arc;

use rorqual_types::boundary::{KeyClaim, Mode, Platform, Request};
use rorqual_types::commit::Certificate;
use rorqual_types::crypto::Identity;
use rorqual_types::{MemberId, MemberSet, Position, Term};

use super::Member;
use crate::message::Echo;
use crate::record::Fact;
use crate::{Action, Message, broadcast};

/// The enclave that this member is connected to.
pub(super) struct OwnEnclave {
    pub platform: Platform,
    pub identity: Identity,
    /// `None` while it is being made.
    evidence: BTreeMap<Term, Option<Vec<u8>>>,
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
        self.setup.enclave = Some(OwnEnclave { platform, identity, evidence: BTreeMap::new() });
        self.resume_proposing(identity.signing, counter);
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

    /// This term, and the next once it is wished for, so that its setup runs while this one still works.
    fn terms_needing_key(&self) -> impl Iterator<Item = Term> + use<'_> {
        let entered = self.terms.entered;
        (entered..=self.own_wish().clamp(entered, entered + 1)).filter(|&term| {
            !self.amnesia.is_active && self.mode(term, self.config.me).is_none() && !self.is_key_taken(term)
        })
    }

    pub(super) fn poll_setup(&mut self) {
        for term in self.terms_needing_key().collect::<Vec<_>>() {
            if !self.config.has_enclave && !self.setup.echoed.contains_key(&(term, self.config.me)) {
                self.announce_keys(self.config.others());
            }
            let Some(enclave) = &mut self.setup.enclave else { continue };
            enclave.evidence.entry(term).or_insert_with(|| {
                self.step.actions.push(Action::Enclave(Request::Attest { term }));
                None
            });
        }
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
            if let Err(refusal) = crate::check::check_evidence(&self.config.chain, &claim, &evidence) {
                self.refuse_key(me, refusal);
                continue;
            }
            let echo = Echo { claim, signer: me, signature: self.config.sign(&claim) };
            if self.setup.echoed.insert((term, me), echo).is_none() {
                self.remember(Fact::Echoed(echo));
            }
            self.step.send_once_stored(to, Message::Key { echo, evidence });
            self.count_echo(echo);
        }
    }

    fn refuse_key(&mut self, owner: MemberId, refusal: String) {
        if self.setup.refusals[owner.index()].is_none() {
            self.step.notice(format!("member {owner}'s enclave is refused: {refusal}"));
        }
        self.setup.refusals[owner.index()] = Some(refusal);
    }

    fn is_setup_open(&self, term: Term) -> bool {
        (self.terms.entered..=self.terms.entered + 1).contains(&term)
    }

    pub(super) fn on_key(&mut self, owners: Echo, refusal: Option<String>) {
        let KeyClaim { member: owner, term, .. } = owners.claim;
        if self.setup.key(term, owner).is_some() {
            return self.on_key_request(owner, owner, term);
        }
        if !self.is_setup_open(term) {
            return;
        }
        if let Some(refusal) = refusal {
            return self.refuse_key(owner, refusal);
        }
        self.setup.refusals[owner.index()] = None;
        self.count_echo(owners);
        if self.amnesia.is_active || term < self.setup.echoes_from {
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
        let (me, term) = (self.config.me, echo.claim.term);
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
