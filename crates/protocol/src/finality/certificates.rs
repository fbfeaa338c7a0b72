//! Gathers n−f hosts' signatures on the log's tip. They certify that commit and, through the hash chain, all before it.

use std::collections::BTreeMap;
use std::sync::Arc;

use rorqual_types::commit::{Certificate, Tip};
use rorqual_types::crypto::Signature;
use rorqual_types::{Digest, MemberId};

use crate::context::Context;
use crate::ordering::RECENT_COMMITS;
use crate::{Halt, Ledger, Message, Record};

#[derive(Default)]
pub(crate) struct Certificates {
    /// The highest certificate so far. It is always for a commit in this member's log.
    latest: Option<Arc<Certificate<Tip>>>,
    /// Signatures by the length of the log that they sign, with at most one from each member. The lengths lie within
    /// [`RECENT_COMMITS`] of this member's own.
    signatures: BTreeMap<u64, BTreeMap<MemberId, (Digest, Signature)>>,
}

impl Certificates {
    pub fn unproved_items(&self) -> usize {
        self.signatures.len()
    }

    pub fn latest(&self) -> Option<&Certificate<Tip>> {
        self.latest.as_deref()
    }

    pub fn certified_commits(&self) -> u64 {
        self.latest().map_or(0, |certificate| certificate.statement.commits)
    }

    pub fn restore(&mut self, certificate: Arc<Certificate<Tip>>) {
        self.latest = Some(certificate);
    }

    /// Signs the tip unless it is certified, and returns the message for the peers. That may be sent only once the tip
    /// is stored.
    pub fn sign(&mut self, cx: &mut Context, ledger: &Ledger) -> Option<Message> {
        let tip = ledger.tip();
        if !self.is_wanted(cx, ledger, &tip) {
            return None;
        }
        let signature = cx.config().sign(&tip);
        self.on_signature(cx, ledger, cx.me(), tip, signature);
        Some(Message::TipSignature(tip, signature))
    }

    /// Tells whether a tip is of this era, uncertified, and near enough to this member's own.
    fn is_wanted(&self, cx: &Context, ledger: &Ledger, tip: &Tip) -> bool {
        tip.commits > self.certified_commits().max(cx.chain().first_commit())
            && tip.commits.abs_diff(ledger.tip().commits) < RECENT_COMMITS
    }

    pub fn on_signature(&mut self, cx: &mut Context, ledger: &Ledger, from: MemberId, tip: Tip, signature: Signature) {
        if self.is_wanted(cx, ledger, &tip) {
            self.signatures.entry(tip.commits).or_default().entry(from).or_insert((tip.digest, signature));
            self.look_for_quorum(cx, ledger, tip);
        }
    }

    /// Counts a peer's certificate as its signatures, since the log may not have reached that tip yet.
    pub fn on_certificate(&mut self, cx: &mut Context, ledger: &Ledger, certificate: &Certificate<Tip>) {
        let tip = certificate.statement;
        if self.is_wanted(cx, ledger, &tip) {
            let signatures =
                certificate.signatures.iter().map(|&(signer, signature)| (signer, (tip.digest, signature)));
            self.signatures.entry(tip.commits).or_default().extend(signatures);
            self.look_for_quorum(cx, ledger, tip);
        }
    }

    fn look_for_quorum(&mut self, cx: &mut Context, ledger: &Ledger, tip: Tip) {
        let Some(own) = ledger.digest_at(tip.commits) else { return };
        let Some(signatures) = self.signatures.get(&tip.commits) else { return };
        // A quorum for any digest counts, since one for another than this member's means that it has forked.
        let on = |digest: Digest| signatures.iter().filter(move |(_, (signed, _))| *signed == digest);
        let is_quorum = |digest: &Digest| cx.committee().is_quorum(on(*digest).map(|(signer, _)| *signer).collect());
        if is_quorum(&own) {
            let signatures = on(own).map(|(signer, (_, signature))| (*signer, *signature)).collect();
            self.certify(cx, Certificate { statement: Tip { digest: own, ..tip }, signatures });
        } else if signatures.values().any(|(digest, _)| *digest != own && is_quorum(digest)) {
            cx.halt(Halt::Diverged { commits: ledger.tip().commits });
        }
    }

    /// Stores a certificate if it is the highest so far. It must be for a commit in this member's log.
    pub fn certify(&mut self, cx: &mut Context, certificate: Certificate<Tip>) {
        if certificate.statement.commits > self.certified_commits() {
            let certificate = Arc::new(certificate);
            cx.store(Record::Certificate(Arc::clone(&certificate)));
            self.latest = Some(certificate);
        }
    }

    pub(super) fn offer(&self, cx: &mut Context, peer: MemberId, its_certified_commits: u64) {
        if let Some(certificate) = &self.latest
            && certificate.statement.commits > its_certified_commits
        {
            cx.reply_once_stored(peer, Message::TipCertificate(Arc::clone(certificate)));
        }
    }

    /// Drops the signatures on tips that are certified, or that the log has left far behind.
    pub fn collect(&mut self, ledger: &Ledger) {
        let useless = self.certified_commits().max(ledger.tip().commits.saturating_sub(RECENT_COMMITS));
        while let Some(entry) = self.signatures.first_entry().filter(|entry| *entry.key() <= useless) {
            entry.remove();
        }
    }
}
