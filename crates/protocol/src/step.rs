//! What goes into a member and what comes out.

use std::sync::Arc;

use rorqual_types::boundary::{Request, Response};
use rorqual_types::era::Succession;
use rorqual_types::{MemberId, MemberSet, Payload};

use crate::record::{Content, Fact};
use crate::{Branch, Checked, Halt, Message, Record, Scan, Task};

/// The driver's two clocks.
#[derive(Clone, Copy, Debug, Default)]
pub struct Now {
    /// This clock never goes back, and every timer runs on it.
    pub monotonic_us: u64,
    /// This clock serves only timestamps and the expiry of evidence.
    pub unix_ms: u64,
}

#[derive(Clone, Debug)]
pub enum Event {
    Message(Checked),
    /// A link to this peer is up. Anything sent to it before may be lost. It may come twice in a row.
    Connected(MemberId),
    Disconnected(MemberId),
    /// There is a new connection to an enclave, which may be the same as before. Requests made before may be lost.
    EnclaveConnected,
    EnclaveLost,
    Enclave(Response),
    /// A task has searched the store for envelopes.
    Scanned(Scan),
}

/// Names one submission until [`Action::Accepted`] answers it. Tickets are answered in ascending order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(pub u64);

#[derive(Clone, Debug)]
pub enum Action {
    /// Send it, but drop it for a peer without a link. `to` never includes this member.
    Send { to: MemberSet, message: Message },
    /// Send these to all, ahead of the vertex that will carry them. It comes only under an [`crate::Outflow`] with
    /// limits.
    Stream(Payload),
    /// Send it to the enclave, or drop it if there is no connection to one.
    Enclave(Request),
    /// Run it off the protocol's task. Under overload, drop it.
    Task(Task),
    /// The submission is on disk, and will be ordered.
    Accepted(Ticket),
    /// The log on disk has this many commits with all their envelopes opened, and this many of them are certified.
    /// The first `proved` of them have every proof of an opening that they will get.
    Log { commits: u64, certified: u64, proved: u64 },
    /// Tell the operator.
    Notice(String),
    /// This member signs and orders nothing more in this era. It still hands out its proof, if it has one.
    Halt(Halt),
    /// The era is over. Store this, persist every write so far, and recover a member for the next era.
    Succession(Arc<Succession>),
}

/// All that a member wants done.
#[derive(Debug, Default)]
#[must_use]
pub struct Step {
    /// These wait for nothing.
    pub actions: Vec<Action>,
    pub write: Write,
    /// The rare branches that the member has taken since the last step.
    pub branches: Vec<Branch>,
}

/// It holds records to store, and actions that only storing them releases. Persist writes in the order that they came.
#[derive(Debug, Default)]
#[must_use]
pub struct Write {
    pub(crate) records: Vec<Record>,
    pub(crate) then: Vec<Action>,
}

impl Write {
    pub fn is_empty(&self) -> bool {
        self.records.is_empty() && self.then.is_empty()
    }

    pub fn records(&self) -> &[Record] {
        &self.records
    }

    /// Tells whether more waits for it than a client's 202, or news of a certificate.
    pub fn is_urgent(&self) -> bool {
        let shows_more = self.records.iter().any(|record| matches!(record, Record::Commit(_) | Record::Opened(_)));
        self.then.iter().any(|action| match action {
            Action::Accepted(_) => false,
            Action::Log { .. } => shows_more,
            _ => true,
        })
    }

    /// Tells whether this member's own vertex waits for it.
    pub fn sends_vertex(&self) -> bool {
        self.then.iter().any(|action| matches!(action, Action::Send { message: Message::Vertex(_), .. }))
    }

    /// Returns about how much memory it holds.
    pub fn byte_len(&self) -> usize {
        const ITEM_BYTES: usize = 512;
        let bytes = self.records.iter().map(|record| match record {
            Record::Accepted { payload, .. } => payload.byte_len(),
            Record::Vertex(vertex) => vertex.payload.byte_len(),
            Record::Fact(Fact::Witness(part)) => part.vertex.len(),
            Record::Opened(opening) => opening.plaintexts.byte_len(),
            Record::Commit(commit) => match &commit.content {
                Content::Fetched(payload) => size_of_val(&*commit.ids) + payload.byte_len(),
                _ => size_of_val(&*commit.ids),
            },
            _ => 0,
        });
        bytes.sum::<usize>() + (self.records.len() + self.then.len()) * ITEM_BYTES
    }

    /// Joins a later write to this one, so that one sync serves both.
    pub fn append(&mut self, mut later: Self) {
        self.records.append(&mut later.records);
        self.then.append(&mut later.then);
    }

    /// Calls `store(records, sync)`. With `sync`, it must make these and all earlier records durable. Either way
    /// the [`crate::Archive`] must find them afterwards.
    pub fn persist<E>(self, store: impl FnOnce(Vec<Record>, bool) -> Result<(), E>) -> Result<Vec<Action>, E> {
        let sync = self.then.iter().any(|action| !matches!(action, Action::Task(task) if !task.signs()));
        store(self.records, sync)?;
        Ok(self.then)
    }
}
