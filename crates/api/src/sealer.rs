//! Seals transactions to a key that the genesis vouches for.

use anyhow::{Context, Result, anyhow};
use rorqual_types::envelope::{MAX_PLAINTEXT_BYTES, SealingKey};
use rorqual_types::era::Era;
use rorqual_types::{Chain, Digest};
use zeroize::Zeroizing;

use crate::proof::SealingKeyProof;
use crate::remote::parse_answer;

/// Holds a network's sealing key, which has been checked.
#[derive(Clone, Copy)]
pub struct Sealer {
    key: SealingKey,
    genesis: Digest,
    era: Era,
}

impl Sealer {
    pub const PATH: &str = "/v1/sealing-key";

    /// Checks what the route [`PATH`](Self::PATH) answered, and returns a sealer for the key in it.
    pub fn check(answer: &[u8], chain: &Chain) -> Result<Self> {
        let proof: SealingKeyProof = parse_answer(answer)?;
        Ok(Self { key: proof.verify(chain)?, genesis: chain.root(), era: proof.changes.len() as Era })
    }

    /// Returns the era in which the key was dealt.
    pub fn era(&self) -> Era {
        self.era
    }

    /// Returns a new envelope that holds `plaintext`.
    pub fn seal(&self, plaintext: &[u8]) -> Result<Vec<u8>> {
        self.key.seal(&self.genesis, plaintext, &*random()?).with_context(|| {
            format!("a sealed transaction has 1 to {MAX_PLAINTEXT_BYTES} bytes, and this has {}", plaintext.len())
        })
    }
}

/// Returns 32 bytes from the system's source of randomness.
pub fn random() -> Result<Zeroizing<[u8; 32]>> {
    let mut bytes = Zeroizing::new([0; 32]);
    getrandom::fill(bytes.as_mut()).map_err(|error| anyhow!("the system gives no randomness: {error}"))?;
    Ok(bytes)
}
