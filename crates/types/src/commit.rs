//! The log's hash chain, and the certificates that vouch for it.

use alloc::vec::Vec;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::crypto::{Signature, Statement};
use crate::{Chain, Digest, MemberId, MemberSet, Position, TransactionId, merkle};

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

pub fn committee_digest(chain: &Chain) -> Digest {
    Digest::of("rorqual v1 committee", chain.committee())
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
    pub fn genesis(chain: &Chain) -> Self {
        Self { commits: 0, digest: chain.root() }
    }

    pub fn is_followed_by(&self, header: &CommitHeader) -> bool {
        header.index == self.commits && header.previous == self.digest
    }
}

impl Tip {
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

impl<S: Statement> Certificate<S> {
    pub fn verify(&self, chain: &Chain) -> bool {
        let signers: MemberSet = self.signatures.iter().map(|(signer, _)| *signer).collect();
        if signers.len() != self.signatures.len() || !chain.committee().is_quorum(signers) {
            return false;
        }
        let message = chain.message(&self.statement);
        self.signatures.iter().all(|(signer, signature)| {
            let seat = chain.committee().seat(*signer);
            seat.is_some_and(|seat| chain.scheme().verify(&seat.identity.signing, &message, signature))
        })
    }
}

impl Certificate<Tip> {
    /// The era of its last commit.
    pub fn era<'a>(&self, chain: &'a Chain) -> &'a Chain {
        chain.era_of(self.statement.commits.saturating_sub(1))
    }

    /// Whether the members of that era have signed it.
    pub fn certifies(&self, chain: &Chain) -> bool {
        self.verify(self.era(chain))
    }
}

/// Proof that some transactions are in certified commits.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct CertifiedLeaves {
    /// From the first of those commits to a certified one.
    pub headers: Vec<CommitHeader>,
    pub certificate: Certificate<Tip>,
    pub leaves: Vec<Leaf>,
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Leaf {
    pub commit: u64,
    pub nth: u32,
    pub ids: Vec<TransactionId>,
    pub path: Vec<Digest>,
}

impl CertifiedLeaves {
    /// The ids that it proves, in ascending order.
    pub fn verify(&self, chain: &Chain) -> Option<Vec<TransactionId>> {
        let first = self.headers.first()?.index;
        let is_proved = |leaf: &Leaf| {
            let header = leaf.commit.checked_sub(first).and_then(|nth| self.headers.get(usize::try_from(nth).ok()?));
            header.is_some_and(|header| header.has_leaf(leaf.nth as usize, &leaf.ids, &leaf.path))
        };
        let is_sound = self.certificate.statement.ends_with(&self.headers)
            && self.certificate.verify(chain)
            && self.leaves.iter().all(is_proved);
        let mut ids: Vec<_> = self.leaves.iter().flat_map(|leaf| leaf.ids.iter().copied()).collect();
        ids.sort_unstable();
        is_sound.then_some(ids)
    }
}
