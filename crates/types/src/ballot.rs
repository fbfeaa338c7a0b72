//! What hosts sign to endorse a vertex that no enclave has signed, which makes it the only one in its slot.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::crypto::{Signature, Statement};
use crate::{Chain, Digest, Slot};

/// States that the vertex with this digest is the one in this slot. A correct host signs at most one for a slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Ballot {
    pub slot: Slot,
    pub digest: Digest,
    /// Under Semi-AVID-PR, this is the digest of the commitments that the signer's chunk matches.
    pub commitment: Option<Digest>,
}

impl Statement for Ballot {
    const TAG: &'static str = "rorqual v1 vote";
}

/// Carries an author's signature on the ballot of its own vertex. It is also that author's vote.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Offer {
    pub ballot: Ballot,
    pub signature: Signature,
}

impl Offer {
    /// Returns whether the host of the slot's author has signed it.
    pub fn verify(&self, chain: &Chain) -> bool {
        chain.verify_host(self.ballot.slot.author, &self.ballot, &self.signature)
    }
}
