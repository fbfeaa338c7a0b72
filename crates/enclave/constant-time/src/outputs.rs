//! All that the check declassifies: public keys, signatures and verdicts. The leaks are planted here too.

use std::hint::black_box;

use rorqual_enclave::Hardware;
use rorqual_types::Digest;
use rorqual_types::boundary::Platform;
use rorqual_types::crypto::{Curve25519, ExchangeKey, Identity, PublicKey, Scheme, Signature, Signer};
use zeroize::Zeroizing;

use crate::memcheck::declassify;

/// Wraps the real scheme, with or without a planted leak of each agreed secret.
#[derive(Clone, Copy, Debug)]
pub enum Watched {
    AsShipped,
    PlantedBranch,
    PlantedIndex,
}

struct WatchedSigner {
    real: Box<dyn Signer>,
    scheme: Watched,
}

impl Scheme for Watched {
    fn signer(&self, seed: &[u8; 32]) -> Box<dyn Signer> {
        Box::new(WatchedSigner { real: Curve25519.signer(seed), scheme: *self })
    }

    fn verify(&self, key: &PublicKey, message: &Digest, signature: &Signature) -> bool {
        Curve25519.verify(key, message, signature)
    }
}

impl Signer for WatchedSigner {
    fn identity(&self) -> Identity {
        let Identity { signing, exchange } = self.real.identity();
        Identity { signing: declassify(signing), exchange: declassify(exchange) }
    }

    fn sign(&self, message: &Digest) -> Signature {
        declassify(self.real.sign(message))
    }

    fn agree(&self, other: &ExchangeKey) -> Option<Zeroizing<[u8; 32]>> {
        let secret = self.real.agree(other)?;
        match self.scheme {
            Watched::AsShipped => {}
            Watched::PlantedBranch => planted_branch(secret[0]),
            Watched::PlantedIndex => planted_index(secret[0]),
        }
        Some(secret)
    }
}

#[inline(never)]
fn planted_branch(secret: u8) {
    if secret & 1 == 1 {
        black_box("odd");
    }
}

#[inline(never)]
fn planted_index(secret: u8) {
    black_box(black_box(&[0u8; 256])[usize::from(secret)]);
}

pub struct WatchedHardware;

impl Hardware for WatchedHardware {
    fn platform(&self) -> Platform {
        Platform::Software
    }

    fn elapsed_us(&self) -> u64 {
        0
    }

    fn evidence(&self, binding: &Digest) -> Option<Vec<u8>> {
        Some(binding.0.to_vec())
    }

    fn declassify(&self, verdict: bool) -> bool {
        declassify(verdict)
    }
}
