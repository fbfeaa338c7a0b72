//! Polynomials by their values, for Reed-Solomon codes and Shamir's sharing. Each row is a polynomial, and column `u`
//! holds its value at `u`. The time depends on which columns are known, and never on their values.

use alloc::vec::Vec;

use curve25519_dalek::Scalar;

/// Computes any column from some known ones, by Lagrange's formula.
pub struct Interpolation {
    /// Lists the distinct units whose columns are known.
    known: Vec<usize>,
    /// Has, for each known unit, the inverse of the product of its differences from the others.
    weights: Vec<Scalar>,
}

fn difference(unit: usize, other: usize) -> Scalar {
    Scalar::from(unit as u64) - Scalar::from(other as u64)
}

impl Interpolation {
    /// Prepares to interpolate from the columns of these units, which must be distinct.
    pub fn new(known: Vec<usize>) -> Self {
        let span = |own: &usize| known.iter().filter(|it| *it != own).map(|other| difference(*own, *other)).product();
        let mut weights: Vec<Scalar> = known.iter().map(span).collect();
        Scalar::batch_invert(&mut weights);
        Self { known, weights }
    }

    /// Returns the factor of each known column in the column of `unit`.
    pub fn factors(&self, unit: usize) -> Vec<Scalar> {
        let mut factors = self.weights.clone();
        let mut before = Scalar::ONE;
        let mut after = Scalar::ONE;
        for (up, down) in (0..factors.len()).zip((0..factors.len()).rev()) {
            factors[up] *= before;
            factors[down] *= after;
            before *= difference(unit, self.known[up]);
            after *= difference(unit, self.known[down]);
        }
        factors
    }

    /// Returns the column of `unit`. `known` holds the columns of the known units, in their order.
    pub fn column(&self, known: &[impl AsRef<[Scalar]>], unit: usize) -> Vec<Scalar> {
        if let Some(nth) = self.known.iter().position(|known| *known == unit) {
            return known[nth].as_ref().to_vec();
        }
        let mut sums = alloc::vec![Scalar::ZERO; known.first().map_or(0, |column| column.as_ref().len())];
        for (factor, column) in self.factors(unit).iter().zip(known) {
            sums.iter_mut().zip(column.as_ref()).for_each(|(sum, element)| *sum += factor * element);
        }
        sums
    }
}
