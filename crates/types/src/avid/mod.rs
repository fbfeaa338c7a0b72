//! Semi-AVID-PR, from "Information Dispersal with Provable Retrievability for Rollups" (Nazirkhanova, Neu and Tse).
//!
//! A body is cut into n−2f columns of field elements, and each row is extended by a Reed-Solomon code to a column for
//! each unit of weight. The commitments are linear, so those of the first columns fix every other's too. A member can
//! thus check its chunk alone, and any n−2f checked columns give the same body.

#[cfg(test)]
mod tests;

use alloc::rc::Rc;
use alloc::vec::Vec;
use core::cell::Cell;
use core::ops::Range;

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;
pub use curve25519_dalek::Scalar;

use crate::interpolation::Interpolation;
use crate::limits::MAX_BODY_BYTES;
use crate::vector_commitment::DATA_BYTES;
pub use crate::vector_commitment::{Commitment, Pedersen, VectorCommitment};
use crate::{Chain, Committee, Digest, MemberId};

/// An encoded field element has this size.
const ELEMENT_BYTES: usize = 32;

/// Commits to a body, so that each member can check its own chunk.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Commitments {
    pub body_bytes: u32,
    /// Holds a commitment for each of the first n−2f columns.
    pub columns: Vec<Commitment>,
}

/// Returns the numbers of a member's columns. It gets at most the n−2f that rebuild the body, since more would be of no
/// use and might not fit a message.
fn units(committee: &Committee, holder: MemberId) -> Range<usize> {
    let units = committee.units(holder);
    units.start..units.end.min(units.start + committee.rebuild_threshold() as usize)
}

fn rows(committee: &Committee, body_bytes: usize) -> usize {
    body_bytes.div_ceil(DATA_BYTES * committee.rebuild_threshold() as usize).max(1)
}

/// Returns the code whose first `width` columns are known. Making one takes an inversion, so the last is cached.
fn systematic_code(width: usize) -> Rc<Interpolation> {
    std::thread_local! {
        static LAST: Cell<Option<(usize, Rc<Interpolation>)>> = const { Cell::new(None) };
    }
    let known = LAST.take().filter(|(known, _)| *known == width).map(|(_, code)| code);
    let code = known.unwrap_or_else(|| Rc::new(Interpolation::new((0..width).collect())));
    LAST.set(Some((width, Rc::clone(&code))));
    code
}

fn parse(column: &[u8]) -> Option<Vec<Scalar>> {
    column.as_chunks().0.iter().map(|element| Scalar::from_canonical_bytes(*element).into_option()).collect()
}

/// Returns the commitments to `body`, and each member's chunk.
pub fn encode(chain: &Chain, body: &[u8]) -> (Commitments, Vec<Bytes>) {
    let committee = chain.committee();
    let width = committee.rebuild_threshold() as usize;
    let rows = rows(committee, body.len());
    let element = |data: &[u8]| {
        let mut element = [0; ELEMENT_BYTES];
        element[..data.len()].copy_from_slice(data);
        Scalar::from_bytes_mod_order(element)
    };
    let mut elements: Vec<_> = body.chunks(DATA_BYTES).map(element).collect();
    elements.resize(width * rows, Scalar::ZERO);
    let originals: Vec<_> = elements.chunks(rows).collect();

    let code = systematic_code(width);
    let chunk = |holder| {
        let columns = units(committee, holder).flat_map(|unit| code.column(&originals, unit));
        columns.flat_map(|element| element.to_bytes()).collect()
    };
    let columns = originals.iter().map(|column| chain.scheme().vector_commitment().commit(column)).collect();
    (Commitments { body_bytes: body.len() as u32, columns }, committee.members().map(chunk).collect())
}

impl Commitments {
    pub fn digest(&self) -> Digest {
        Digest::of("rorqual v1 commitments", self)
    }

    fn column_bytes(&self, committee: &Committee) -> usize {
        rows(committee, self.body_bytes as usize) * ELEMENT_BYTES
    }

    /// Returns whether a chunk has the right size. Unlike [`Self::verify`], this costs almost nothing.
    pub fn fits(&self, committee: &Committee, holder: MemberId, chunk: &[u8]) -> bool {
        committee.contains(holder)
            && self.body_bytes as usize <= MAX_BODY_BYTES
            && self.columns.len() == committee.rebuild_threshold() as usize
            && chunk.len() == self.column_bytes(committee) * units(committee, holder).len()
    }

    /// Returns whether `chunk` is that holder's part of the committed body.
    pub fn verify(&self, chain: &Chain, holder: MemberId, chunk: &[u8]) -> bool {
        let committee = chain.committee();
        if !self.fits(committee, holder, chunk) {
            return false;
        }
        let code = systematic_code(self.columns.len());
        let scheme = chain.scheme().vector_commitment();
        units(committee, holder).zip(chunk.chunks(self.column_bytes(committee))).all(|(unit, column)| {
            parse(column).is_some_and(|column| scheme.is_combination(&column, &code.factors(unit), &self.columns))
        })
    }

    /// Rebuilds a body from the chunks of distinct members of n−2f weight. It is the committed body only if those
    /// chunks verify.
    pub fn decode(&self, committee: &Committee, chunks: &[(MemberId, Bytes)]) -> Option<Vec<u8>> {
        let width = committee.rebuild_threshold() as usize;
        let fitting = chunks.iter().filter(|(holder, chunk)| self.fits(committee, *holder, chunk));
        let mut held: Vec<_> = fitting
            .flat_map(|(holder, chunk)| units(committee, *holder).zip(chunk.chunks(self.column_bytes(committee))))
            .collect();
        // The first columns need no arithmetic.
        held.sort_unstable_by_key(|(unit, _)| *unit);
        held.dedup_by_key(|(unit, _)| *unit);
        let held = held.get(..width)?;
        let columns: Vec<_> = held.iter().map(|(_, column)| parse(column)).collect::<Option<_>>()?;
        let code = Interpolation::new(held.iter().map(|(unit, _)| *unit).collect());

        let mut body = Vec::with_capacity(self.body_bytes as usize + width * DATA_BYTES);
        for element in (0..width).flat_map(|unit| code.column(&columns, unit)) {
            body.extend_from_slice(&element.as_bytes()[..DATA_BYTES]);
        }
        body.truncate(self.body_bytes as usize);
        Some(body)
    }
}
