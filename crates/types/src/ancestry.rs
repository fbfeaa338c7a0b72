//! What the genesis of an era records about the eras before it.

use alloc::vec::Vec;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::Digest;

/// Numbers the time between two changes of members or settings. The first era is 0.
pub type Era = u32;

/// Ties an era's genesis, and so every signature and attestation under it, to all that came before.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct Ancestry {
    /// Lists every earlier era, oldest first, so its length is this era's number.
    pub earlier: Vec<EarlierEra>,
    /// Holds the digest of the latest dealing of a sealing key, unless there was none or it has been dropped.
    pub inherited: Option<Digest>,
    /// Commits to the log up to this era, and to how the last era closed.
    pub beginning: Digest,
}

/// Names one era before the present one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct EarlierEra {
    /// This is the hash of that era's genesis.
    pub hash: Digest,
    /// Says whether a sealing key became active in that era. It is unset once a resumption has dropped that key.
    pub has_key: bool,
}
