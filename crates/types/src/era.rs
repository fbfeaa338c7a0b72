//! How one committee hands the log to the next. `docs/changes.md` gives the argument.

use alloc::vec::Vec;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::change::{ChangeError, check_key_holders, check_terms};
use crate::commit::{Certificate, CommitHeader, Tip};
use crate::crypto::{Signature, Statement};
use crate::dealing::Dealing;
use crate::{Chain, Digest, Genesis, MemberId, Position};

/// The time between two changes of members. The first is 0.
pub type Era = u32;

/// Ties an era's genesis, and so every signature and attestation under it, to all that came before.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct Ancestry {
    pub earlier: Vec<EarlierEra>,
    /// The digest of the latest dealing of a sealing key.
    pub inherited: Option<Digest>,
    /// Covers the log up to this era, and how the last one closed.
    pub beginning: Digest,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct EarlierEra {
    pub hash: Digest,
    /// It is false again once a resumption has dropped that key.
    pub has_key: bool,
}

/// All that the next era needs of this one, beside the log.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Closing {
    /// The next members and settings. The nonce is the hash of the era that closes.
    pub terms: Genesis,
    /// The duplicate window reaches into no commit before this one.
    pub window_commit: u64,
    pub key: Option<EraKey>,
}

/// A sealing key that became active in the era that closes.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct EraKey {
    pub dealing: Dealing,
    pub active_after: Position,
}

impl Closing {
    pub fn check(&self, chain: &Chain) -> Result<(), ChangeError> {
        check_terms(chain, &self.terms)?;
        check_key_holders(chain, &self.terms, self.key.is_some())
    }

    /// An era's last commit has it as its `next_committee`.
    pub fn digest(&self) -> Digest {
        Digest::of("rorqual v1 closing", self)
    }
}

/// "This era ends with this certified commit." Operators sign it where the members can order nothing more.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Resumption {
    pub closing: Digest,
    pub tip: Tip,
}

impl Statement for Resumption {
    const TAG: &'static str = "rorqual v1 resumption";
}

/// Proof that an era has ended, and of what follows it.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Succession {
    pub closing: Closing,
    pub last: CommitHeader,
    pub certificate: Certificate<Tip>,
    /// On its [`Resumption`]. Empty if the change was ordered, in the last commit.
    pub resumed_by: Vec<(MemberId, Signature)>,
}

impl Succession {
    pub fn resumption(&self) -> Resumption {
        Resumption { closing: self.closing.digest(), tip: self.last.tip() }
    }

    pub fn is_resumed(&self) -> bool {
        !self.resumed_by.is_empty()
    }

    /// Whether it names a certified commit with which this era can end.
    pub fn ends_certified(&self, chain: &Chain) -> bool {
        let tip = self.last.tip();
        self.certificate.statement == tip && tip.commits >= chain.first_commit() && self.certificate.certifies(chain)
    }

    pub(crate) fn verify(&self, chain: &Chain) -> Result<(), ChangeError> {
        self.closing.check(chain)?;
        if self.closing.terms.void_from().is_some_and(|from| !self.is_resumed() || from > self.last.tip().commits) {
            return Err(ChangeError::DropsKey);
        }
        let is_agreed = if self.is_resumed() {
            Certificate { statement: self.resumption(), signatures: self.resumed_by.clone() }.verify(chain)
        } else {
            self.last.index >= chain.first_commit() && self.last.next_committee == self.closing.digest()
        };
        (is_agreed && self.ends_certified(chain)).then_some(()).ok_or(ChangeError::NoQuorum)
    }
}
