use alloc::vec::Vec;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::Digest;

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
