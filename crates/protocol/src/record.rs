//! What a member stores. New kinds go at the end of each enum.

use std::ops::Range;
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};
use rorqual_types::boundary::KeyClaim;
use rorqual_types::commit::{Certificate, CommitHeader, Tip};
use rorqual_types::crypto::PublicKey;
use rorqual_types::envelope::Plaintexts;
use rorqual_types::era::{Closing, Era};
use rorqual_types::{Ballot, Link, Offer, Payload, Position, SignedVertex, Slot, Term, TransactionId, Vertex};

use crate::message::{Echo, Equivocation};
use crate::opening_proof::OpeningProof;
use crate::{CertifiedCheckpoint, Halt, OrderState};

/// After a crash the store must hold every record up to its last sync, and a prefix of the later ones.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Record {
    /// Transactions that this member has promised to order. `batch` only rises.
    Accepted {
        batch: u64,
        payload: Payload,
    },
    /// A request to the enclave or for votes, stored before it is made. The payload shares pieces with `Accepted` ones.
    Proposed(Arc<Proposal>),
    /// A vertex that has entered the DAG, after all its ancestors. An own vertex shares its proposal's payload.
    Vertex(Arc<SignedVertex>),
    Fact(Fact),
    Snapshot(Arc<Snapshot>),

    /// The next commit. Its index jumps only if the peers had pruned the commits before it; the log then starts
    /// here.
    Commit(Arc<Commit>),
    /// For a commit that is stored already, and later than the last one certified.
    Certificate(Arc<Certificate<Tip>>),
    /// For a certified commit that has envelopes. After a crash it may come again.
    Opened(Arc<Opening>),
    /// For an opening that is stored already. After a crash it may come again.
    OpeningProof(Arc<OpeningProof>),
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Opening {
    pub commit: u64,
    /// One for each of its envelopes.
    pub plaintexts: Plaintexts,
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Proposal {
    /// The enclave that is asked, or else the host's own key.
    pub key: PublicKey,
    /// In ascending order. Only the last carries the payload.
    pub vertices: Vec<Vertex>,
    #[borsh(skip)]
    pub payload: Payload,
}

/// Small things that must outlive a restart. Every snapshot repeats those that still matter.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Fact {
    /// The owner's Echo of the one key that this member echoes for that owner and term.
    Echoed(Echo),
    KeyCertificate(Arc<Certificate<KeyClaim>>),
    Wished(Term),
    Entered(Term),
    LatestOwnVertex(Link),
    /// Whether this member has lost stored data and not yet found its way back.
    Amnesia(bool),
    Checkpoint(Arc<CertifiedCheckpoint>),
    Equivocation(Arc<Equivocation>),
    /// It may have echoed others' keys for earlier terms than this, and lost the record.
    EchoesFrom(Term),
    /// The highest position that it may have asked an enclave to sign.
    AskedUpTo(Position),
    /// A quorum has certified another log than this member's, of this many commits.
    Diverged(u64),
    /// The one vertex of its slot that this member votes for, or echoes.
    Voted(Offer),
    /// Bracha's Ready. Members that lack the vertex may need it repeated.
    Readied(Ballot),
    /// Two vertices for one slot under a host's key.
    TwoOffers(Arc<[Offer; 2]>),
    /// Any commit whose envelopes are not opened yet lies in here.
    Unopened(Range<u64>),
    /// Stored before the commit that ends the era.
    Closing(Arc<Closing>),
    /// In each snapshot of an era after the first. It is the era of all that follows, too.
    Era(Era),
    /// Comes before an era's first snapshot. The store forgets all vertices, and any commit after this one.
    Reset {
        last: Option<CommitHeader>,
    },
    /// Its operator has signed a resumption.
    Superseded,
    /// This many commits are known from a catch-up to be certified, though their certificate may not be stored.
    Fetched(u64),
    /// Each opening below this commit has its proof stored, or can get none.
    ProvedOpenings(u64),
}

/// Stands for the whole journal before it, except for the records that it names.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Snapshot {
    pub order: OrderState,
    pub facts: Vec<Fact>,
    pub next_batch: u64,
    /// `Accepted` records that recovery needs.
    pub live_batches: Vec<u64>,
    /// `Vertex` records that recovery needs.
    pub live_vertices: Vec<Slot>,
    /// Whether recovery needs the last `Proposed` record.
    pub live_proposal: bool,
    /// Peers may ask for any stored vertex from here on, so [`crate::Archive`] must find it, after a restart too.
    pub serve_from: Position,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Commit {
    pub header: CommitHeader,
    pub ids: Vec<TransactionId>,
    pub content: Content,
}

/// Where a commit's transactions are.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Content {
    /// In vertices that were stored before it, at or above the last snapshot's `serve_from`.
    Vertices(Vec<Source>),
    /// Here, from catch-up.
    Fetched(Payload),
    /// Nowhere: the peers had pruned them. The ids still serve the duplicate window.
    Pruned,
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Source {
    pub slot: Slot,
    /// Indices in the vertex's payload that are left out, in ascending order.
    pub duplicates: Vec<u32>,
}

impl Source {
    /// The part of the vertex's payload that is in the commit.
    pub fn select(&self, payload: &Payload) -> Payload {
        if self.duplicates.is_empty() {
            return payload.clone();
        }
        let mut duplicates = self.duplicates.iter().peekable();
        payload.select(|index, _| duplicates.next_if(|&&duplicate| duplicate as usize == index).is_none())
    }
}

impl Proposal {
    /// Each vertex with its payload.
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
