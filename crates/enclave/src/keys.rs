//! The sealing keys of all eras so far. Each dealing holds the earlier ones, so that a change strands no envelope.

use alloc::vec::Vec;

use rorqual_types::Chain;
use rorqual_types::dealing::{UNIT_BYTES, masked};
use rorqual_types::envelope::UnsealingKey;
use rorqual_types::era::Era;
use rorqual_types::limits::LIVE_SEALING_KEYS;
use zeroize::Zeroizing;

/// Holds the secrets of one era's sealing key and of those before it.
pub(crate) struct Keys {
    /// Lists the eras that had a key, in ascending order.
    eras: Vec<Era>,
    /// Holds [`UNIT_BYTES`] of secret for each of `eras`, in the same order.
    secrets: Zeroizing<Vec<u8>>,
}

fn mask(secret: &[u8; UNIT_BYTES], bytes: &[u8]) -> Zeroizing<Vec<u8>> {
    masked(Zeroizing::new(blake3::Hasher::new_derive_key("rorqual v1 earlier keys")).update(secret), bytes)
}

impl Keys {
    /// Returns all keys up to `era`, from the secret of that era's key and the masked earlier ones in its dealing.
    /// Returns `None` if their number is wrong.
    pub fn unmask(era: &Chain, secret: &[u8; UNIT_BYTES], earlier: &[u8]) -> Option<Self> {
        let with_key = (0..).zip(era.earlier_eras()).filter(|(_, it)| it.has_key).map(|(number, _)| number);
        let keys = Self {
            eras: with_key.chain([era.era()]).collect(),
            secrets: Zeroizing::new([&mask(secret, earlier)[..], secret].concat()),
        };
        (keys.secrets.len() == UNIT_BYTES * keys.eras.len()).then_some(keys)
    }

    /// Masks these keys with the secret of the next key, for that key's dealing.
    pub fn mask(&self, secret: &[u8; UNIT_BYTES]) -> Vec<u8> {
        mask(secret, &self.secrets).to_vec()
    }

    /// Returns the key of era `newest` and those just before it, newest first, or `None` if it lacks that key.
    pub fn live_with(&self, newest: Era) -> Option<Vec<UnsealingKey>> {
        let secrets = &self.secrets.as_chunks().0[..=self.eras.binary_search(&newest).ok()?];
        Some(secrets.iter().rev().take(LIVE_SEALING_KEYS).map(|secret| UnsealingKey::derive(secret).0).collect())
    }
}
