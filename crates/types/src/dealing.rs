//! Carries the parts of a sealing key: from the dealer to the hosts in a vertex, and from each host to an enclave.

use alloc::vec::Vec;

use borsh::{BorshDeserialize, BorshSerialize};
use zeroize::Zeroizing;

use crate::crypto::{ExchangeKey, Signature, Signer};
pub use crate::data::dealing::{Dealing, DealtPart, UNIT_BYTES, part_digest};
use crate::envelope::SealingKey;
use crate::{Chain, MemberId, Position, Vertex, codec};

/// Names the sender and the receiver of a part. Each knows the other's exchange key, and one of them is `own`.
pub struct PartChannel<'a> {
    pub own: &'a dyn Signer,
    pub from: ExchangeKey,
    pub to: ExchangeKey,
}

impl PartChannel<'_> {
    /// Masks a part, or unmasks it. A sender gives a receiver only one part of a key, so the pad is never used for
    /// another. Only a broken enclave can deal a key a second time, and it can have that key anyway.
    ///
    /// Returns `None` if the other's key is weak, so that anyone would know the pad.
    pub fn mask(&self, chain: &Chain, key: &SealingKey, part: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
        let other = if self.own.identity().exchange == self.from { self.to } else { self.from };
        let mut hasher = blake3::Hasher::new_derive_key("rorqual v1 part pad");
        hasher.update(&*self.own.agree(&other)?).update(&codec::to_vec(&(chain.hash(), key, self.from, self.to)));
        Some(masked(&hasher, part))
    }
}

/// Masks bytes with a hash's output, or unmasks them. That hash must be secret, and mask nothing else.
pub fn masked(pad: &blake3::Hasher, bytes: &[u8]) -> Zeroizing<Vec<u8>> {
    let mut masked = Zeroizing::new(alloc::vec![0; bytes.len()]);
    pad.finalize_xof().fill(&mut masked);
    masked.iter_mut().zip(bytes).for_each(|(pad, byte)| *pad ^= byte);
    masked
}

impl Dealing {
    /// Returns a host's own part, unmasked.
    pub fn part_of(&self, chain: &Chain, member: MemberId, host: &dyn Signer) -> Option<Zeroizing<Vec<u8>>> {
        let way = PartChannel { own: host, from: self.dealer, to: host.identity().exchange };
        way.mask(chain, &self.key, &self.parts.get(member.index())?.masked)
    }
}

/// Holds a dealing under its enclave's signature. The vertex's signature is not enough, since an enclave signs any
/// vertex that its host makes.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct SignedDealing {
    pub dealing: Dealing,
    pub signature: Signature,
}

impl SignedDealing {
    /// Returns whether a vertex in this round may have a dealing as its attachment. The coin does not use these rounds.
    pub fn is_allowed_in(position: Position) -> bool {
        position.round % 4 == 1
    }

    /// Returns the dealing that a vertex carries, if any. It does not check the signature.
    pub fn of(vertex: &Vertex) -> Option<Self> {
        (Self::is_allowed_in(vertex.slot.position) && !vertex.attachment.is_empty())
            .then(|| borsh::from_slice(&vertex.attachment).ok())?
    }
}
