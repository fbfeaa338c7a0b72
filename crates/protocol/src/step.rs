//! What goes into a member and what comes out.

use std::fmt;
use std::sync::Arc;

use rorqual_types::boundary::{Request, Response};
use rorqual_types::era::Succession;
use rorqual_types::{MemberId, MemberSet, Payload};

use crate::message::Equivocation;
use crate::record::Content;
use crate::{Branch, Checked, Message, Record, Scan, Task};

/// The driver's two clocks.
#[derive(Clone, Copy, Debug, Default)]
pub struct Now {
    /// Never goes back. Every timer runs on it.
    pub monotonic_us: u64,
    /// Only for timestamps.
    pub unix_ms: u64,
}

#[derive(Clone, Debug)]
pub enum Event {
    Message(Checked),
    /// A link to this peer is up. Anything sent to it before may be lost. It may come twice in a row.
    Connected(MemberId),
    Disconnected(MemberId),
    /// A new connection to an enclave, the same as before or another. Requests made before may be lost.
    EnclaveConnected,
    EnclaveLost,
    Enclave(Response),
    Scanned(Scan),
}

/// Names one submission until [`Action::Accepted`] answers it. Tickets are answered in ascending order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(pub u64);

#[derive(Clone, Debug)]
pub enum Action {
    /// Never to this member itself. For a peer without a link, drop it.
    Send { to: MemberSet, message: Message },
    /// Send these to all, ahead of the vertex that will carry them. It comes only under an [`crate::Outflow`] with
    /// limits.
    Stream(Payload),
    /// Without a connection to an enclave, drop it.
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

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Halt {
    BrokenEnclave(Arc<Equivocation>),
    /// A quorum certified another log than this member's, which has `commits` commits.
    Diverged {
        commits: u64,
    },
    /// Its operator has signed a resumption.
    Superseded,
}

impl fmt::Display for Halt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::BrokenEnclave(proof) => {
                let slot = proof.slot();
                write!(f, "member {}'s enclave is broken: it signed two vertices in {}", slot.author, slot.position)
            }
            Self::Diverged { commits } => {
                write!(f, "the committee certified a log that differs from this member's {commits} commits")
            }
            Self::Superseded => f.write_str("its operator has signed a resumption, and it waits for that"),
        }
    }
}

/// All that a member wants done.
#[derive(Debug, Default)]
#[must_use]
pub struct Step {
    /// These wait for nothing.
    pub actions: Vec<Action>,
    pub write: Write,
    /// The rare ways that the member has gone since the last step.
    pub branches: Vec<Branch>,
}

/// Records to store, and actions that only storing them releases. Persist writes in the order that they came.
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

    /// Whether more waits for it than a client's 202, or news of a certificate.
    pub fn is_urgent(&self) -> bool {
        let shows_more = self.records.iter().any(|record| matches!(record, Record::Commit(_) | Record::Opened(_)));
        self.then.iter().any(|action| match action {
            Action::Accepted(_) => false,
            Action::Log { .. } => shows_more,
            _ => true,
        })
    }

    /// Whether this member's own vertex waits for it.
    pub fn sends_vertex(&self) -> bool {
        self.then.iter().any(|action| matches!(action, Action::Send { message: Message::Vertex(_), .. }))
    }

    /// About how much memory it holds.
    pub fn byte_len(&self) -> usize {
        const ITEM_BYTES: usize = 512;
        let bytes = self.records.iter().map(|record| match record {
            Record::Accepted { payload, .. } => payload.byte_len(),
            Record::Vertex(vertex) => vertex.payload.byte_len(),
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

impl Step {
    pub(crate) fn send(&mut self, to: MemberSet, message: Message) {
        if !to.is_empty() {
            self.actions.push(Action::Send { to, message });
        }
    }

    pub(crate) fn reply(&mut self, to: MemberId, message: Message) {
        self.send(MemberSet::only(to), message);
    }

    pub(crate) fn store(&mut self, record: Record) {
        self.write.records.push(record);
    }

    pub(crate) fn once_stored(&mut self, action: Action) {
        self.write.then.push(action);
    }

    pub(crate) fn send_once_stored(&mut self, to: MemberSet, message: Message) {
        if !to.is_empty() {
            self.once_stored(Action::Send { to, message });
        }
    }

    pub(crate) fn took(&mut self, branch: Branch) {
        if !self.branches.contains(&branch) {
            self.branches.push(branch);
        }
    }

    pub(crate) fn notice(&mut self, text: impl Into<String>) {
        self.actions.push(Action::Notice(text.into()));
    }
}
