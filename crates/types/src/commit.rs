//! Checks certificates, and proofs that transactions are in certified commits.

use alloc::vec::Vec;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::crypto::Statement;
pub use crate::data::commit::{Certificate, CommitHeader, IDS_PER_LEAF, Tip, ids_leaf, ids_leaves, ids_root};
use crate::{Chain, Digest, MemberSet, TransactionId};

/// Returns the `next_committee` of a commit that does not end this era.
pub fn committee_digest(chain: &Chain) -> Digest {
    Digest::of("rorqual v1 committee", chain.committee())
}

impl Tip {
    /// Returns the tip of the empty log.
    pub fn genesis(chain: &Chain) -> Self {
        Self { commits: 0, digest: chain.root() }
    }
}

impl<S: Statement> Certificate<S> {
    /// Returns whether distinct hosts of n−f weight in this era have signed it, and no signature is invalid.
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
    /// Returns the era of the last commit that it covers.
    pub fn era<'a>(&self, chain: &'a Chain) -> &'a Chain {
        chain.era_of(self.statement.commits.saturating_sub(1))
    }

    /// Returns whether a quorum of the members of its own era has signed it.
    pub fn certifies(&self, chain: &Chain) -> bool {
        self.verify(self.era(chain))
    }
}

/// Proves that some transactions are in certified commits.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct CertifiedLeaves {
    /// Runs without a gap from the first of those commits to the one that `certificate` names.
    pub headers: Vec<CommitHeader>,
    pub certificate: Certificate<Tip>,
    pub leaves: Vec<Leaf>,
}

/// Holds the ids of a commit's `nth` leaf, with their path to that commit's root.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Leaf {
    pub commit: u64,
    pub nth: u32,
    pub ids: Vec<TransactionId>,
    pub path: Vec<Digest>,
}

impl CertifiedLeaves {
    /// Returns the ids that it proves, in ascending order, or `None` if any part of the proof is invalid.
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
