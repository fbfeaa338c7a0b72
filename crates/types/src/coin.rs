//! Bullshark's coin: a threshold BLS signature, with a share for each unit of weight. Any f+1 give the one value.

use alloc::vec::Vec;

use blst::min_sig::{PublicKey, SecretKey, Signature};
use blst::{BLST_ERROR, MultiPoint};
use blstrs::Scalar;
use ff::{Field, PrimeField};
use zeroize::Zeroizing;

use crate::{CoinPoint, Committee, Digest, MemberId};

const DOMAIN: &[u8] = b"RORQUAL_V1_COIN_BLS_SIG_BLS12381G1_XMD:SHA-256_SSWU_RO_NUL_";
const SCALAR_BITS: usize = 255;

pub type CoinSecret = Zeroizing<[u8; 32]>;
pub type CoinShare = [u8; 48];

/// Holds a new coin as its dealer made it.
pub struct CoinDealing {
    /// Has a public point for each coefficient of the dealer's polynomial. The first is the group's key.
    pub key: Vec<CoinPoint>,
    /// Has one secret for each unit of weight, in order.
    pub secrets: Vec<CoinSecret>,
}

impl CoinDealing {
    pub fn secrets_of(&self, committee: &Committee, member: MemberId) -> Vec<CoinSecret> {
        self.secrets[committee.units(member)].to_vec()
    }
}

/// Makes and combines the shares of a threshold coin. It is a trait so that long simulations can use a cheap stand-in.
pub trait Coin: Sync {
    /// Deals a new coin. Whoever knows `seed` knows the value of every toss.
    fn deal(&self, committee: &Committee, seed: &[u8; 32]) -> Option<CoinDealing>;
    /// Returns one unit's share of a toss.
    fn share(&self, secret: &CoinSecret, toss: &Digest) -> Option<CoinShare>;
    /// Returns whether there is at least one share, and each is valid for its unit.
    fn verify_shares(&self, key: &[CoinPoint], toss: &Digest, shares: &[(usize, CoinShare)]) -> bool;
    /// Returns a toss's value from the shares of f+1 or more distinct units, or `None` if any share is invalid.
    fn combine(&self, key: &[CoinPoint], toss: &Digest, shares: &[(usize, CoinShare)]) -> Option<Digest>;
}

pub struct ThresholdBls;

/// Returns the point at which a unit holds the polynomial's value. It is never zero, where the secret lies.
fn abscissa(unit: usize) -> Scalar {
    Scalar::from(unit as u64 + 1)
}

fn powers(base: Scalar) -> impl Iterator<Item = Scalar> {
    core::iter::successors(Some(Scalar::ONE), move |power| Some(power * base))
}

fn little_endian(scalars: impl Iterator<Item = Scalar>) -> Vec<u8> {
    scalars.flat_map(|scalar| scalar.to_bytes_le()).collect()
}

fn is_signed(signature: &Signature, toss: &Digest, key: &PublicKey) -> bool {
    signature.verify(true, &toss.0, DOMAIN, &[], key, true) == BLST_ERROR::BLST_SUCCESS
}

impl Coin for ThresholdBls {
    fn deal(&self, committee: &Committee, seed: &[u8; 32]) -> Option<CoinDealing> {
        let mut key = Vec::new();
        let mut coefficients = Vec::new();
        for degree in 0..=committee.max_faulty() {
            let coefficient = SecretKey::key_gen(seed, &degree.to_be_bytes()).ok()?;
            key.push(CoinPoint(coefficient.sk_to_pk().compress()));
            coefficients.push(Scalar::from_bytes_be(&coefficient.to_bytes()).into_option()?);
        }
        let secret = |unit| {
            let monomials =
                coefficients.iter().zip(powers(abscissa(unit))).map(|(coefficient, power)| coefficient * power);
            Zeroizing::new(monomials.sum::<Scalar>().to_bytes_be())
        };
        Some(CoinDealing { key, secrets: (0..committee.total_weight() as usize).map(secret).collect() })
    }

    fn share(&self, secret: &CoinSecret, toss: &Digest) -> Option<CoinShare> {
        Some(SecretKey::from_bytes(&secret[..]).ok()?.sign(&toss.0, DOMAIN, &[]).compress())
    }

    /// One pairing checks a random sum of them all. Each point is first checked alone, since a part outside the group
    /// could cancel in one sum and not in another, and members would then disagree.
    fn verify_shares(&self, key: &[CoinPoint], toss: &Digest, shares: &[(usize, CoinShare)]) -> bool {
        let points: Result<Vec<_>, _> = key.iter().map(|point| PublicKey::key_validate(&point.0)).collect();
        let signatures: Result<Vec<_>, _> = shares.iter().map(|(_, it)| Signature::sig_validate(it, true)).collect();
        let (Ok(points), Ok(signatures), false) = (points, signatures, key.is_empty() || shares.is_empty()) else {
            return false;
        };
        let seed = Digest::of("rorqual v1 coin batch", &(key, toss, shares));
        let mut stream = blake3::Hasher::new_keyed(&seed.0).finalize_xof();
        let mut share_factors = Vec::with_capacity(shares.len());
        let mut key_factors = alloc::vec![Scalar::ZERO; key.len()];
        for (unit, _) in shares {
            let mut bytes = [0; 16];
            stream.fill(&mut bytes);
            let factor = Scalar::from_u128(u128::from_le_bytes(bytes));
            share_factors.push(factor);
            key_factors.iter_mut().zip(powers(abscissa(*unit))).for_each(|(sum, power)| *sum += factor * power);
        }
        let signature = signatures.mult(&little_endian(share_factors.into_iter()), SCALAR_BITS).to_signature();
        is_signed(&signature, toss, &points.mult(&little_endian(key_factors.into_iter()), SCALAR_BITS).to_public_key())
    }

    /// The result is checked under the group's key, so not even the dealer can make two members see different values.
    fn combine(&self, key: &[CoinPoint], toss: &Digest, shares: &[(usize, CoinShare)]) -> Option<Digest> {
        let lagrange = |own: usize| {
            let others = || shares.iter().filter(|(unit, _)| *unit != own).map(|(unit, _)| abscissa(*unit));
            let below: Scalar = others().map(|other| other - abscissa(own)).product();
            Some(others().product::<Scalar>() * below.invert().into_option()?)
        };
        let scalars: Vec<_> = shares.iter().map(|(unit, _)| lagrange(*unit)).collect::<Option<_>>()?;
        let points: Vec<_> =
            shares.iter().map(|(_, share)| Signature::uncompress(share).ok()).collect::<Option<_>>()?;
        let group = PublicKey::uncompress(&key.first()?.0).ok().filter(|_| !points.is_empty())?;
        let signature = points.mult(&little_endian(scalars.into_iter()), SCALAR_BITS).to_signature();
        is_signed(&signature, toss, &group).then(|| Digest::of("rorqual v1 coin value", &signature.compress()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tests::committee;

    fn shares(dealing: &CoinDealing, toss: &Digest, units: &[usize]) -> Vec<(usize, CoinShare)> {
        units.iter().map(|unit| (*unit, ThresholdBls.share(&dealing.secrets[*unit], toss).unwrap())).collect()
    }

    #[test]
    fn any_f_plus_one_shares_give_one_value_and_f_give_none() {
        let dealing = ThresholdBls.deal(&committee(&[1, 3, 1, 2]), &[1; 32]).unwrap();
        let value = |toss, units: &[usize]| ThresholdBls.combine(&dealing.key, &toss, &shares(&dealing, &toss, units));
        let first = value(Digest([1; 32]), &[0, 1, 2]).unwrap();
        for units in [&[6, 2, 4][..], &[3, 4, 5], &[0, 1, 2, 3, 4, 5, 6]] {
            assert_eq!(value(Digest([1; 32]), units), Some(first));
        }
        assert_ne!(value(Digest([2; 32]), &[0, 1, 2]).unwrap(), first);
        for too_few in [&[][..], &[0, 6], &[0, 6, 6]] {
            assert_eq!(value(Digest([1; 32]), too_few), None);
        }
    }

    #[test]
    fn an_invalid_share_is_found_and_changes_no_value() {
        let dealing = ThresholdBls.deal(&committee(&[1; 4]), &[1; 32]).unwrap();
        let toss = Digest([1; 32]);
        let valid_shares = shares(&dealing, &toss, &[0, 3]);
        assert!(ThresholdBls.verify_shares(&dealing.key, &toss, &valid_shares));
        let swapped = [(0, valid_shares[1].1), (3, valid_shares[0].1)];
        assert!(!ThresholdBls.verify_shares(&dealing.key, &toss, &swapped), "their plain sum is valid");
        let infinity = core::array::from_fn(|at| if at == 0 { 0xc0 } else { 0 });
        for share in [valid_shares[0].1, shares(&dealing, &Digest([2; 32]), &[3])[0].1, infinity, [0; 48], [0xff; 48]] {
            assert!(!ThresholdBls.verify_shares(&dealing.key, &toss, &[(3, share)]));
            assert!(!ThresholdBls.verify_shares(&dealing.key, &toss, &[valid_shares[0], (3, share)]));
            assert_eq!(ThresholdBls.combine(&dealing.key, &toss, &[valid_shares[0], (3, share)]), None);
        }
    }
}
