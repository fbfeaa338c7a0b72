//! What members send each other. New kinds go at the end of [`Message`].

use std::ops::Range;
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;
use rorqual_types::avid::Commitments;
use rorqual_types::boundary::KeyClaim;
use rorqual_types::codec::{self, Blob, DecodeError, Framed};
use rorqual_types::commit::{Certificate, CommitHeader, Tip};
use rorqual_types::crypto::{AckTag, Signature};
use rorqual_types::erasure::Share;
use rorqual_types::{
    Ballot, MemberId, MemberSet, Offer, Payload, Position, SignedHeader, SignedVertex, Slot, Term, TransactionId,
};

use crate::opening_proof::Voucher;
use crate::record::Opening;
use crate::{CertifiedCheckpoint, CheckpointId};

/// Two members talk only if theirs are equal.
pub const WIRE_VERSION: u16 = 4;

/// Entries in the list of any message but a catch-up's.
pub(crate) const MAX_LIST: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Message {
    Status(Status),

    /// Algorithm 3's Key: the sender's Echo of its own enclave's key, with the attestation.
    Key {
        echo: Echo,
        evidence: Vec<u8>,
    },
    Echo(Echo),
    KeyRequest {
        member: MemberId,
        term: Term,
    },
    KeyCertificate(Arc<Certificate<KeyClaim>>),

    /// The sender's own vertex. Only this gets an Ack or a vote.
    Vertex(Arc<SignedVertex>),
    Ack {
        position: Position,
        tag: AckTag,
    },
    /// The sender's share of a vertex that it holds whole.
    Share {
        header: SignedHeader,
        share: Share,
        #[borsh(skip)]
        shards: Blob,
    },
    /// Shares without bodies: the sender holds these authors' vertices whole.
    Receipts(Vec<(Position, MemberSet)>),
    /// These authors left the sender without a vertex, so it wants share bodies of theirs at once.
    Missed(MemberSet),
    /// 6Δ after signing in `position`, the sender held no vertex of these members from that round or later.
    Delay {
        position: Position,
        members: MemberSet,
    },

    Request(Vec<Slot>),
    /// Asks for all vertices from a round on, but for those `held`, which are in ascending order.
    Sync {
        from: Position,
        held: Vec<(Position, MemberSet)>,
    },
    /// Answers a `Request` or a `Sync`.
    Relay(Arc<SignedVertex>),
    /// Ends the answer to a `Sync`, and says where to go on if it was cut short.
    SyncEnd {
        more_from: Option<Position>,
    },

    /// Transactions that the sender accepted and could not get ordered, or has no room on its links to broadcast.
    Handover(#[borsh(skip)] Payload),

    TipSignature(Tip, Signature),
    TipCertificate(Arc<Certificate<Tip>>),
    CheckpointSignature(CheckpointId, Signature),
    Checkpoint(Arc<CertifiedCheckpoint>),

    HeadersRequest {
        from: u64,
        until: u64,
    },
    /// Consecutive headers. The certificate is the last one's, and is left out when that one ends the request.
    Headers {
        headers: Vec<CommitHeader>,
        certificate: Option<Certificate<Tip>>,
    },
    CommitsRequest {
        from: u64,
        until: u64,
        ids_only: bool,
    },
    /// The transactions of whole commits starting at `from`, or else their ids.
    Commits {
        from: u64,
        ids: Vec<TransactionId>,
        #[borsh(skip)]
        payload: Payload,
    },
    /// The sender keeps no transactions of commits below this one.
    Pruned {
        first_commit: u64,
    },

    /// Two headers for one slot under one key.
    Equivocation(Arc<Equivocation>),

    /// From a vertex's author to the chunk's holder, and from that holder to all.
    Chunk(Chunk),
    Votes(Vec<Vote>),
    VotesRequest(Vec<Slot>),
    VoteCertificate(Arc<Certificate<Ballot>>),
    /// The receiver has offered a vertex for a slot in which the sender has voted for this one.
    EarlierOffer(Offer),

    /// Asks for the receiver's part of the sealing key, for the sender's certified enclave of this term.
    PartRequest {
        term: Term,
    },
    Part {
        term: Term,
        masked: Vec<u8>,
    },
    /// Answered once, as soon as the receiver has opened that commit.
    OpeningsRequest {
        from: u64,
    },
    /// The sender vouches for these, and keeps nothing below `first_commit`.
    Openings {
        first_commit: u64,
        openings: Vec<Arc<Opening>>,
    },
    /// As `PartRequest` and `Part`, for the key that this era inherits.
    InheritedPartRequest {
        term: Term,
    },
    InheritedPart {
        term: Term,
        masked: Vec<u8>,
    },

    /// Whether the sender has more to broadcast than its links carry, and so wants no surplus handed over.
    Full(bool),
    /// As `PartRequest` and `Part`, for a dealing that waits for approvals.
    CandidatePartRequest {
        term: Term,
        dealer: MemberId,
    },
    CandidatePart {
        term: Term,
        dealer: MemberId,
        masked: Vec<u8>,
    },

    /// The sender's signature on each opening that it keeps of these commits.
    Vouchers {
        commits: Range<u64>,
        vouchers: Vec<Voucher>,
    },
    VouchersRequest {
        from: u64,
    },
}

/// One member's part of a vertex under Semi-AVID-PR.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Chunk {
    pub offer: Offer,
    pub commitments: Arc<Commitments>,
    pub holder: MemberId,
    #[borsh(skip)]
    pub columns: Blob,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Vote {
    pub ballot: Ballot,
    pub backing: Backing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Backing {
    Signed(Signature),
    /// Bracha's steps, which only the link authenticates. Each counts for those before it.
    Echo,
    Ready,
    Delivered,
}

/// Sent on connecting, when the wish rises, and on a timer. It lets each side repair what the other has lost.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Status {
    /// The highest term that the sender wishes for. It counts for all lower ones.
    pub wish: Term,
    /// For each author, the latest vertex in the sender's DAG.
    pub frontier: Vec<Position>,
    /// The last round that it has output.
    pub output: Position,
    pub certified_commits: u64,
    pub certified_checkpoint: Position,
}

/// One host's signature on an enclave's key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Echo {
    pub claim: KeyClaim,
    pub signer: MemberId,
    pub signature: Signature,
}

/// Proof that an enclave is broken: its certified key signed two vertices for one slot.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Equivocation {
    pub key: Certificate<KeyClaim>,
    pub headers: [SignedHeader; 2],
}

impl Equivocation {
    pub fn slot(&self) -> Slot {
        self.headers[0].header.slot
    }

    pub fn verify(&self, chain: &rorqual_types::Chain) -> bool {
        let [first, second] = &self.headers;
        let claim = &self.key.statement;
        let slot = self.slot();
        second.header.slot == slot
            && first.header.digest != second.header.digest
            && (claim.member, claim.term) == (slot.author, slot.position.term)
            && self.headers.iter().all(|signed| claim.has_key(&signed.key) && signed.verify(chain))
            && self.key.verify(chain)
    }
}

impl Message {
    /// The slot of the vertex that it carries, whole or in part.
    pub fn carried(&self) -> Option<Slot> {
        match self {
            Self::Vertex(vertex) | Self::Relay(vertex) => Some(vertex.slot()),
            Self::Share { header, .. } => Some(header.header.slot),
            Self::Chunk(chunk) => Some(chunk.offer.ballot.slot),
            _ => None,
        }
    }

    pub fn share(header: SignedHeader, share: Share) -> Self {
        Self::Share { header, shards: share.shards.clone().into(), share }
    }
}

impl Framed for Message {
    fn blob(&self) -> Option<&Blob> {
        match self {
            Self::Vertex(vertex) | Self::Relay(vertex) => vertex.blob(),
            Self::Handover(payload) | Self::Commits { payload, .. } => Some(payload.blob()),
            Self::Share { shards, .. } => Some(shards),
            Self::Chunk(chunk) => Some(&chunk.columns),
            _ => None,
        }
    }

    fn attach(&mut self, rest: Bytes) -> Result<(), DecodeError> {
        match self {
            Self::Vertex(vertex) | Self::Relay(vertex) => Arc::make_mut(vertex).attach(rest)?,
            Self::Handover(payload) | Self::Commits { payload, .. } => *payload = Payload::parse(rest)?,
            Self::Share { share, shards, .. } => (share.shards, *shards) = (rest.clone(), rest.into()),
            Self::Chunk(chunk) => chunk.columns = rest.into(),
            _ => codec::no_blob(&rest)?,
        }
        Ok(())
    }
}
