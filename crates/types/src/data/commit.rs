use alloc::vec::Vec;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::keys::{Signature, Statement};
use crate::{Digest, MemberId, Position, TransactionId, merkle};

/// Ids in one leaf of a commit's tree. Wide leaves let the hash use its vector code.
pub const IDS_PER_LEAF: usize = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct CommitHeader {
    pub index: u64,
    /// The digest of the commit before, or the genesis hash.
    pub previous: Digest,
    /// The round whose anchors delivered it.
    pub position: Position,
    /// How many of that round's delivered vertices this commit and those before it cover. A round that delivers
    /// more than one commit can hold makes several.
    pub vertices_through: u32,
    pub timestamp_ms: u64,
    /// Transactions in all earlier commits.
    pub transactions_before: u64,
    pub transaction_count: u32,
    pub ids_root: Digest,
    /// The digest of the committee that certifies the commits after this one, or of the [`crate::era::Closing`] that
    /// names it, if this commit ends an era.
    pub next_committee: Digest,
}

impl CommitHeader {
    pub fn digest(&self) -> Digest {
        Digest::of("rorqual v1 commit", self)
    }

    pub fn tip(&self) -> Tip {
        Tip { commits: self.index.saturating_add(1), digest: self.digest() }
    }

    /// Whether these ids are the commit's `nth` leaf.
    pub fn has_leaf(&self, nth: usize, ids: &[TransactionId], path: &[Digest]) -> bool {
        let leaves = (self.transaction_count as usize).div_ceil(IDS_PER_LEAF);
        ids.len() <= IDS_PER_LEAF && merkle::climb(ids_leaf(ids), nth, leaves, path) == Some(self.ids_root)
    }

    pub fn transactions_through(&self) -> u64 {
        self.transactions_before.saturating_add(self.transaction_count.into())
    }
}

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

/// The end of a log. Through the hash chain it stands for every commit in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Tip {
    pub commits: u64,
    /// Of the last commit, or the genesis hash if there is none.
    pub digest: Digest,
}

impl Tip {
    pub fn is_followed_by(&self, header: &CommitHeader) -> bool {
        header.index == self.commits && header.previous == self.digest
    }

    /// Whether these are consecutive headers, and this log ends with them.
    pub fn ends_with(&self, headers: &[CommitHeader]) -> bool {
        headers.last().is_some_and(|last| last.tip() == *self)
            && headers.windows(2).all(|pair| pair[0].tip().is_followed_by(&pair[1]))
    }
}

impl Statement for Tip {
    const TAG: &'static str = "rorqual v1 tip";
}

/// A statement that n−f hosts have signed.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Certificate<S> {
    pub statement: S,
    pub signatures: Vec<(MemberId, Signature)>,
}
