//! Ending an era offline, at its last certified commit, where the members can order no change.
//!
//! Both steps take a member that has just been recovered, and that does not run afterwards.

use rorqual_types::Genesis;
use rorqual_types::change::ChangeError;
use rorqual_types::commit::CommitHeader;
use rorqual_types::crypto::Signature;
use rorqual_types::era::{Closing, EraKey, Succession};

use super::Member;
use crate::ledger::Ledger;
use crate::order::Sealing;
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
    #[error(transparent)]
    Terms(#[from] ChangeError),
}

impl Member {
    /// It has no signatures yet.
    pub fn propose_resumption(mut self, archive: &dyn Archive, terms: Genesis) -> Result<Succession, ResumptionError> {
        let certificate = self.finality.certificate.as_deref().cloned();
        let certificate = certificate.filter(|it| it.statement.commits >= self.config.chain.first_commit());
        let found = certificate.and_then(|it| Some((archive.header(it.statement.commits.checked_sub(1)?)?, it)));
        let (last, certificate) = found.ok_or(ResumptionError::NothingCertified)?;
        let window_commit = Ledger::read(&self.config.chain, archive, Some(last)).window_commit();
        let closing = Closing { terms, window_commit, key: self.key_through(&last) };
        closing.check(&self.config.chain)?;
        Ok(Succession { closing, last, certificate, resumed_by: Vec::new() })
    }

    /// The write halts this member, so that it certifies nothing later. Sync it before the signature leaves.
    pub fn sign_resumption(mut self, proposed: &Succession) -> Result<(Write, Signature), ResumptionError> {
        proposed.closing.check(&self.config.chain)?;
        if !proposed.ends_certified(&self.config.chain) {
            return Err(ResumptionError::NotCertified);
        }
        if self.finality.certified_commits() > proposed.certificate.statement.commits {
            return Err(ResumptionError::Behind(self.finality.certified_commits()));
        }
        if self.key_through(&proposed.last).is_some_and(|key| proposed.closing.key != Some(key)) {
            return Err(ResumptionError::OtherKey);
        }
        self.halt(Halt::Superseded);
        Ok((self.step.write, self.config.sign(&proposed.resumption())))
    }

    /// The stored order can trail the stored log, so it is run up to that commit first.
    fn key_through(&mut self, last: &CommitHeader) -> Option<EraKey> {
        while last.index >= self.config.chain.first_commit()
            && self.orderer.output() < last.position
            && self.orderer.next(&self.config.chain, &mut self.dag).is_some()
        {}
        let certified = self.checkpoints.certified.as_ref();
        let certified = certified.and_then(|it| it.checkpoint.order.progress.interval.sealing.as_ref());
        certified.and_then(Sealing::era_key).or_else(|| self.orderer.sealing()?.era_key())
    }
}
