//! These stand-ins for signatures, the coin and commitments make the swarm fast. Anyone could forge them, and no
//! adversary here does.

use rorqual_types::avid::{Commitment, Scalar, VectorCommitment};
use rorqual_types::coin::{Coin, CoinDealing, CoinSecret, CoinShare};
use rorqual_types::crypto::{ExchangeKey, Identity, PublicKey, Scheme, Signature, Signer};
use rorqual_types::{CoinPoint, Committee, Digest};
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

    fn coin(&self) -> &'static dyn Coin {
        &Cheap
    }

    fn vector_commitment(&self) -> &'static dyn VectorCommitment {
        &Cheap
    }
}

impl Signer for CheapSigner {
    fn identity(&self) -> Identity {
        Identity { signing: PublicKey(self.0), exchange: ExchangeKey(self.0) }
    }

    fn sign(&self, message: &Digest) -> Signature {
        Signature(std::array::from_fn(|index| if index < 32 { self.0[index] } else { message.0[index - 32] }))
    }

    fn agree(&self, other: &ExchangeKey) -> Option<Zeroizing<[u8; 32]>> {
        Some(Zeroizing::new(std::array::from_fn(|index| self.0[index] ^ other.0[index])))
    }
}

fn coin_secret(key: &[CoinPoint], unit: usize) -> CoinSecret {
    Zeroizing::new(Digest::of("secret", &(key[0], unit as u64)).0)
}

impl Coin for Cheap {
    fn deal(&self, committee: &Committee, seed: &[u8; 32]) -> Option<CoinDealing> {
        let key = vec![CoinPoint(std::array::from_fn(|index| seed[index % 32])); committee.max_faulty() as usize + 1];
        Some(CoinDealing {
            secrets: (0..committee.total_weight() as usize).map(|unit| coin_secret(&key, unit)).collect(),
            key,
        })
    }

    fn share(&self, secret: &CoinSecret, toss: &Digest) -> Option<CoinShare> {
        Some(std::array::from_fn(|index| secret[index % 32] ^ toss.0[index % 32]))
    }

    fn verify_shares(&self, key: &[CoinPoint], toss: &Digest, shares: &[(usize, CoinShare)]) -> bool {
        !shares.is_empty() && shares.iter().all(|(unit, it)| self.share(&coin_secret(key, *unit), toss) == Some(*it))
    }

    fn combine(&self, key: &[CoinPoint], toss: &Digest, shares: &[(usize, CoinShare)]) -> Option<Digest> {
        (self.verify_shares(key, toss, shares) && shares.len() >= key.len())
            .then(|| Digest::of("value", &(key[0], toss)))
    }
}

/// This commitment is linear, and not binding.
impl VectorCommitment for Cheap {
    fn commit(&self, column: &[Scalar]) -> Commitment {
        column.iter().fold(Scalar::ZERO, |sum, element| sum + sum + element).to_bytes()
    }

    fn is_combination(&self, column: &[Scalar], factors: &[Scalar], commitments: &[Commitment]) -> bool {
        let products = factors.iter().zip(commitments).map(|(factor, it)| factor * Scalar::from_bytes_mod_order(*it));
        products.sum::<Scalar>().to_bytes() == self.commit(column)
    }
}
