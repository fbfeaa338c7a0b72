//! The log's hash chain, and the certificates that vouch for it.

use alloc::vec::Vec;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::crypto::Statement;
pub use crate::data::commit::{Certificate, CommitHeader, IDS_PER_LEAF, Tip, ids_leaf, ids_leaves, ids_root};
use crate::{Chain, Digest, MemberSet, TransactionId};

pub fn committee_digest(chain: &Chain) -> Digest {
    Digest::of("rorqual v1 committee", chain.committee())
}

impl Tip {
    pub fn genesis(chain: &Chain) -> Self {
        Self { commits: 0, digest: chain.root() }
    }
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
