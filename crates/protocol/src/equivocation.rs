//! The proof that an enclave is broken.

use borsh::{BorshDeserialize, BorshSerialize};
use rorqual_types::boundary::KeyClaim;
use rorqual_types::commit::Certificate;
use rorqual_types::{Chain, SignedHeader, Slot};

/// Proof that an enclave is broken: its certified key signed two vertices for one slot.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Equivocation {
    pub key: Certificate<KeyClaim>,
    pub headers: [SignedHeader; 2],
}

impl Equivocation {
    /// Returns the proofs on which the era before this one ended, if a recovery ended it. They name its members.
    pub fn that_began(era: &Chain) -> Vec<Self> {
        era.genesis().recovery().and_then(|proofs| borsh::from_slice(proofs).ok()).unwrap_or_default()
    }

    pub fn slot(&self) -> Slot {
        self.headers[0].header.slot
    }

    pub fn verify(&self, chain: &Chain) -> bool {
        let [first, second] = &self.headers;
        let claim = &self.key.statement;
        let slot = self.slot();
        chain.committee().contains(slot.author)
            && second.header.slot == slot
            && first.header.digest != second.header.digest
            && (claim.member, claim.term) == (slot.author, slot.position.term)
            && self.headers.iter().all(|signed| claim.has_key(&signed.key) && signed.verify(chain))
            && self.key.verify(chain)
    }
}
