//! Certified finality: n−f hosts' signatures on the log's tip.

use std::collections::BTreeMap;
use std::sync::Arc;

use rorqual_types::commit::{Certificate, Tip};
use rorqual_types::crypto::Signature;
use rorqual_types::{Digest, MemberId, MemberSet};

use super::Member;
use crate::ledger::RECENT_COMMITS;
use crate::{Action, Halt, Message, Record};

#[derive(Default)]
pub(super) struct Finality {
    pub certificate: Option<Arc<Certificate<Tip>>>,
    /// By the length of the log that they sign, one from each member.
    signatures: BTreeMap<u64, BTreeMap<MemberId, (Digest, Signature)>>,
    /// How many commits there were, and how many certified, opened and proved, when the driver was last told.
    announced: Option<[u64; 4]>,
}

impl Finality {
    pub fn len(&self) -> usize {
        self.signatures.len()
    }

    pub fn certified_commits(&self) -> u64 {
        self.certificate.as_ref().map_or(0, |certificate| certificate.statement.commits)
    }
}

impl Member {
    pub(super) fn sign_tip(&mut self) {
        self.tip_signature().into_iter().for_each(|signature| self.piggyback.add_tip_signature(signature));
    }

    pub(super) fn repeat_tip_signature(&mut self, to: MemberSet) {
        self.tip_signature().into_iter().for_each(|signature| self.step.send_once_stored(to, signature));
    }

    /// It may be sent only once the tip is stored.
    fn tip_signature(&mut self) -> Option<Message> {
        let tip = self.ledger.tip();
        if !self.is_near(&tip) || self.catch_up.is_fetching() {
            return None;
        }
        let signature = self.config.sign(&tip);
        self.on_tip_signature(self.config.me, tip, signature);
        Some(Message::TipSignature(tip, signature))
    }

    fn is_near(&self, tip: &Tip) -> bool {
        tip.commits > self.finality.certified_commits().max(self.config.chain.first_commit())
            && tip.commits.abs_diff(self.ledger.tip().commits) < RECENT_COMMITS
    }

    pub(super) fn on_tip_signature(&mut self, from: MemberId, tip: Tip, signature: Signature) {
        if self.is_near(&tip) {
            self.finality.signatures.entry(tip.commits).or_default().entry(from).or_insert((tip.digest, signature));
            self.look_for_certificate(tip);
        }
    }

    pub(super) fn on_tip_certificate(&mut self, certificate: &Certificate<Tip>) {
        let tip = certificate.statement;
        if self.is_near(&tip) {
            let signatures =
                certificate.signatures.iter().map(|&(signer, signature)| (signer, (tip.digest, signature)));
            self.finality.signatures.entry(tip.commits).or_default().extend(signatures);
            self.look_for_certificate(tip);
        }
    }

    fn look_for_certificate(&mut self, tip: Tip) {
        let (Some(own), Some(signatures)) =
            (self.ledger.digest_at(tip.commits), self.finality.signatures.get(&tip.commits))
        else {
            return;
        };
        // A quorum for any digest counts, since one for another than this member's means that it has forked.
        let on = |digest: Digest| signatures.iter().filter(move |(_, (signed, _))| *signed == digest);
        let is_quorum =
            |digest: &Digest| self.config.committee().is_quorum(on(*digest).map(|(signer, _)| *signer).collect());
        if is_quorum(&own) {
            let signatures = on(own).map(|(signer, (_, signature))| (*signer, *signature)).collect();
            self.certify(Arc::new(Certificate { statement: Tip { digest: own, ..tip }, signatures }));
        } else if signatures.values().any(|(digest, _)| *digest != own && is_quorum(digest)) {
            self.halt(Halt::Diverged { commits: self.ledger.tip().commits });
        }
    }

    /// For a certificate of a commit in this member's log.
    pub(super) fn certify(&mut self, certificate: Arc<Certificate<Tip>>) {
        if certificate.statement.commits > self.finality.certified_commits() {
            self.step.store(Record::Certificate(Arc::clone(&certificate)));
            self.finality.certificate = Some(certificate);
        }
    }

    pub(super) fn offer_certificate(&mut self, peer: MemberId, its_certified_commits: u64) {
        if let Some(certificate) = &self.finality.certificate
            && certificate.statement.commits > its_certified_commits
        {
            self.step.send_once_stored(MemberSet::only(peer), Message::TipCertificate(Arc::clone(certificate)));
        }
    }

    pub(super) fn poll_finality(&mut self) {
        let commits = self.ledger.tip().commits;
        let certified = self.finality.certified_commits();
        let opened = self.opened_commits();
        let proved = self.proved_commits();
        let counts = [commits, certified, opened, proved];
        if self.finality.announced.replace(counts) != Some(counts) {
            self.step.once_stored(Action::Log { commits: opened, certified: certified.min(opened), proved });
            let useless = certified.max(commits.saturating_sub(RECENT_COMMITS));
            while let Some(entry) = self.finality.signatures.first_entry().filter(|entry| *entry.key() <= useless) {
                entry.remove();
            }
        }
    }
}
