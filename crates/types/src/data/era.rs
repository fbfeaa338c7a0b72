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

/// States that an era ends with this certified commit. It is signed when the members can order nothing more:
/// by them in a recovery, or else by their operators.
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
    /// This is the header of the last commit before the next era, or [`no_commit`] if the log is still empty.
    pub last: CommitHeader,
    /// Certifies the log that ends with `last`. An empty log's has no signatures.
    pub certificate: Certificate<Tip>,
    /// Holds the signatures on its [`Resumption`]. It is empty if the change was ordered, in the last commit.
    pub resumed_by: Vec<(MemberId, Signature)>,
}

/// Returns what stands for the last commit of an empty log, in the network whose first genesis has this hash. No log
/// can hold it, since no certificate names its own tip.
pub fn no_commit(root: Digest) -> CommitHeader {
    CommitHeader {
        index: u64::MAX,
        previous: root,
        position: Position::default(),
        vertices_through: 0,
        timestamp_ms: 0,
        transactions_before: 0,
        transaction_count: 0,
        ids_root: Digest::default(),
        next_committee: Digest::default(),
    }
}

impl Succession {
    /// Returns the last commit before the next era, unless the log is still empty.
    pub fn last_commit(&self) -> Option<CommitHeader> {
        Some(self.last).filter(|last| *last != no_commit(last.previous))
    }

    /// Returns the end of the log at which the next era begins.
    pub fn tip(&self) -> Tip {
        self.last_commit().map_or(Tip { commits: 0, digest: self.last.previous }, |last| last.tip())
    }

    /// Returns the statement that operators sign to end the era this way.
    pub fn resumption(&self) -> Resumption {
        Resumption { closing: self.closing.digest(), tip: self.tip() }
    }

    pub fn is_resumed(&self) -> bool {
        !self.resumed_by.is_empty()
    }

    /// Tells whether the members have resumed by themselves, after a broken enclave.
    pub fn is_recovery(&self) -> bool {
        self.closing.parameters.recovery().is_some()
    }
}
