//! The receiving side of HPKE's DHKEM(X25519, HKDF-SHA256), from the same libraries in about half the time.
//!
//! Every member does this for every envelope. The HPKE library derives the public key anew each time, and multiplies in
//! Montgomery form, for which the curve library has no vector code.

use curve25519_dalek::MontgomeryPoint;
use hpke::generic_array::typenum::{U32, U64};
use hpke::kdf::{HkdfSha256, extract_and_expand};
use hpke::kem::{SharedSecret, X25519HkdfSha256 as Standard};
use hpke::rand_core::{CryptoRng, RngCore};
use hpke::{Deserializable, HpkeError, Kem, Serializable};
use zeroize::Zeroizing;

const SUITE_ID: &[u8] = b"KEM\x00\x20";

pub(super) struct Receiver;

#[derive(Clone, PartialEq, Eq)]
pub(super) struct KeyPair {
    private: Zeroizing<[u8; 32]>,
    public: <Standard as Kem>::PublicKey,
}

impl Serializable for KeyPair {
    type OutputSize = U64;

    fn write_exact(&self, bytes: &mut [u8]) {
        bytes.iter_mut().zip(self.private.iter().chain(&self.public.to_bytes())).for_each(|(to, from)| *to = *from);
    }
}

impl Deserializable for KeyPair {
    /// Always fails, since a key is only ever derived.
    fn from_bytes(_: &[u8]) -> Result<Self, HpkeError> {
        Err(HpkeError::ValidationError)
    }
}

impl Kem for Receiver {
    type PublicKey = <Standard as Kem>::PublicKey;
    type PrivateKey = KeyPair;
    type EncappedKey = <Standard as Kem>::EncappedKey;
    type NSecret = U32;
    const KEM_ID: u16 = Standard::KEM_ID;

    fn sk_to_pk(pair: &KeyPair) -> Self::PublicKey {
        pair.public.clone()
    }

    fn derive_keypair(secret: &[u8]) -> (KeyPair, Self::PublicKey) {
        let (private, public) = Standard::derive_keypair(secret);
        let mut pair = KeyPair { private: Zeroizing::default(), public: public.clone() };
        private.write_exact(pair.private.as_mut());
        (pair, public)
    }

    fn decap(
        pair: &KeyPair,
        sender: Option<&Self::PublicKey>,
        encapsulated: &Self::EncappedKey,
    ) -> Result<SharedSecret<Self>, HpkeError> {
        let encapsulated: [u8; 32] = encapsulated.to_bytes().into();
        // Small order is what gives the zero that HPKE refuses. No sender's key lies on the twist.
        let point = MontgomeryPoint(encapsulated).to_edwards(0).filter(|it| sender.is_none() && !it.is_small_order());
        let product = Zeroizing::new(point.ok_or(HpkeError::DecapError)?.mul_clamped(*pair.private));
        let agreed = Zeroizing::new(product.to_montgomery().0);
        let mut secret = SharedSecret::default();
        extract_and_expand::<HkdfSha256>(
            &*agreed,
            SUITE_ID,
            [encapsulated, pair.public.to_bytes().into()].as_flattened(),
            &mut secret.0,
        )
        .map_err(|_| HpkeError::DecapError)?;
        Ok(secret)
    }

    /// Always fails, since sealing uses the library's own KEM.
    fn encap<R: CryptoRng + RngCore>(
        _: &Self::PublicKey,
        _: Option<(&KeyPair, &Self::PublicKey)>,
        _: &mut R,
    ) -> Result<(SharedSecret<Self>, Self::EncappedKey), HpkeError> {
        Err(HpkeError::EncapError)
    }
}

#[cfg(test)]
mod tests {
    use curve25519_dalek::constants::EIGHT_TORSION;

    use super::*;

    #[test]
    fn it_agrees_with_the_library_on_every_kind_of_point_of_the_curve() {
        let random = (0..400u16).map(|seed| *blake3::hash(&seed.to_be_bytes()).as_bytes());
        let small = EIGHT_TORSION.map(|point| point.to_montgomery().0);
        let mut agreed = 0;
        for bytes in random.chain(small).chain([[0xff; 32]]) {
            let encapsulated = Deserializable::from_bytes(&bytes).unwrap();
            let ours = Receiver::decap(&Receiver::derive_keypair(&bytes).0, None, &encapsulated).map(|it| it.0);
            let theirs = Standard::decap(&Standard::derive_keypair(&bytes).0, None, &encapsulated).map(|it| it.0);
            let is_on_twist = MontgomeryPoint(bytes).to_edwards(0).is_none();
            assert_eq!(ours.ok(), theirs.ok().filter(|_| !is_on_twist));
            agreed += u32::from(ours.is_ok());
        }
        assert!(agreed > 150);
    }
}
