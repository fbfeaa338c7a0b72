use core::fmt;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::codec;

/// Holds a 256-bit hash: SHA-256 for a transaction's id, and BLAKE3 for all else.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize)]
pub struct Digest(pub [u8; 32]);

impl Digest {
    /// Hashes `value` under a tag, so that values of different kinds never share a digest.
    pub fn of(tag: &str, value: &impl BorshSerialize) -> Self {
        Self(blake3::hash(&codec::to_vec(&(tag, value))).into())
    }

    pub fn from_hex(text: &str) -> Option<Self> {
        let mut bytes = [0; 32];
        hex::decode_to_slice(text, &mut bytes).ok()?;
        Some(Self(bytes))
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(&self.0[..4]))
    }
}
