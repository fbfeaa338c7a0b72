//! A stand-in for signatures that makes the swarm fast. Anyone could forge it, and no adversary here does.

use rorqual_types::Digest;
use rorqual_types::crypto::{ExchangeKey, Identity, PublicKey, Scheme, Signature, Signer};
use zeroize::Zeroizing;

#[derive(Debug)]
pub(crate) struct Cheap;

struct CheapSigner([u8; 32]);

impl Scheme for Cheap {
    fn signer(&self, seed: &[u8; 32]) -> Box<dyn Signer> {
        Box::new(CheapSigner(*seed))
    }

    fn verify(&self, key: &PublicKey, message: &Digest, signature: &Signature) -> bool {
        CheapSigner(key.0).sign(message) == *signature
    }
}

impl Signer for CheapSigner {
    fn identity(&self) -> Identity {
        Identity { signing: PublicKey(self.0), exchange: ExchangeKey(self.0) }
    }

    fn sign(&self, message: &Digest) -> Signature {
        Signature(std::array::from_fn(|index| if index < 32 { self.0[index] } else { message.0[index - 32] }))
    }

    fn agree(&self, other: &ExchangeKey) -> Zeroizing<[u8; 32]> {
        Zeroizing::new(std::array::from_fn(|index| self.0[index] ^ other.0[index]))
    }
}
