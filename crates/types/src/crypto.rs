//! Signatures and key agreement, behind a trait so that long simulations can use a cheap stand-in.

use alloc::boxed::Box;
use core::fmt::Debug;

use borsh::{BorshDeserialize, BorshSerialize};
use subtle::ConstantTimeEq;
use zeroize::{Zeroize, Zeroizing};

use crate::Digest;
#[cfg(feature = "host")]
use crate::coin::{Coin, ThresholdBls};
pub use crate::keys::{ExchangeKey, Identity, PublicKey, Signature, Signer, Statement};
#[cfg(feature = "host")]
use crate::vector_commitment::{Pedersen, VectorCommitment};

/// Provides the cryptography that a chain uses.
pub trait Scheme: Debug + Send + Sync {
    /// Derives a signer's keys from `seed`.
    fn signer(&self, seed: &[u8; 32]) -> Box<dyn Signer>;
    fn verify(&self, key: &PublicKey, message: &Digest, signature: &Signature) -> bool;

    #[cfg(feature = "host")]
    fn coin(&self) -> &'static dyn Coin {
        &ThresholdBls
    }

    #[cfg(feature = "host")]
    fn vector_commitment(&self) -> &'static dyn VectorCommitment {
        &Pedersen
    }
}

/// Signs with Ed25519 under the ZIP 215 rules, so that all members accept the same signatures, and agrees on secrets
/// with X25519.
#[derive(Debug)]
pub struct Curve25519;

struct Curve25519Signer {
    signing: ed25519_zebra::SigningKey,
    exchange: x25519_dalek::StaticSecret,
    identity: Identity,
}

impl Scheme for Curve25519 {
    /// The seed is the Ed25519 private key itself, which lets TLS use it too.
    fn signer(&self, seed: &[u8; 32]) -> Box<dyn Signer> {
        let signing = ed25519_zebra::SigningKey::from(*seed);
        let exchange = x25519_dalek::StaticSecret::from(blake3::derive_key("rorqual v1 exchange key", seed));
        let identity = Identity {
            signing: PublicKey(ed25519_zebra::VerificationKeyBytes::from(&signing).into()),
            exchange: ExchangeKey(x25519_dalek::PublicKey::from(&exchange).to_bytes()),
        };
        Box::new(Curve25519Signer { signing, exchange, identity })
    }

    fn verify(&self, key: &PublicKey, message: &Digest, signature: &Signature) -> bool {
        ed25519_zebra::VerificationKey::try_from(key.0)
            .and_then(|key| key.verify(&ed25519_zebra::Signature::from_bytes(&signature.0), &message.0))
            .is_ok()
    }
}

impl Signer for Curve25519Signer {
    fn identity(&self) -> Identity {
        self.identity
    }

    fn sign(&self, message: &Digest) -> Signature {
        Signature(self.signing.sign(&message.0).to_bytes())
    }

    fn agree(&self, other: &ExchangeKey) -> Zeroizing<[u8; 32]> {
        Zeroizing::new(self.exchange.diffie_hellman(&other.0.into()).to_bytes())
    }
}

impl Drop for Curve25519Signer {
    fn drop(&mut self) {
        self.signing.zeroize();
    }
}

/// Proves to an enclave that another member's host has received a vertex.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct AckTag(pub [u8; 16]);

/// Makes and checks the tags between one enclave and the host of one other member. The enclave's own host cannot derive
/// it.
pub struct AckKey(Zeroizing<[u8; 32]>);

impl AckKey {
    /// Derives the key from `secret`, which is what `enclave` and `host` agreed on.
    pub fn derive(secret: &[u8; 32], genesis: &Digest, enclave: &Identity, host: &Identity) -> Self {
        let mut hasher = blake3::Hasher::new_derive_key("rorqual v1 ack key");
        hasher.update(secret).update(&genesis.0).update(&enclave.exchange.0).update(&host.exchange.0);
        Self(Zeroizing::new(hasher.finalize().into()))
    }

    pub fn tag(&self, vertex: &Digest) -> AckTag {
        let mut tag = [0; 16];
        tag.copy_from_slice(&blake3::keyed_hash(&self.0, &vertex.0).as_bytes()[..16]);
        AckTag(tag)
    }

    /// Returns whether `tag` is the one for this vertex. It compares in constant time.
    pub fn verify(&self, vertex: &Digest, tag: &AckTag) -> bool {
        self.tag(vertex).0.ct_eq(&tag.0).into()
    }
}
