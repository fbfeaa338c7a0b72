//! Ends an era offline, at its last certified commit, where the members can order no change.

use rorqual_types::change::ChangeError;
use rorqual_types::commit::{Certificate, Tip};
use rorqual_types::era::{Closing, EraKey, Succession};
use rorqual_types::{Chain, Genesis, MemberSet, Setting};

use crate::{Archive, Ledger};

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
    #[error("the members have already agreed on a recovery; start them all again, and they finish it")]
    Recovering,
    #[error(transparent)]
    Parameters(#[from] ChangeError),
}

/// What a member that has just been recovered knows of the log.
pub(crate) struct StoredLog<'a> {
    pub chain: &'a Chain,
    pub archive: &'a dyn Archive,
    pub commits: u64,
    pub opened_commits: u64,
    pub certificate: Option<&'a Certificate<Tip>>,
    /// The sealing key in its certified checkpoint. Clients may have sealed to that.
    pub certified_key: Option<EraKey>,
    /// The sealing key that its stored vertices make active.
    pub ordered_key: Option<EraKey>,
}

/// Returns the first commit from `from` on, in a log of that many `commits`, in which an envelope has been opened.
pub(crate) fn first_plaintext_from(archive: &dyn Archive, from: u64, commits: u64) -> Option<u64> {
    let has_plaintext = |it: &u64| archive.opening(*it).is_some_and(|it| it.plaintexts.iter().any(|it| it.is_some()));
    (from.max(archive.first_commit())..commits).find(has_plaintext)
}

impl StoredLog<'_> {
    fn key(&self) -> Option<&EraKey> {
        self.certified_key.as_ref().or(self.ordered_key.as_ref())
    }

    /// Returns a resumption without signatures. With `drops_key`, every envelope that is not opened becomes void.
    pub fn propose(&self, mut parameters: Genesis, drops_key: bool) -> Result<Succession, ResumptionError> {
        let certificate = self.certificate.filter(|it| it.statement.commits >= self.chain.first_commit());
        let found = certificate.and_then(|it| Some((self.archive.header(it.statement.commits.checked_sub(1)?)?, it)));
        let (last, certificate) = found.ok_or(ResumptionError::NothingCertified)?;
        let window_commit = Ledger::read(self.chain, self.archive, Some(last)).window_commit();
        if drops_key {
            parameters.set(Setting::VoidFrom(self.opened_commits.min(certificate.statement.commits)));
        }
        let closing = Closing { parameters, window_commit, key: self.key().cloned() };
        closing.check(self.chain)?;
        Ok(Succession { closing, last, certificate: certificate.clone(), resumed_by: Vec::new() })
    }

    /// Checks that a resumption loses nothing that this member has certified or shown. What it cannot confirm, it takes
    /// only from `earlier` signers among whom one is correct.
    pub fn check(&self, proposed: &Succession, earlier: MemberSet) -> Result<(), ResumptionError> {
        let Succession { closing, last, certificate, .. } = proposed;
        closing.check(self.chain)?;
        if proposed.is_recovery() {
            return Err(ChangeError::Malformed.into());
        }
        if !proposed.ends_certified(self.chain) {
            return Err(ResumptionError::NotCertified);
        }
        if let Some(own) = self.certificate.filter(|own| own.statement.commits > certificate.statement.commits) {
            return Err(ResumptionError::Behind(own.statement.commits));
        }
        if let Some(void_from) = closing.parameters.void_from() {
            if void_from > certificate.statement.commits {
                return Err(ChangeError::DropsKey.into());
            }
            if let Some(commit) = first_plaintext_from(self.archive, void_from, self.commits) {
                return Err(ResumptionError::Opened(commit));
            }
        }
        let is_same_key = self.key() == closing.key.as_ref();
        let is_in_log = |key: &EraKey| last.index >= self.chain.first_commit() && key.active_after < last.position;
        if !is_same_key && (self.certified_key.is_some() || self.key().is_some_and(is_in_log)) {
            return Err(ResumptionError::OtherKey);
        }
        let is_confirmed = (closing.key.is_none() || is_same_key)
            && self.archive.header(last.index) == Some(*last)
            // Once the key is dropped, only f+1 members that have opened a commit can show it to the rest.
            && closing.parameters.void_from().is_none_or(|void_from| void_from <= self.opened_commits)
            && Ledger::read(self.chain, self.archive, Some(*last)).window_commit() == closing.window_commit;
        if is_confirmed || self.chain.committee().has_correct(earlier) {
            Ok(())
        } else {
            Err(ResumptionError::Unconfirmed)
        }
    }
}
