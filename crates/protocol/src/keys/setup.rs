//! The paper's setup, once a term. A member sends its Key with evidence, each host checks that and sends an Echo, and
//! n−f Echoes certify the key.

use std::sync::Arc;

use rorqual_types::boundary::KeyClaim;
use rorqual_types::commit::Certificate;
use rorqual_types::{MemberId, MemberSet, Term};

use super::Keys;
use crate::Message;
use crate::context::Context;
use crate::evidence::{self, Verdict};
use crate::finality::Finality;
use crate::message::Echo;
use crate::record::Fact;
use crate::switch::switched_off;
use crate::task::Work;

fn own_echo(cx: &Context, claim: KeyClaim) -> Echo {
    Echo { claim, signer: cx.me(), signature: cx.config().sign(&claim) }
}

impl Keys {
    /// Returns the terms for which this member should get a key: this one, and the next once it is wished for. So the
    /// next setup runs while this term still works.
    fn terms_needing_key(&self, cx: &Context) -> Vec<Term> {
        let last = self.wish_of(cx.me()).clamp(self.term(), self.term() + 1);
        let needs_key = |term: &Term| {
            !self.record.has_lost_data() && self.mode(cx, *term, cx.me()).is_none() && !self.is_key_taken(cx, *term)
        };
        (self.term()..=last).filter(needs_key).collect()
    }

    fn is_setup_running(&self, term: Term) -> bool {
        (self.term()..=self.term() + 1).contains(&term)
    }

    /// Begins this member's setup for each term in which it needs a key.
    pub fn poll_setup(&mut self, cx: &mut Context, finality: &Finality) {
        let terms = self.terms_needing_key(cx);
        for &term in &terms {
            if !cx.has_enclave() && !self.echoed.contains_key(&(term, cx.me())) {
                self.announce(cx, finality, cx.others());
            }
        }
        if let Some(enclave) = &mut self.enclave {
            enclave.ask_for_evidence(cx, &terms);
        }
    }

    pub fn on_evidence(&mut self, cx: &mut Context, finality: &Finality, term: Term, evidence: Vec<u8>) {
        if self.enclave.as_mut().is_some_and(|enclave| enclave.keep_evidence(term, evidence)) {
            self.announce(cx, finality, cx.others());
        }
    }

    /// Sends this member's Key. That is repeated until the key is certified, since a peer that was terms behind has
    /// ignored it.
    pub fn announce(&mut self, cx: &mut Context, finality: &Finality, to: MemberSet) {
        for term in self.terms_needing_key(cx) {
            let evidence = self.enclave().and_then(|enclave| enclave.evidence(term)).cloned();
            let evidence = if cx.has_enclave() { evidence } else { Some(Vec::new()) };
            let Some((claim, evidence)) = self.own_claim(cx, term).zip(evidence) else { continue };
            let echo = own_echo(cx, claim);
            if self.echoed.insert((term, cx.me()), echo).is_none() {
                cx.remember(Fact::Echoed(echo));
            }
            // It goes out even if this member refuses it, so that the others can say why it has no key.
            cx.send_once_stored(to, Message::Key { echo, evidence: evidence.clone() });
            self.on_key(cx, finality, echo, evidence, None);
        }
    }

    /// Checks a Key, and counts it as its owner's Echo. Returns whether it is accepted, and should go to
    /// [`Self::echo`].
    pub fn on_key(
        &mut self,
        cx: &mut Context,
        finality: &Finality,
        owners: Echo,
        evidence: Vec<u8>,
        verdict: Option<Verdict>,
    ) -> bool {
        let KeyClaim { member: owner, term, .. } = owners.claim;
        if self.key(term, owner).is_some() && owner != cx.me() {
            self.on_key_request(cx, owner, owner, term);
            return false;
        }
        let is_accepted = self.is_setup_running(term) && self.accepts(cx, owners, evidence, verdict);
        if is_accepted {
            self.count_echo(cx, finality, owners);
        }
        is_accepted
    }

    /// Tells whether the genesis accepts a key. If a task must judge that, the Key comes again with the verdict.
    fn accepts(&mut self, cx: &mut Context, echo: Echo, evidence: Vec<u8>, verdict: Option<Verdict>) -> bool {
        let owner = echo.claim.member;
        let peer = Some(owner).filter(|owner| *owner != cx.me());
        let is_echoed = self.echoed.get(&(echo.claim.term, owner)).is_some_and(|known| known.claim == echo.claim);
        let is_barred = echo.claim.identity().is_some() && !cx.chain().allows_enclave(owner);
        let verdict = match verdict {
            _ if is_barred && !switched_off!(cx.switch(), RefuseConvicted) => {
                Err("it has broken an enclave, and may use none until a change of members allows it".into())
            }
            Some(verdict) => verdict,
            None if is_echoed && peer.is_some() => Ok(()),
            None if evidence::is_expensive(&echo.claim) => {
                cx.run(Work::Judge { owner: peer, echo: echo.into(), evidence, unix_ms: cx.unix_ms() });
                return false;
            }
            None => evidence::judge(cx.chain(), &echo.claim, &evidence, cx.unix_ms()),
        };
        let refusal = &mut self.refusals[owner.index()];
        if let (None, Err(why)) = (&refusal, &verdict) {
            cx.notice(format!("member {owner}'s enclave is refused: {why}"));
        }
        *refusal = verdict.err();
        refusal.is_none()
    }

    /// Echoes a peer's accepted key, unless this member has or may have echoed another for that peer and term.
    pub fn echo(&mut self, cx: &mut Context, finality: &Finality, owners: Echo) {
        let KeyClaim { member: owner, term, .. } = owners.claim;
        if owner == cx.me() || self.record.has_lost_data() || term < self.echoes_from {
            return;
        }
        let to = match self.echoed.get(&(term, owner)) {
            // Its own signature tells an owner that has lost its records why it gets no Echo.
            Some(earlier) if earlier.claim != owners.claim => return cx.reply(owner, Message::Echo(*earlier)),
            Some(_) => MemberSet::only(owner),
            None => {
                self.echoed.insert((term, owner), owners);
                cx.remember(Fact::Echoed(owners));
                cx.others()
            }
        };
        let echo = own_echo(cx, owners.claim);
        cx.send_once_stored(to, Message::Echo(echo));
        self.count_echo(cx, finality, echo);
    }

    /// Sends this member's Echoes on a new link, since a peer's Key can arrive before the link to that peer is up.
    pub fn repeat_echoes(&self, cx: &mut Context, peer: MemberId) {
        for (&(term, owner), owners) in &self.echoed {
            if owner != cx.me() && (owner == peer || self.key(term, owner).is_none()) {
                cx.reply_once_stored(peer, Message::Echo(own_echo(cx, owners.claim)));
            }
        }
    }

    pub fn on_echo(&mut self, cx: &mut Context, finality: &Finality, echo: Echo) {
        let term = echo.claim.term;
        if !self.is_setup_running(term) {
            return;
        }
        // A peer has sent back this member's own Echo of an earlier key, so the present key is too late for this term.
        let is_own = echo.signer == cx.me() && echo.claim.member == cx.me();
        if is_own && self.own_claim(cx, term).is_some_and(|own| own != echo.claim) {
            self.echoed.insert((term, cx.me()), echo);
        }
        self.count_echo(cx, finality, echo);
    }

    fn count_echo(&mut self, cx: &mut Context, finality: &Finality, echo: Echo) {
        if let Some(certificate) = self.certificates.count(cx.committee(), echo) {
            self.on_key_certificate(cx, finality, Arc::new(certificate));
        }
    }

    pub fn on_key_certificate(
        &mut self,
        cx: &mut Context,
        finality: &Finality,
        certificate: Arc<Certificate<KeyClaim>>,
    ) {
        let KeyClaim { member: owner, term, .. } = certificate.statement;
        if term < finality.checkpoints.serve_from().term || self.key(term, owner).is_some() {
            return;
        }
        if term >= self.term() {
            self.refusals[owner.index()] = None;
        }
        self.certificates.insert(Arc::clone(&certificate));
        cx.remember(Fact::KeyCertificate(Arc::clone(&certificate)));
        // It goes ahead of the first vertex, or a peer that lacks an Echo would acknowledge that vertex too late.
        if owner == cx.me() {
            cx.send_once_stored(cx.others(), Message::KeyCertificate(certificate));
        }
    }

    pub fn on_key_request(&self, cx: &mut Context, from: MemberId, member: MemberId, term: Term) {
        if let Some(certificate) = self.certificates.get(term, member) {
            // It may hold this member's own Echo, which must not leave before it is on disk.
            cx.reply_once_stored(from, Message::KeyCertificate(Arc::clone(certificate)));
        }
    }
}
