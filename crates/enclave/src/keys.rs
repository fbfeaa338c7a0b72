//! The sealing keys of all eras so far. Each dealing holds the earlier ones, so that a change strands no envelope.

use alloc::vec::Vec;

use rorqual_types::Chain;
use rorqual_types::dealing::{UNIT_BYTES, masked};
use rorqual_types::envelope::OpeningKey;
use rorqual_types::era::Era;
use rorqual_types::limits::LIVE_SEALING_KEYS;
use zeroize::Zeroizing;

pub(crate) struct Keys {
    /// Those that had a key, in ascending order.
    eras: Vec<Era>,
    /// One for each of them.
    secrets: Zeroizing<Vec<u8>>,
}

fn mask(secret: &[u8; UNIT_BYTES], bytes: &[u8]) -> Zeroizing<Vec<u8>> {
    masked(Zeroizing::new(blake3::Hasher::new_derive_key("rorqual v1 earlier keys")).update(secret), bytes)
}

impl Keys {
    /// From the secret of an era's key, and what its dealing holds of the earlier ones.
    pub fn unmask(era: &Chain, secret: &[u8; UNIT_BYTES], earlier: &[u8]) -> Option<Self> {
        let with_key = (0..).zip(era.earlier_eras()).filter(|(_, it)| it.has_key).map(|(number, _)| number);
        let keys = Self {
            eras: with_key.chain([era.era()]).collect(),
            secrets: Zeroizing::new([&mask(secret, earlier)[..], secret].concat()),
        };
        (keys.secrets.len() == UNIT_BYTES * keys.eras.len()).then_some(keys)
    }

    /// For the dealing of the next key, whose secret this is.
    pub fn mask(&self, secret: &[u8; UNIT_BYTES]) -> Vec<u8> {
        mask(secret, &self.secrets).to_vec()
    }

    /// That era's key and those just before it, newest first.
    pub fn live_with(&self, newest: Era) -> Option<Vec<OpeningKey>> {
        let secrets = &self.secrets.as_chunks().0[..=self.eras.binary_search(&newest).ok()?];
        Some(secrets.iter().rev().take(LIVE_SEALING_KEYS).map(|secret| OpeningKey::derive(secret).0).collect())
    }
}
