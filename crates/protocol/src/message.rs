//! What members send each other.
//!
//! A new kind goes at the end of [`Message`], and raises [`WIRE_VERSION`]. `docs/architecture.md` lists the other
//! places that it needs.

use std::ops::Range;
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;
use rorqual_types::avid::Commitments;
use rorqual_types::boundary::KeyClaim;
use rorqual_types::codec::{self, Blob, DecodeError, Framed};
use rorqual_types::commit::{Certificate, CommitHeader, Tip};
use rorqual_types::crypto::{AckTag, Signature};
use rorqual_types::era::Resumption;
use rorqual_types::erasure::Share;
use rorqual_types::{
    Ballot, Edge, MemberId, MemberSet, Offer, Payload, Position, SignedHeader, SignedVertex, Slot, Term, TransactionId,
};

pub use crate::equivocation::Equivocation;
use crate::opening_proof::{Opening, Voucher};
use crate::plan::{Attempt, CertifiedPlan, End, Plan, PlanVote};
use crate::witness::WitnessRequest;
use crate::{CertifiedCheckpoint, CheckpointId};

/// Two members talk only if theirs are equal.
pub const WIRE_VERSION: u16 = 5;

/// A list in any message but a catch-up's has at most this many entries.
pub(crate) const MAX_LIST: usize = 1024;
/// An answer of headers ends at the first certificate from the usual length on.
pub(crate) const USUAL_HEADERS: usize = 2048;
pub(crate) const MAX_HEADERS: usize = 32_768;

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Message {
    Status(Status),

    /// Begins a setup. It holds the sender's Echo of its own key, with its enclave's evidence.
    Key {
        echo: Echo,
        evidence: Vec<u8>,
    },
    Echo(Echo),
    /// Asks for the certificate of a member's key.
    KeyRequest {
        member: MemberId,
        term: Term,
    },
    KeyCertificate(Arc<Certificate<KeyClaim>>),

    /// Carries the sender's own vertex. Only a vertex that comes in this way gets an Ack or a vote.
    Vertex(Arc<SignedVertex>),
    /// Tells the receiver's enclave that the sender has its vertex of that round.
    Ack {
        position: Position,
        tag: AckTag,
    },
    /// Carries the sender's share of a vertex that it holds whole.
    Share {
        header: SignedHeader,
        share: Share,
        #[borsh(skip)]
        shards: Blob,
    },
    /// Each have notice says that the sender holds these authors' vertices of a round. It stands for their shares.
    Haves(Vec<(Position, MemberSet)>),
    /// These authors left the sender without a vertex, so it wants share bodies of theirs at once.
    Missed(MemberSet),
    /// 6Δ after signing in `position`, the sender held no vertex of these members from that round or later.
    Delay {
        position: Position,
        members: MemberSet,
    },

    /// Asks for the vertices in these slots.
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

    /// Carries transactions that the sender could not get ordered, or has no room on its links to broadcast.
    Handover(#[borsh(skip)] Payload),

    TipSignature(Tip, Signature),
    TipCertificate(Arc<Certificate<Tip>>),
    CheckpointSignature(CheckpointId, Signature),
    Checkpoint(Arc<CertifiedCheckpoint>),

    HeadersRequest {
        from: u64,
        until: u64,
    },
    /// Carries consecutive headers and the last one's certificate, which may be missing if that ends the request.
    Headers {
        headers: Vec<CommitHeader>,
        certificate: Option<Certificate<Tip>>,
    },
    CommitsRequest {
        from: u64,
        until: u64,
        ids_only: bool,
    },
    /// Carries the transactions of whole commits starting at `from`, or else their ids.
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

    /// Proves that an enclave is broken.
    Equivocation(Arc<Equivocation>),

    /// Goes from a vertex's author to the chunk's holder, and from that holder to all.
    Chunk(Chunk),
    Votes(Vec<Vote>),
    /// Asks how the receiver has voted in these slots. Only a broadcast with unsigned votes needs it.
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
    /// Asks for the openings from a commit on. It is answered once, as soon as the receiver has opened that commit.
    OpeningsRequest {
        from: u64,
    },
    /// Carries openings that the sender has. It keeps nothing below `first_commit`.
    Openings {
        first_commit: u64,
        openings: Vec<Arc<Opening>>,
    },
    /// This and the next do what `PartRequest` and `Part` do, for the key that this era inherits.
    InheritedPartRequest {
        term: Term,
    },
    InheritedPart {
        term: Term,
        masked: Vec<u8>,
    },

    /// Says whether the sender has more to broadcast than its links carry, and so wants no surplus handed over.
    Full(bool),
    /// This and the next do what `PartRequest` and `Part` do, for a dealing that waits for approvals.
    CandidatePartRequest {
        term: Term,
        dealer: MemberId,
    },
    CandidatePart {
        term: Term,
        dealer: MemberId,
        masked: Vec<u8>,
    },

    /// Carries the sender's signature on each opening that it keeps of these commits.
    Vouchers {
        commits: Range<u64>,
        vouchers: Vec<Voucher>,
    },
    VouchersRequest {
        from: u64,
    },

    /// The sender is frozen, has output this round, and holds proofs against these members.
    Frozen {
        output: Position,
        culprits: MemberSet,
    },
    WitnessRequest(WitnessRequest),
    /// Carries one vertex of a page of a witness. `fetch` is that of the request.
    Witness {
        fetch: u32,
        vertex: Arc<SignedVertex>,
    },
    /// Ends the page that began at a slot, and says where the next begins if there is more.
    WitnessEnd {
        fetch: u32,
        page: Slot,
        more_from: Option<Slot>,
    },
    End(End, Signature),
    /// Says which attempt the sender wishes for, and which it has entered. That one's leader also gets its lock.
    Attempt {
        wish: Attempt,
        attempt: Attempt,
        lock: Option<Arc<CertifiedPlan>>,
    },
    /// Comes from the attempt's leader, with the votes of a quorum if that has prepared the plan before.
    Proposal {
        attempt: Attempt,
        plan: Arc<Plan>,
        prepared: Option<Certificate<PlanVote>>,
    },
    PlanVote(PlanVote, Signature),
    /// Carries the plan that a quorum has confirmed.
    Decision(Arc<CertifiedPlan>),
    /// Carries the sender's signatures on the resumption that is decided, and on its tip.
    Resumed {
        resumption: Resumption,
        signature: Signature,
        on_tip: Signature,
    },

    /// Lists vertices that the sender holds and has not delivered, and asks for a rival of any of them.
    Held(Vec<Edge>),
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

/// A host's vote for an offered vertex. An anchor's votes are something else: the strong edges to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Vote {
    pub ballot: Ballot,
    pub backing: Backing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Backing {
    Signed(Signature),
    /// This and the next two are Bracha's steps, which only the link authenticates. Each counts for those before it.
    Echo,
    Ready,
    Delivered,
}

/// A status is sent on connecting, when the wish rises, and on a timer. It lets each side repair what the other has
/// lost.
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

impl Message {
    /// Returns the slot of the vertex that it carries, whole or in part.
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
            Self::Vertex(vertex) | Self::Relay(vertex) | Self::Witness { vertex, .. } => vertex.blob(),
            Self::Handover(payload) | Self::Commits { payload, .. } => Some(payload.blob()),
            Self::Share { shards, .. } => Some(shards),
            Self::Chunk(chunk) => Some(&chunk.columns),
            _ => None,
        }
    }

    fn set_blob(&mut self, rest: Bytes) -> Result<(), DecodeError> {
        match self {
            Self::Vertex(vertex) | Self::Relay(vertex) | Self::Witness { vertex, .. } => {
                Arc::make_mut(vertex).set_blob(rest)?
            }
            Self::Handover(payload) | Self::Commits { payload, .. } => *payload = Payload::parse(rest)?,
            Self::Share { share, shards, .. } => {
                share.shards = rest.clone();
                *shards = rest.into();
            }
            Self::Chunk(chunk) => chunk.columns = rest.into(),
            _ => codec::no_blob(&rest)?,
        }
        Ok(())
    }
}
