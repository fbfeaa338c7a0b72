//! A transaction's id is its SHA-256.

use alloc::vec::Vec;

use sha2::{Digest as _, Sha256};

use crate::Digest;

pub type TransactionId = Digest;

pub fn transaction_id(transaction: &[u8]) -> TransactionId {
    Digest(Sha256::digest(transaction).into())
}

/// Returns the ids of many transactions, in order.
#[cfg(not(feature = "host"))]
pub(crate) fn transaction_ids(transactions: &[&[u8]]) -> Vec<TransactionId> {
    transactions.iter().copied().map(transaction_id).collect()
}

/// Returns the ids of many transactions, in order. Vector lanes pay only when all are full for the same number of
/// blocks, so the transactions are grouped by that number.
#[cfg(feature = "host")]
pub(crate) fn transaction_ids(transactions: &[&[u8]]) -> Vec<TransactionId> {
    const LANES: usize = 32;
    let blocks = |index: &usize| (transactions[*index].len() + 9).div_ceil(64);
    let mut order: Vec<usize> = (0..transactions.len()).collect();
    order.sort_by_key(blocks);

    let mut ids = alloc::vec![Digest::default(); transactions.len()];
    for alike in order.chunk_by(|a, b| blocks(a) == blocks(b)) {
        let (groups, rest) = alike.as_chunks::<LANES>();
        for group in groups {
            let mut digests = [[0; 32]; LANES];
            let lanes = group.map(|index| transactions[index]);
            // The library compares prefixes, and `memcmp` is slow on an empty one that points to no memory.
            tape_sha256::hash_many_prefixed(&lanes[0][..0], &lanes, &mut digests);
            group.iter().zip(digests).for_each(|(index, digest)| ids[*index] = Digest(digest));
        }
        rest.iter().for_each(|&index| ids[index] = transaction_id(transactions[index]));
    }
    ids
}
