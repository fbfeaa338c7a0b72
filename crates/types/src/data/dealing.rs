//! The sealing key as an enclave has split it among the hosts, so that it outlives every enclave.
//!
//! The secret is a polynomial's value at 0, and unit of weight `u` holds its value at `u + 1`. Any f+1 units restore
//! it.

use alloc::vec::Vec;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::envelope::SealingKey;
use crate::keys::{ExchangeKey, Statement};
use crate::limits::MAX_ERAS;
use crate::{Committee, Digest};

/// A part has this many bytes for each unit of its holder's weight.
pub const UNIT_BYTES: usize = 32;

/// Holds a sealing key's public half, and each host's masked part of its secret.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Dealing {
    pub key: SealingKey,
    /// The parts are masked with this key. Under rules 1 it is the dealing enclave's, and later it is derived from the
    /// sealing key's secret.
    pub dealer: ExchangeKey,
    /// Has one part for each member, in order. If earlier eras had keys, one more holds their secrets, masked with this
    /// key's.
    pub parts: Vec<DealtPart>,
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct DealtPart {
    /// Holds the part, masked so that only its host can read it.
    pub masked: Vec<u8>,
    /// Lets an enclave recognise an invalid part.
    pub digest: Digest,
}

impl Statement for Dealing {
    const TAG: &'static str = "rorqual v1 dealing";
}

impl Dealing {
    /// Returns whether the number and sizes of the parts suit this committee.
    pub fn fits(&self, committee: &Committee) -> bool {
        (committee.size()..=committee.size() + 1).contains(&self.parts.len())
            && self.earlier_keys(committee).len() <= UNIT_BYTES * MAX_ERAS as usize
            && committee
                .members()
                .zip(&self.parts)
                .all(|(it, part)| part.masked.len() == UNIT_BYTES * committee.units(it).len())
    }

    pub fn digest(&self) -> Digest {
        Digest::of(Self::TAG, self)
    }

    /// Returns the masked secrets of the earlier eras' keys, which are empty if there were none.
    pub fn earlier_keys(&self, committee: &Committee) -> &[u8] {
        self.parts.get(committee.size()).map_or(&[], |part| &part.masked)
    }
}

/// Returns the digest of an unmasked part.
pub fn part_digest(part: &[u8]) -> Digest {
    Digest(blake3::derive_key("rorqual v1 part digest", part))
}
