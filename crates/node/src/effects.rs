//! Carries out the protocol's actions, from whichever thread releases them. Nothing here blocks.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::sync::atomic::AtomicUsize;

use rorqual_protocol::{Action, Halt, SubmitError, Ticket};
use tokio::sync::{oneshot, watch};

use crate::chunks::Chunks;
use crate::collateral::Courier;
use crate::lock;
use crate::meters::Meters;
use crate::peers::{Outbox, Outboxes};
use crate::tasks::Tasks;

/// How much of the log clients may see.
#[derive(Clone, Debug, Default)]
pub(crate) struct Shown {
    pub commits: u64,
    pub certified: u64,
    pub halt: Option<Halt>,
}

type Answer = oneshot::Sender<Result<(), SubmitError>>;

pub(crate) struct Effects {
    pub peers: Outboxes,
    pub enclave: Outbox,
    pub courier: Courier,
    pub tasks: Tasks,
    pub meters: Meters,
    pub shown: watch::Sender<Shown>,
    /// As of the last poll.
    pub room_bytes: AtomicUsize,
    tickets: Mutex<VecDeque<(Ticket, Answer)>>,
}

impl Effects {
    pub fn new(members: usize, shown: Shown, courier: Courier, meters: Meters) -> Self {
        Self {
            peers: Outboxes::new(members),
            enclave: Outbox::default(),
            courier,
            meters,
            tasks: Tasks::new(members),
            shown: watch::Sender::new(shown),
            room_bytes: AtomicUsize::new(usize::MAX),
            tickets: Mutex::default(),
        }
    }

    pub fn await_ticket(&self, ticket: Ticket, answer: Answer) {
        lock(&self.tickets).push_back((ticket, answer));
    }

    pub fn perform(&self, actions: Vec<Action>) {
        for action in actions {
            match action {
                Action::Send { to, message } => self.peers.send(to, &message),
                Action::Enclave(request) => self.enclave.push(&Chunks::frame(&request)),
                Action::Task(task) => self.tasks.push(task),
                Action::Accepted(ticket) => {
                    if let Some((_, answer)) = lock(&self.tickets).pop_front_if(|(awaited, _)| *awaited == ticket) {
                        let _ = answer.send(Ok(()));
                    }
                }
                Action::Log { commits, certified } => {
                    self.shown.send_modify(|shown| (shown.commits, shown.certified) = (commits, certified));
                }
                Action::Notice(text) => tracing::info!("{text}"),
                Action::Halt(halt) => {
                    tracing::error!("halted: {halt}. This member now serves only its certified commits");
                    self.shown.send_modify(|shown| shown.halt = Some(halt));
                }
            }
        }
    }
}
