use alloc::vec::Vec;

use borsh::{BorshDeserialize, BorshSerialize};

use super::commit::{Certificate, CommitHeader, Tip};
use super::dealing::Dealing;
use crate::keys::{Signature, Statement};
use crate::{Digest, Genesis, MemberId, Position};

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
}
