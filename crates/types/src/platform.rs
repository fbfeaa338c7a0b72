//! The kinds of machine on which an enclave runs.

use borsh::{BorshDeserialize, BorshSerialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub enum Platform {
    /// No TEE hardware is behind it. A software enclave does not protect against a malicious operator.
    Software,
    Sgx,
    Tdx,
    Snp,
    Nitro,
}

impl Platform {
    pub const ALL: [Self; 5] = [Self::Software, Self::Sgx, Self::Tdx, Self::Snp, Self::Nitro];

    pub const fn name(self) -> &'static str {
        match self {
            Self::Software => "software",
            Self::Sgx => "sgx",
            Self::Tdx => "tdx",
            Self::Snp => "snp",
            Self::Nitro => "nitro",
        }
    }
}
