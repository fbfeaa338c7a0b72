//! A sealed transaction: a marker, then HPKE's encapsulated key and ciphertext. `docs/sealing.md` specifies it.

mod kem;

use alloc::vec::Vec;

use borsh::{BorshDeserialize, BorshSerialize};
use hpke::aead::ChaCha20Poly1305;
use hpke::kdf::HkdfSha256;
use hpke::kem::X25519HkdfSha256;
use hpke::rand_core::{CryptoRng, RngCore, impls};
use hpke::{Deserializable, Kem, OpModeR, OpModeS, Serializable};

use crate::limits::MAX_TRANSACTION_BYTES;
pub use crate::marker::{ENVELOPE_MARKER as MARKER, is_envelope};
use crate::{Digest, TransactionId};

const INFO: &[u8] = b"rorqual v1 sealed";
const ENCAPSULATED_BYTES: usize = 32;
/// An envelope is this much longer than its plaintext. The last 16 bytes are the cipher's tag.
pub const OVERHEAD_BYTES: usize = MARKER.len() + ENCAPSULATED_BYTES + 16;
pub const MAX_PLAINTEXT_BYTES: usize = MAX_TRANSACTION_BYTES - OVERHEAD_BYTES;

/// Returns the digest that names one request's envelopes, from their ids.
pub fn batch_digest(envelopes: &[TransactionId]) -> Digest {
    Digest::of("rorqual v1 envelopes", &envelopes)
}

fn info(genesis: &Digest) -> Vec<u8> {
    [INFO, &genesis.0].concat()
}

/// Clients seal transactions to this key. It is the public half of the committee's key pair.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct SealingKey(pub [u8; 32]);

/// Stretches the caller's randomness, so that a simulation can be seeded.
struct Stretched(blake3::OutputReader);

impl RngCore for Stretched {
    fn next_u32(&mut self) -> u32 {
        impls::next_u32_via_fill(self)
    }

    fn next_u64(&mut self) -> u64 {
        impls::next_u64_via_fill(self)
    }

    fn fill_bytes(&mut self, bytes: &mut [u8]) {
        self.0.fill(bytes);
    }
}

impl CryptoRng for Stretched {}

impl SealingKey {
    /// Returns the envelope for `plaintext`, or `None` if that is empty or too long, or this key is invalid.
    /// `randomness` must be secret and fresh.
    pub fn seal(&self, genesis: &Digest, plaintext: &[u8], randomness: &[u8; 32]) -> Option<Vec<u8>> {
        let key = Deserializable::from_bytes(&self.0)
            .ok()
            .filter(|_| (1..=MAX_PLAINTEXT_BYTES).contains(&plaintext.len()))?;
        let random = &mut Stretched(blake3::Hasher::new_keyed(randomness).finalize_xof());
        let seal = hpke::single_shot_seal::<ChaCha20Poly1305, HkdfSha256, X25519HkdfSha256, _>;
        let (encapsulated, ciphertext) = seal(&OpModeS::Base, &key, &info(genesis), plaintext, &MARKER, random).ok()?;
        Some([&MARKER[..], &encapsulated.to_bytes(), &ciphertext].concat())
    }
}

/// Unseals envelopes. It is the private half of the committee's key pair, and is whole only inside an enclave.
pub struct UnsealingKey(kem::KeyPair);

impl UnsealingKey {
    /// Derives both halves of the key pair from the secret that the hosts hold parts of.
    pub fn derive(secret: &[u8; 32]) -> (Self, SealingKey) {
        let (private, public) = kem::Receiver::derive_keypair(secret);
        (Self(private), SealingKey(public.to_bytes().into()))
    }

    /// Returns the envelope's plaintext, or `None` if the envelope is void under this key.
    pub fn unseal(&self, genesis: &Digest, envelope: &[u8]) -> Option<Vec<u8>> {
        let (encapsulated, ciphertext) = envelope.strip_prefix(&MARKER)?.split_at_checked(ENCAPSULATED_BYTES)?;
        let encapsulated = Deserializable::from_bytes(encapsulated).ok()?;
        let open = hpke::single_shot_open::<ChaCha20Poly1305, HkdfSha256, kem::Receiver>;
        open(&OpModeR::Base, &self.0, &encapsulated, &info(genesis), ciphertext, &MARKER)
            .ok()
            .filter(|it| !it.is_empty())
    }
}

/// Holds the plaintexts of some envelopes, in order.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Plaintexts {
    /// Has one length for each envelope. A void envelope has length 0.
    lengths: Vec<u32>,
    /// Holds the plaintexts one after another.
    bytes: Vec<u8>,
}

impl Plaintexts {
    pub fn count(&self) -> usize {
        self.lengths.len()
    }

    pub fn byte_len(&self) -> usize {
        size_of_val(&*self.lengths) + self.bytes.len()
    }

    /// Returns each plaintext, or `None` for a void envelope.
    pub fn iter(&self) -> impl Iterator<Item = Option<&[u8]>> {
        let mut rest = &self.bytes[..];
        self.lengths.iter().map(move |length| rest.split_off(..*length as usize).filter(|bytes| !bytes.is_empty()))
    }
}

impl<T: AsRef<[u8]>> Extend<Option<T>> for Plaintexts {
    fn extend<I: IntoIterator<Item = Option<T>>>(&mut self, plaintexts: I) {
        for plaintext in plaintexts {
            let bytes = plaintext.as_ref().map_or(&[][..], T::as_ref);
            self.lengths.push(bytes.len() as u32);
            self.bytes.extend_from_slice(bytes);
        }
    }
}

impl<T: AsRef<[u8]>> FromIterator<Option<T>> for Plaintexts {
    fn from_iter<I: IntoIterator<Item = Option<T>>>(plaintexts: I) -> Self {
        let mut all = Self::default();
        all.extend(plaintexts);
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_envelope_unseals_only_whole_on_its_chain_and_under_its_key() {
        let (key, public) = UnsealingKey::derive(&[1; 32]);
        let chain = Digest([2; 32]);
        let envelope = public.seal(&chain, b"buy", &[3; 32]).unwrap();
        assert!(is_envelope(&envelope) && envelope.len() == 3 + OVERHEAD_BYTES);
        assert_eq!(key.unseal(&chain, &envelope).unwrap(), b"buy");
        assert_ne!(public.seal(&chain, b"buy", &[4; 32]).unwrap(), envelope);
        assert_eq!(key.unseal(&Digest([3; 32]), &envelope), None);
        assert_eq!(UnsealingKey::derive(&[2; 32]).0.unseal(&chain, &envelope), None);
        for at in 0..envelope.len() {
            let mut changed = envelope.clone();
            changed[at] ^= 0x80;
            assert_eq!((key.unseal(&chain, &changed), key.unseal(&chain, &envelope[..at])), (None, None));
        }
    }

    #[test]
    fn the_largest_plaintext_makes_the_largest_transaction() {
        let seal = |bytes| UnsealingKey::derive(&[1; 32]).1.seal(&Digest::default(), &alloc::vec![0; bytes], &[3; 32]);
        assert_eq!(
            [0, MAX_PLAINTEXT_BYTES, MAX_PLAINTEXT_BYTES + 1].map(|it| seal(it).map(|it| it.len())),
            [None, Some(1 << 20), None]
        );
    }
}
