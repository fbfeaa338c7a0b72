//! What a member stores. New kinds go at the end of each enum.

use std::ops::Range;
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};
use rorqual_types::boundary::KeyClaim;
use rorqual_types::commit::{Certificate, CommitHeader, Tip};
use rorqual_types::crypto::PublicKey;
use rorqual_types::era::{Closing, Era};
use rorqual_types::{Ballot, Edge, Offer, Payload, Position, SignedVertex, Slot, Term, TransactionId, Vertex};

use crate::message::{Echo, Equivocation};
pub use crate::opening_proof::Opening;
use crate::opening_proof::OpeningProof;
use crate::plan::Pledges;
use crate::witness::WitnessPart;
use crate::{CertifiedCheckpoint, Halt, OrderState};

/// After a crash the store must hold every record up to its last sync, and a prefix of the later ones.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Record {
    /// Transactions that this member has promised to order. `batch` only rises.
    Accepted {
        batch: u64,
        payload: Payload,
    },
    /// A proposal is stored before the enclave or the peers see it. Its payload shares pieces with `Accepted` ones.
    Proposed(Arc<Proposal>),
    /// A vertex that has entered the DAG, after all its ancestors. An own vertex shares its proposal's payload.
    Vertex(Arc<SignedVertex>),
    Fact(Fact),
    Snapshot(Arc<Snapshot>),

    /// The next commit. Its index jumps only if the peers had pruned the commits before it; the log then starts
    /// here.
    Commit(Arc<CommitRecord>),
    /// This certifies a commit that is stored already, and is later than the last one certified.
    Certificate(Arc<Certificate<Tip>>),
    /// This opens a certified commit that has envelopes. After a crash it may come again.
    Opened(Arc<Opening>),
    /// This proves an opening that is stored already. After a crash it may come again.
    OpeningProof(Arc<OpeningProof>),
}

/// The vertices that a member asks to have endorsed at one time.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Proposal {
    /// The key of the enclave that is asked, or the host's own key for an offer.
    pub key: PublicKey,
    /// They are of consecutive rounds, in ascending order. Only the last carries the payload.
    pub vertices: Vec<Vertex>,
    #[borsh(skip)]
    pub payload: Payload,
}

/// A fact is a small thing that must outlive a restart. Every snapshot repeats those that still matter.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Fact {
    /// The owner's Echo of the one key that this member echoes for that owner and term.
    Echoed(Echo),
    KeyCertificate(Arc<Certificate<KeyClaim>>),
    Wished(Term),
    Entered(Term),
    /// The vertex that this member's first one in the next term must link to.
    LatestOwnVertex(Edge),
    /// Whether this member has lost stored data and not yet found its way back.
    LostData(bool),
    Checkpoint(Arc<CertifiedCheckpoint>),
    Equivocation(Arc<Equivocation>),
    /// This member may have echoed others' keys for earlier terms than this, and lost the record.
    EchoesFrom(Term),
    /// The highest position that this member may have asked an enclave to sign.
    AskedUpTo(Position),
    /// A quorum has certified another log than this member's, of this many commits.
    Diverged(u64),
    /// The one vertex of its slot that this member votes for, or echoes.
    Voted(Offer),
    /// This member has sent Bracha's Ready. Members that lack the vertex may need it repeated.
    Readied(Ballot),
    /// A host has signed these two vertices for one slot.
    TwoOffers(Arc<[Offer; 2]>),
    /// Any commit whose envelopes are not opened yet lies in here.
    Unopened(Range<u64>),
    /// This is stored before the commit that ends the era.
    Closing(Arc<Closing>),
    /// Each snapshot of an era after the first names its era. All records that follow are of that era too.
    Era(Era),
    /// This comes before an era's first snapshot. The store forgets all vertices, and any commit after this one.
    Reset {
        last: Option<CommitHeader>,
    },
    /// Its operator has signed a resumption.
    Superseded,
    /// This many commits are known from a catch-up to be certified, though their certificate may not be stored.
    Fetched(u64),
    /// Each opening below this commit has its proof stored, or can get none.
    ProvedOpenings(u64),
    /// An enclave is broken, and this member froze when its log had this many commits. No snapshot of that era follows.
    Frozen {
        proof: Arc<Equivocation>,
        commits: u64,
    },
    /// A frozen member has taken a longer log on this witness. It is stored before that log's commits.
    Witness(Arc<WitnessPart>),
    Pledges(Pledges),
    /// Clients may have seen these commits, which were taken back when that era began. It comes before the `Reset`.
    TookBack {
        era: Era,
        commits: Range<u64>,
    },
    /// Of the batches accepted so far, all but these are in the log. They are in ascending order.
    LiveBatches(Vec<u64>),
}

/// A snapshot stands for the whole journal before it, except for the records that it names.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Snapshot {
    pub order: OrderState,
    pub facts: Vec<Fact>,
    pub next_batch: u64,
    /// The `Accepted` records that recovery needs.
    pub live_batches: Vec<u64>,
    /// The `Vertex` records that recovery needs.
    pub live_vertices: Vec<Slot>,
    /// Whether recovery needs the last `Proposed` record.
    pub live_proposal: bool,
    /// Peers may ask for any stored vertex from here on, so [`crate::Archive`] must find it, after a restart too.
    pub serve_from: Position,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CommitRecord {
    pub header: CommitHeader,
    pub ids: Vec<TransactionId>,
    pub content: Content,
}

/// Where a commit's transactions are.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Content {
    /// They are in vertices that were stored before it, at or above the last snapshot's `serve_from`.
    Vertices(Vec<Source>),
    /// They came in a catch-up, and are here.
    Fetched(Payload),
    /// The peers had pruned them. The ids still serve the duplicate window.
    Pruned,
}

/// A vertex that gives transactions to a commit.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Source {
    pub slot: Slot,
    /// Indices in the vertex's payload that are left out, in ascending order.
    pub duplicates: Vec<u32>,
}

impl Source {
    /// Returns the part of the vertex's payload that is in the commit.
    pub fn select(&self, payload: &Payload) -> Payload {
        if self.duplicates.is_empty() {
            return payload.clone();
        }
        let mut duplicates = self.duplicates.iter().peekable();
        payload.select(|index, _| duplicates.next_if(|&&duplicate| duplicate as usize == index).is_none())
    }
}

impl Proposal {
    /// Returns each vertex with its payload.
    pub(crate) fn parts(&self) -> impl Iterator<Item = (&Vertex, Payload)> {
        let payload = |nth| if nth == self.vertices.len() { self.payload.clone() } else { Payload::default() };
        (1..).zip(&self.vertices).map(move |(nth, vertex)| (vertex, payload(nth)))
    }
}

impl From<&Halt> for Fact {
    fn from(halt: &Halt) -> Self {
        match halt {
            Halt::BrokenEnclave(proof) => Self::Equivocation(Arc::clone(proof)),
            Halt::Diverged { commits } => Self::Diverged(*commits),
            Halt::Superseded => Self::Superseded,
        }
    }
}
