//! Ending an era offline, at its last certified commit, where the members can order no change.
//!
//! Both steps take a member that has just been recovered, and that does not run afterwards.

use std::sync::Arc;

use rorqual_types::change::ChangeError;
use rorqual_types::crypto::Signature;
use rorqual_types::era::{Closing, EraKey, Succession};
use rorqual_types::{Genesis, MemberSet, Setting};

use super::Member;
use crate::ledger::Ledger;
use crate::{Archive, Halt, Write};

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ResumptionError {
    #[error("this member holds no certified commit of the present era or its start; propose it from another member")]
    NothingCertified,
    #[error("it does not end with a certified commit of this network")]
    NotCertified,
    #[error("this member holds {0} certified commits, which is more; propose it again from this member")]
    Behind(u64),
    #[error("this member knows of another sealing key; propose it again from this member")]
    OtherKey,
    #[error(
        "it would void an envelope that this member has opened, in commit {0}. If f+1 members have, propose it again \
         from one of them; if not, go on without this member"
    )]
    Opened(u64),
    #[error(
        "this member's store cannot confirm it. Sign after members with f+1 of the weight, and give their signatures \
         to --after; if too few can sign, propose it again from another member"
    )]
    Unconfirmed,
    #[error(transparent)]
    Terms(#[from] ChangeError),
}

impl Member {
    /// It has no signatures yet. With `drops_key`, every envelope that this member has not opened becomes void.
    pub fn propose_resumption(
        mut self,
        archive: &dyn Archive,
        mut terms: Genesis,
        drops_key: bool,
    ) -> Result<Succession, ResumptionError> {
        let certificate = self.finality.certificate.as_deref().cloned();
        let certificate = certificate.filter(|it| it.statement.commits >= self.config.chain.first_commit());
        let found = certificate.and_then(|it| Some((archive.header(it.statement.commits.checked_sub(1)?)?, it)));
        let (last, certificate) = found.ok_or(ResumptionError::NothingCertified)?;
        let window_commit = Ledger::read(&self.config.chain, archive, Some(last)).window_commit();
        if drops_key {
            terms.set(Setting::VoidFrom(self.opened_commits().min(certificate.statement.commits)));
        }
        let closing = Closing { terms, window_commit, key: self.stored_key() };
        closing.check(&self.config.chain)?;
        Ok(Succession { closing, last, certificate, resumed_by: Vec::new() })
    }

    /// The write halts this member, so that it certifies nothing later. Sync it before the signature leaves.
    ///
    /// What it cannot confirm, it takes only from `earlier` signers among whom one is correct.
    pub fn sign_resumption(
        mut self,
        archive: &dyn Archive,
        proposed: &Succession,
        earlier: MemberSet,
    ) -> Result<(Write, Signature), ResumptionError> {
        let (chain, Succession { closing, last, .. }) = (Arc::clone(&self.config.chain), proposed);
        closing.check(&chain)?;
        if !proposed.ends_certified(&chain) {
            return Err(ResumptionError::NotCertified);
        }
        if self.finality.certified_commits() > proposed.certificate.statement.commits {
            return Err(ResumptionError::Behind(self.finality.certified_commits()));
        }
        if let Some(void_from) = closing.terms.void_from() {
            if void_from > proposed.certificate.statement.commits {
                return Err(ChangeError::DropsKey.into());
            }
            if let Some(commit) = self.first_plaintext_from(archive, void_from) {
                return Err(ResumptionError::Opened(commit));
            }
        }
        let key = self.stored_key();
        let is_in_log = |key: &EraKey| last.index >= chain.first_commit() && key.active_after < last.position;
        if key != closing.key && (self.certified_key().is_some() || key.as_ref().is_some_and(is_in_log)) {
            return Err(ResumptionError::OtherKey);
        }
        let is_confirmed = (closing.key.is_none() || closing.key == key)
            && archive.header(last.index) == Some(*last)
            // Once the key is dropped, only f+1 members that have opened a commit can show it to the rest.
            && closing.terms.void_from().is_none_or(|void_from| void_from <= self.opened_commits())
            && Ledger::read(&chain, archive, Some(*last)).window_commit() == closing.window_commit;
        if !is_confirmed && !chain.committee().has_correct(earlier) {
            return Err(ResumptionError::Unconfirmed);
        }
        self.halt(Halt::Superseded);
        Ok((self.step.write, self.config.sign(&proposed.resumption())))
    }

    /// The first commit from this one on in which it has opened an envelope.
    pub(super) fn first_plaintext_from(&self, archive: &dyn Archive, commit: u64) -> Option<u64> {
        let has_plaintext =
            |it: &u64| archive.opening(*it).is_some_and(|it| it.plaintexts.iter().any(|it| it.is_some()));
        (commit.max(archive.first_commit())..self.ledger.tip().commits).find(has_plaintext)
    }

    /// Clients may have sealed to it.
    fn certified_key(&self) -> Option<EraKey> {
        self.checkpoints.certified.as_ref()?.checkpoint.order.progress.interval.sealing.as_ref()?.era_key()
    }

    /// The stored order can trail the stored vertices, so it is run to their end first.
    fn stored_key(&mut self) -> Option<EraKey> {
        while self.orderer.next(&self.config.chain, &mut self.dag).is_some() {}
        self.certified_key().or_else(|| self.orderer.sealing()?.era_key())
    }
}
