//! The records with which one era ends and the next begins.

use alloc::vec::Vec;

use borsh::{BorshDeserialize, BorshSerialize};

use super::commit::{Certificate, CommitHeader, Tip};
use super::dealing::Dealing;
use crate::keys::{Signature, Statement};
use crate::{Digest, Genesis, MemberId, Position};

/// Holds all that the next era needs of the one that closes, beside the log.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Closing {
    /// Gives the next era's parameters. The nonce is the hash of the era that closes.
    pub parameters: Genesis,
    /// The duplicate window reaches into no commit before this one.
    pub window_commit: u64,
    pub key: Option<EraKey>,
}

/// Describes a sealing key that became active in the era that closes.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct EraKey {
    pub dealing: Dealing,
    /// The key is active for the commits after this position.
    pub active_after: Position,
}

impl Closing {
    /// Returns the digest that an era's last commit has as its `next_committee`, if the change was ordered.
    pub fn digest(&self) -> Digest {
        Digest::of("rorqual v1 closing", self)
    }
}

/// States that an era ends with this certified commit. Operators sign it when the members can order nothing more.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Resumption {
    /// This is the digest of the era's [`Closing`].
    pub closing: Digest,
    pub tip: Tip,
}

impl Statement for Resumption {
    const TAG: &'static str = "rorqual v1 resumption";
}

/// Proves that an era has ended, and what follows it.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Succession {
    pub closing: Closing,
    /// This is the header of the last commit before the next era.
    pub last: CommitHeader,
    /// Certifies the log that ends with `last`.
    pub certificate: Certificate<Tip>,
    /// Holds the signatures on its [`Resumption`]. It is empty if the change was ordered, in the last commit.
    pub resumed_by: Vec<(MemberId, Signature)>,
}

impl Succession {
    /// Returns the statement that operators sign to end the era this way.
    pub fn resumption(&self) -> Resumption {
        Resumption { closing: self.closing.digest(), tip: self.last.tip() }
    }

    pub fn is_resumed(&self) -> bool {
        !self.resumed_by.is_empty()
    }
}
