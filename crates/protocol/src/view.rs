//! What a member shows its operator and its clients.

use std::sync::Arc;

use rorqual_types::boundary::Platform;
use rorqual_types::{MemberId, MemberSet, Position, Round, Slot, Term};

use crate::Halt;
use crate::message::Equivocation;

#[derive(Clone, Debug)]
pub struct View {
    pub member: MemberId,
    pub term: Term,
    /// The round of its latest vertex in this term, or the highest in its DAG if it signs none.
    pub round: Round,
    /// The platform of the enclave that it is attached to.
    pub enclave: Option<Platform>,
    pub activity: Activity,
    pub mempool_transactions: usize,
    pub mempool_bytes: usize,
    /// The size of its own clients' transactions that wait for room on the links or in a vertex.
    pub unsent_bytes: usize,
    /// How many accepted transactions have been ordered since the start of this process or era.
    pub settled_transactions: u64,
    /// The log's length, with what is not stored or opened yet.
    pub commits: u64,
    /// There is one entry for each member, this one too.
    pub members: Vec<PeerView>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Activity {
    /// It is caught up, and makes vertices.
    Signing,
    /// It has links to less than a quorum. It still accepts transactions.
    NoQuorum,
    /// It follows the log while it waits for an enclave, for a key certificate or for the next term.
    AwaitingKey,
    CatchingUp,
    /// It has lost stored data, and signs nothing until a new term has a certified checkpoint.
    Recovering,
    /// An enclave is broken. It signs no vertex or commit until the members have agreed where the era ends, and still
    /// accepts transactions.
    Frozen(FreezeView),
    Halted(Halt),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FreezeView {
    pub step: FreezeStep,
    /// There is one for each member that it knows to have broken an enclave in this era.
    pub proofs: Vec<Arc<Equivocation>>,
}

/// How far a recovery has come at this member.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum FreezeStep {
    /// It waits for its peers to say where their logs end, and fetches the longer ones.
    Level,
    /// It has signed the end of its log, and waits for a quorum to sign the same.
    End,
    /// It votes on which end to take.
    Agree,
    /// It has signed the resumption, and waits for a quorum to sign it.
    Resume,
}

#[derive(Clone, Debug)]
pub struct PeerView {
    pub member: MemberId,
    pub connected: bool,
    /// The platform of its certified key in this term.
    pub enclave: Option<Platform>,
    /// Why this member would not echo its latest key.
    pub key_refusal: Option<String>,
    pub latest_vertex: Option<Position>,
    /// Whether its vertices are anchors at present.
    pub is_anchor: bool,
    pub late: Option<Lateness>,
    /// The first round in which its host was seen to sign two vertices.
    pub equivocated: Option<Position>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lateness {
    /// When the present unbroken run of marks began.
    pub since_unix_ms: u64,
    /// The round of the latest mark. The paper calls it `LDR`.
    pub position: Position,
    pub evidence: LateEvidence,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LateEvidence {
    /// Its own enclave says so, in the header of its vertex in this position.
    EnclaveMark { header: Position },
    /// These members, at least f+1, sent Delay messages about it.
    DelayMessages { from: MemberSet },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TransactionState {
    Pending,
    /// Show it only once an [`crate::Action::Log`] has covered the commit.
    Ordered {
        commit: u64,
        /// The transaction's index in that commit, which the API calls its position.
        position: u32,
    },
}

#[derive(Clone, Copy, Debug)]
pub struct VertexView {
    pub slot: Slot,
    /// The authors of the next round's vertices that have a strong edge to it.
    pub votes: MemberSet,
    pub is_delivered: bool,
    /// Whether it is its round's first anchor, by the present reputation.
    pub is_first_anchor: bool,
}
