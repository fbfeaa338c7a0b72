//! The vertices of the DAG, and the endorsements that make each the only one in its slot.

use alloc::vec::Vec;

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

use crate::codec::{self, Blob, DecodeError, Framed};
use crate::commit::Certificate;
use crate::crypto::{PublicKey, Signature, Statement};
use crate::{Ballot, Chain, Digest, MemberSet, Offer, Payload, Position, Slot};

/// This is an edge that names its target by both slot and digest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Edge {
    pub slot: Slot,
    pub digest: Digest,
}

/// Holds a vertex without its transactions. Its *body* is this encoding followed by the payload.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Vertex {
    /// This field comes first, because it is all that the enclave reads of a body.
    pub slot: Slot,
    pub timestamp_ms: u64,
    /// Gives the strong edges, as their authors in the previous round.
    pub parents: MemberSet,
    /// Binds the parents' digests, in order of author.
    pub parents_digest: Digest,
    /// Holds the weak edges, and in round 1 the link to the author's latest vertex.
    pub weak_edges: Vec<Edge>,
    /// This is usually empty. In some rounds it holds the author's shares of Bullshark's coin, or a dealing of the
    /// sealing key.
    pub attachment: Vec<u8>,
}

impl Vertex {
    pub fn digest_parents(parents: impl Iterator<Item = Digest>) -> Digest {
        Digest::of("rorqual v1 parents", &parents.collect::<Vec<_>>())
    }

    pub fn parent_slots(&self) -> impl Iterator<Item = Slot> + use<> {
        let below = self.slot.position.previous();
        self.parents.iter().map(move |author| below.of(author))
    }

    /// Returns the targets of all edges, strong and weak.
    pub fn edges(&self) -> impl Iterator<Item = Slot> {
        self.parent_slots().chain(self.weak_edges.iter().map(|edge| edge.slot))
    }

    pub fn body(&self, payload: &Payload) -> Blob {
        let mut body = Blob::from(Bytes::from(codec::to_vec(self)));
        body.append(payload.blob());
        body
    }

    /// Returns a vertex's digest, which is the hash of its body.
    pub fn digest_body(body: &[impl AsRef<[u8]>]) -> Digest {
        let mut hasher = blake3::Hasher::new_keyed(b"rorqual v1 vertex body..........");
        for chunk in body {
            hasher.update(chunk.as_ref());
        }
        Digest(hasher.finalize().into())
    }
}

/// Describes a vertex's body. An enclave signs at most one for a slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Header {
    pub slot: Slot,
    pub digest: Digest,
    pub body_bytes: u32,
    /// This is the root of the Merkle tree over the members' shares of the body.
    pub shares_root: Digest,
    /// This is the delay mark: the enclave's counter when it last found a dispersal that n−f members had not
    /// acknowledged within 2Δ.
    pub delay: Option<Position>,
}

impl Statement for Header {
    const TAG: &'static str = "rorqual v1 header";
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct SignedHeader {
    pub header: Header,
    /// The key is sent along so that the signature can be checked without the protocol's state. The protocol then only
    /// compares it with the certified key.
    pub key: PublicKey,
    pub signature: Signature,
}

impl SignedHeader {
    /// Returns whether `key` signed the header. It does not check whose key that is.
    pub fn verify(&self, chain: &Chain) -> bool {
        chain.verify(&self.key, &self.header, &self.signature)
    }
}

/// Holds a vertex's endorsement, which makes it the only one in its slot.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Endorsement {
    /// Its author's enclave has signed it.
    Enclave(SignedHeader),
    /// Only its author's host has signed it, which proves nothing. Each member must see the votes for itself.
    Host(Offer),
    /// A quorum of hosts has voted for it.
    Votes(Certificate<Ballot>),
}

impl Endorsement {
    /// Returns the digest of the endorsed vertex.
    pub fn digest(&self) -> Digest {
        match self {
            Self::Enclave(signed) => signed.header.digest,
            Self::Host(Offer { ballot, .. }) | Self::Votes(Certificate { statement: ballot, .. }) => ballot.digest,
        }
    }

    pub fn header(&self) -> Option<&SignedHeader> {
        match self {
            Self::Enclave(signed) => Some(signed),
            Self::Host(_) | Self::Votes(_) => None,
        }
    }

    /// Returns the author's own vote. A certificate holds one only if the author is among its signers.
    pub fn offer(&self) -> Option<Offer> {
        match self {
            Self::Enclave(_) => None,
            Self::Host(offer) => Some(*offer),
            Self::Votes(Certificate { statement: ballot, signatures }) => {
                let (_, signature) = signatures.iter().find(|(signer, _)| *signer == ballot.slot.author)?;
                Some(Offer { ballot: *ballot, signature: *signature })
            }
        }
    }
}

/// Holds a vertex with its transactions and its endorsement.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct SignedVertex {
    pub endorsement: Endorsement,
    pub vertex: Vertex,
    #[borsh(skip)]
    pub payload: Payload,
}

impl SignedVertex {
    /// Decodes a body. It does not check that the endorsement is for that body.
    pub fn from_body(endorsement: Endorsement, body: Bytes) -> Result<Self, DecodeError> {
        let mut rest = &body[..];
        let vertex = Vertex::deserialize(&mut rest).map_err(|_| DecodeError::Malformed)?;
        let payload = Payload::parse(body.slice(body.len() - rest.len()..))?;
        Ok(Self { endorsement, vertex, payload })
    }

    pub fn slot(&self) -> Slot {
        self.vertex.slot
    }

    pub fn as_edge(&self) -> Edge {
        Edge { slot: self.slot(), digest: self.endorsement.digest() }
    }

    pub fn body(&self) -> Blob {
        self.vertex.body(&self.payload)
    }
}

impl Framed for SignedVertex {
    fn blob(&self) -> Option<&Blob> {
        Some(self.payload.blob())
    }

    fn set_blob(&mut self, rest: Bytes) -> Result<(), DecodeError> {
        self.payload = Payload::parse(rest)?;
        Ok(())
    }
}
