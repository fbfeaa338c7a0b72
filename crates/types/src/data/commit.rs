//! The log's hash chain, and the certificates that hosts sign for it.

use alloc::vec::Vec;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::keys::{Signature, Statement};
use crate::{Digest, MemberId, Position, TransactionId, merkle};

/// One leaf of a commit's tree holds this many ids. Wide leaves let the hash use its vector code.
pub const IDS_PER_LEAF: usize = 128;

/// Describes one commit, and chains it to the one before.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct CommitHeader {
    /// Counts commits from 0, across all eras.
    pub index: u64,
    /// This is the digest of the commit before, or the genesis hash.
    pub previous: Digest,
    /// Names the round whose anchors delivered it.
    pub position: Position,
    /// Counts that round's delivered vertices that this commit and those before it cover. A round that delivers more
    /// than one commit can hold makes several commits.
    pub vertices_through: u32,
    pub timestamp_ms: u64,
    /// Counts the transactions in all earlier commits.
    pub transactions_before: u64,
    pub transaction_count: u32,
    /// This is the root of the Merkle tree over its transactions' ids.
    pub ids_root: Digest,
    /// This is the digest of the committee that certifies the commits after this one. If this commit ends an era, it is
    /// the digest of the [`Closing`](crate::era::Closing) that names that committee.
    pub next_committee: Digest,
}

impl CommitHeader {
    pub fn digest(&self) -> Digest {
        Digest::of("rorqual v1 commit", self)
    }

    /// Returns the tip of the log that ends with this commit.
    pub fn tip(&self) -> Tip {
        Tip { commits: self.index.saturating_add(1), digest: self.digest() }
    }

    /// Returns whether `path` proves that these ids are the commit's `nth` leaf.
    pub fn has_leaf(&self, nth: usize, ids: &[TransactionId], path: &[Digest]) -> bool {
        let leaves = (self.transaction_count as usize).div_ceil(IDS_PER_LEAF);
        ids.len() <= IDS_PER_LEAF && merkle::root_from_path(ids_leaf(ids), nth, leaves, path) == Some(self.ids_root)
    }

    /// Returns the number of transactions in this commit and all before it.
    pub fn transactions_through(&self) -> u64 {
        self.transactions_before.saturating_add(self.transaction_count.into())
    }
}

/// Hashes up to [`IDS_PER_LEAF`] ids into one leaf.
pub fn ids_leaf(ids: &[TransactionId]) -> Digest {
    let mut flat = [[0; 32]; IDS_PER_LEAF];
    for (slot, id) in flat.iter_mut().zip(ids) {
        *slot = id.0;
    }
    merkle::leaf([flat[..ids.len().min(IDS_PER_LEAF)].as_flattened()])
}

pub fn ids_leaves(ids: &[TransactionId]) -> Vec<Digest> {
    ids.chunks(IDS_PER_LEAF).map(ids_leaf).collect()
}

pub fn ids_root(ids: &[TransactionId]) -> Digest {
    merkle::root(ids_leaves(ids))
}

/// Names the end of a log. Through the hash chain it stands for every commit in that log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Tip {
    /// Counts the commits in the log.
    pub commits: u64,
    /// This is the digest of the last commit, or the genesis hash if there is none.
    pub digest: Digest,
}

impl Tip {
    /// Returns whether `header` is the next commit of this log.
    pub fn is_followed_by(&self, header: &CommitHeader) -> bool {
        header.index == self.commits && header.previous == self.digest
    }

    /// Returns whether these are consecutive headers, and this log ends with them.
    pub fn ends_with(&self, headers: &[CommitHeader]) -> bool {
        headers.last().is_some_and(|last| last.tip() == *self)
            && headers.windows(2).all(|pair| pair[0].tip().is_followed_by(&pair[1]))
    }
}

impl Statement for Tip {
    const TAG: &'static str = "rorqual v1 tip";
}

/// Holds a statement with hosts' signatures. It is valid if hosts of n−f weight have signed.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Certificate<S> {
    pub statement: S,
    pub signatures: Vec<(MemberId, Signature)>,
}
