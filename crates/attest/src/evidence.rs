//! What a member sends with its key: the hardware's report, and all that it takes to check that offline.

use borsh::{BorshDeserialize, BorshSerialize};
use rorqual_types::codec;
use rorqual_types::limits::MAX_EVIDENCE_BYTES;

use crate::snp::AmdCollateral;
use crate::{Check, Refusal};

const VERSION: u8 = 1;

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Evidence {
    pub report: Vec<u8>,
    pub collateral: Collateral,
}

/// Holds the vendor's certificates, lists and documents that a report is checked against.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Collateral {
    /// A Nitro document holds its own chain.
    #[default]
    None,
    /// Holds the JSON of dcap-qvl's `QuoteCollateralV3`.
    Intel(String),
    Amd(AmdCollateral),
}

impl Evidence {
    pub fn encode(&self) -> Vec<u8> {
        codec::to_vec(&(VERSION, self))
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, Refusal> {
        Check::Format.require(bytes.len() <= MAX_EVIDENCE_BYTES, "the evidence has over 512 KiB")?;
        let Some((&VERSION, rest)) = bytes.split_first() else {
            return Err(Check::Format.fails("the evidence is of another version"));
        };
        borsh::from_slice(rest).map_err(|_| Check::Format.fails("the evidence is malformed"))
    }
}
