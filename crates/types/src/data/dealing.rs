use alloc::vec::Vec;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::envelope::SealingKey;
use crate::keys::{ExchangeKey, Statement};
use crate::limits::MAX_ERAS;
use crate::{Committee, Digest};

/// Of a part, for each unit of weight.
pub const UNIT_BYTES: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Dealing {
    pub key: SealingKey,
    /// What the parts are masked with: its enclave's under rules 1, and later one that the key's secret gives.
    pub dealer: ExchangeKey,
    /// By member. If earlier eras had keys, one more holds their secrets, masked with this key's.
    pub parts: Vec<DealtPart>,
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct DealtPart {
    /// For its host.
    pub masked: Vec<u8>,
    /// Lets an enclave tell a false part.
    pub digest: Digest,
}

impl Statement for Dealing {
    const TAG: &'static str = "rorqual v1 dealing";
}

impl Dealing {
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

    pub fn earlier_keys(&self, committee: &Committee) -> &[u8] {
        self.parts.get(committee.size()).map_or(&[], |part| &part.masked)
    }
}

pub fn part_digest(part: &[u8]) -> Digest {
    Digest(blake3::derive_key("rorqual v1 part digest", part))
}
