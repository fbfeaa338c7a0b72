//! What hosts sign so that a vertex is the only one in its slot, where no enclave sees to that.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::crypto::{Signature, Statement};
use crate::{Chain, Digest, Slot};

/// "This is the vertex of this slot." A correct host signs at most one for a slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Ballot {
    pub slot: Slot,
    pub digest: Digest,
    /// Under Semi-AVID-PR, the digest of the commitments that the signer's chunk matches.
    pub commitment: Option<Digest>,
}

impl Statement for Ballot {
    const TAG: &'static str = "rorqual v1 vote";
}

/// An author's signature on the ballot of its own vertex. It is also that author's vote.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Offer {
    pub ballot: Ballot,
    pub signature: Signature,
}

impl Offer {
    pub fn verify(&self, chain: &Chain) -> bool {
        chain.verify_host(self.ballot.slot.author, &self.ballot, &self.signature)
    }
}
