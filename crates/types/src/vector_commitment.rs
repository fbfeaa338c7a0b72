//! Pedersen vector commitments in ristretto255. Unlike the authors' KZG they need no trusted setup, and dispersal
//! uses nothing but their linearity.

use alloc::vec::Vec;
use std::sync::OnceLock;

use curve25519_dalek::ristretto::CompressedRistretto;
use curve25519_dalek::traits::{IsIdentity, VartimeMultiscalarMul};
use curve25519_dalek::{RistrettoPoint, Scalar};

use crate::limits::MAX_BODY_BYTES;

/// One field element holds this many bytes of a body.
pub(crate) const DATA_BYTES: usize = 31;
/// Generators are made a block at a time, when a column first needs them.
const BLOCK: usize = 256;
const BLOCKS: usize = MAX_BODY_BYTES.div_ceil(DATA_BYTES * BLOCK);

pub type Commitment = [u8; 32];

/// Commits to columns of field elements, linearly. It is a trait so that long simulations can use a cheap stand-in.
pub trait VectorCommitment: Sync {
    fn commit(&self, column: &[Scalar]) -> Commitment;
    /// Returns whether `column` is the sum of the committed columns, each multiplied by its factor.
    fn is_combination(&self, column: &[Scalar], factors: &[Scalar], commitments: &[Commitment]) -> bool;
}

pub struct Pedersen;

/// Returns the first `count` generators. They are hashed to the group, so nobody knows a relation between them.
fn generators(count: usize) -> Vec<&'static RistrettoPoint> {
    static MADE: [OnceLock<Vec<RistrettoPoint>>; BLOCKS] = [const { OnceLock::new() }; BLOCKS];
    let make = |block: u64| {
        let mut stream =
            blake3::Hasher::new_derive_key("rorqual v1 generators").update(&block.to_be_bytes()).finalize_xof();
        let mut bytes = [0; 64];
        let next = |_| {
            stream.fill(&mut bytes);
            RistrettoPoint::from_uniform_bytes(&bytes)
        };
        (0..BLOCK).map(next).collect()
    };
    (0..).zip(&MADE).flat_map(|(block, made)| made.get_or_init(|| make(block))).take(count).collect()
}

impl VectorCommitment for Pedersen {
    fn commit(&self, column: &[Scalar]) -> Commitment {
        RistrettoPoint::vartime_multiscalar_mul(column, generators(column.len())).compress().0
    }

    fn is_combination(&self, column: &[Scalar], factors: &[Scalar], commitments: &[Commitment]) -> bool {
        let scalars = column.iter().copied().chain(factors.iter().map(|factor| -factor));
        let committed = commitments.iter().map(|commitment| CompressedRistretto(*commitment).decompress());
        let points = generators(column.len()).into_iter().map(|generator| Some(*generator)).chain(committed);
        RistrettoPoint::optional_multiscalar_mul(scalars, points).is_some_and(|difference| difference.is_identity())
    }
}
