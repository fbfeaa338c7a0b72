//! The sealing key as an enclave has split it among the hosts, so that it outlives every enclave.
//!
//! The secret is a polynomial's value at 0, and unit of weight `u` holds its value at `u + 1`. Any f+1 restore it.

use alloc::vec::Vec;

use borsh::{BorshDeserialize, BorshSerialize};
use zeroize::Zeroizing;

use crate::crypto::{ExchangeKey, Signature, Signer};
pub use crate::data::dealing::{Dealing, DealtPart, UNIT_BYTES, part_digest};
use crate::envelope::SealingKey;
use crate::{Chain, MemberId, Position, Vertex, codec};

/// The two ends of a part's way. Each knows the other's exchange key, and one of them is `own`.
pub struct Way<'a> {
    pub own: &'a dyn Signer,
    pub from: ExchangeKey,
    pub to: ExchangeKey,
}

impl Way<'_> {
    /// Masks a part, or unmasks it. A way carries only one part of a key, so its pad is never used for another. Only a
    /// broken enclave can deal a key a second time, and it can have that key anyway.
    pub fn mask(&self, chain: &Chain, key: &SealingKey, part: &[u8]) -> Zeroizing<Vec<u8>> {
        let other = if self.own.identity().exchange == self.from { self.to } else { self.from };
        let mut hasher = blake3::Hasher::new_derive_key("rorqual v1 part pad");
        hasher.update(&*self.own.agree(&other)).update(&codec::to_vec(&(chain.hash(), key, self.from, self.to)));
        masked(&hasher, part)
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
    /// A host's own part, in the clear.
    pub fn part_of(&self, chain: &Chain, member: MemberId, host: &dyn Signer) -> Option<Zeroizing<Vec<u8>>> {
        let way = Way { own: host, from: self.dealer, to: host.identity().exchange };
        Some(way.mask(chain, &self.key, &self.parts.get(member.index())?.masked))
    }
}

/// Under the dealer's own signature, since an enclave signs any vertex that its host makes.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct SignedDealing {
    pub dealing: Dealing,
    pub signature: Signature,
}

impl SignedDealing {
    /// A dealing is the attachment of a vertex in such a round, where the coin leaves room.
    pub fn may_ride_in(position: Position) -> bool {
        position.round % 4 == 1
    }

    pub fn of(vertex: &Vertex) -> Option<Self> {
        (Self::may_ride_in(vertex.slot.position) && !vertex.attachment.is_empty())
            .then(|| borsh::from_slice(&vertex.attachment).ok())?
    }
}
