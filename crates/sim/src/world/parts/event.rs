//! Lists what can be scheduled to happen at a virtual time.

use std::rc::Rc;
use std::sync::Arc;

use rorqual_protocol::{Checked, Message};
use rorqual_types::boundary::{Request, Response};
use rorqual_types::{Chain, MemberId, MemberSet};

use super::ConnectionId;
use crate::scenario::Fault;

/// An event with an `incarnation` or a `session` is dropped if its host has moved on to a later one.
pub(crate) enum SimEvent {
    /// A message reaches a machine.
    Arrival { to: MemberId, incarnation: u32, message: Rc<Checked> },
    /// A probe of the link layer reaches a machine.
    Probe { to: MemberId, incarnation: u32, from: ConnectionId },
    /// The answer to a probe comes back.
    Echo { to: ConnectionId, clock_us: u64 },
    /// A request reaches a member's enclave.
    EnclaveRequest { member: MemberId, session: u32, request: Request },
    /// The enclave's response reaches its member.
    EnclaveResponse { member: MemberId, session: u32, response: Response },
    /// A member's write to its disk ends.
    Written { member: MemberId, incarnation: u32 },
    /// The transaction of the load that has this number is due.
    Load(u64),
    /// A client submits a transaction of the load again.
    Submission { member: MemberId, number: u64 },
    /// A fault begins or ends.
    Fault(Fault),
    /// A machine's adversary gets its turn, as it does every Δ.
    AdversaryTick(MemberId),
    /// An adversary sends a message that it has delayed. `to` holds members' numbers in that era.
    AdversarySend { from: MemberId, era: usize, to: MemberSet, message: Box<Message> },
    /// A machine learns of a later era.
    EraAnnouncement { to: MemberId, incarnation: u32, chain: Arc<Chain> },
    /// The operators get their turn, as they do every Δ in a run that can have a later era.
    OperatorsTick,
}
