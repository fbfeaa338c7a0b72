//! Signatures and key agreement, behind a trait so that long simulations can use a cheap stand-in.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::fmt::Debug;

use borsh::{BorshDeserialize, BorshSerialize};
use curve25519_dalek::MontgomeryPoint;
use curve25519_dalek::edwards::CompressedEdwardsY;
use subtle::ConstantTimeEq;
use zeroize::{Zeroize, Zeroizing};

use crate::Digest;
#[cfg(feature = "host")]
use crate::coin::{Coin, ThresholdBls};
pub use crate::keys::{ExchangeKey, Identity, PublicKey, Signature, Signer, Statement, WeakKey};
#[cfg(feature = "host")]
use crate::vector_commitment::{Pedersen, VectorCommitment};

/// Provides the cryptography that a chain uses.
pub trait Scheme: Debug + Send + Sync {
    /// Derives a signer's keys from `seed`.
    fn signer(&self, seed: &[u8; 32]) -> Box<dyn Signer>;
    fn verify(&self, key: &PublicKey, message: &Digest, signature: &Signature) -> bool;

    /// Returns the first weak key among these. A stand-in has none.
    fn weak_key(&self, _identities: &[Identity]) -> Option<WeakKey> {
        None
    }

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

    fn weak_key(&self, identities: &[Identity]) -> Option<WeakKey> {
        let mut earlier = Vec::new();
        for (nth, Identity { signing, exchange }) in identities.iter().enumerate() {
            if CompressedEdwardsY(signing.0).decompress().is_none_or(|point| point.is_small_order()) {
                return Some(WeakKey::Signing(nth));
            }
            let Some(exchange) = without_cofactor(exchange) else { return Some(WeakKey::Exchange(nth)) };
            if let Some(twin) = earlier.iter().position(|other| *other == exchange) {
                return Some(WeakKey::SharedExchange(twin, nth));
            }
            earlier.push(exchange);
        }
        None
    }
}

/// Returns eight times the key, or `None` if that is zero. Every X25519 secret is a multiple of eight, so two keys with
/// the same result give the same shared secrets, and those are zero exactly when this is.
fn without_cofactor(key: &ExchangeKey) -> Option<[u8; 32]> {
    Some(MontgomeryPoint(key.0).mul_bits_be([true, false, false, false].into_iter()).0).filter(|it| *it != [0; 32])
}

impl Signer for Curve25519Signer {
    fn identity(&self) -> Identity {
        self.identity
    }

    fn sign(&self, message: &Digest) -> Signature {
        Signature(self.signing.sign(&message.0).to_bytes())
    }

    /// It finds a zero secret from the public key, so that no branch depends on the secret one.
    fn agree(&self, other: &ExchangeKey) -> Option<Zeroizing<[u8; 32]>> {
        without_cofactor(other)?;
        Some(Zeroizing::new(self.exchange.diffie_hellman(&other.0.into()).to_bytes()))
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

#[cfg(test)]
mod tests {
    use curve25519_dalek::constants::EIGHT_TORSION;

    use super::*;

    fn identity(seed: u8) -> Identity {
        Curve25519.signer(&[seed; 32]).identity()
    }

    #[test]
    fn every_key_of_small_order_is_weak_and_gives_no_secret() {
        let mut minus_one = [0xff; 32];
        minus_one[0] = 0xec;
        let exchange_keys = EIGHT_TORSION.iter().map(|point| point.to_montgomery().0).chain([minus_one]);
        for exchange in exchange_keys.map(ExchangeKey) {
            let identities = [identity(0), Identity { exchange, ..identity(1) }];
            assert_eq!(Curve25519.weak_key(&identities), Some(WeakKey::Exchange(1)));
            assert!(Curve25519.signer(&[0; 32]).agree(&exchange).is_none());
        }
        for signing in EIGHT_TORSION.iter().map(|point| point.compress().0).chain([[0; 32]]).map(PublicKey) {
            assert_eq!(Curve25519.weak_key(&[Identity { signing, ..identity(0) }]), Some(WeakKey::Signing(0)));
        }
        assert_eq!(Curve25519.weak_key(&[0, 1, 2].map(identity)), None);
    }

    #[test]
    fn an_exchange_key_is_shared_in_any_of_its_spellings() {
        let key = identity(0).exchange.0;
        let mut high_bit = key;
        high_bit[31] |= 0x80;
        let shifted = (MontgomeryPoint(key).to_edwards(0).unwrap() + EIGHT_TORSION[1]).to_montgomery().0;
        for exchange in [key, high_bit, shifted].map(ExchangeKey) {
            let identities = [identity(0), identity(1), Identity { exchange, ..identity(2) }];
            assert_eq!(Curve25519.weak_key(&identities), Some(WeakKey::SharedExchange(0, 2)));
        }
    }
}
