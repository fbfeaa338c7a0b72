//! Carries out the protocol's actions, from whichever thread releases them. Nothing here blocks.

use std::collections::VecDeque;
use std::mem::take;
use std::sync::Arc;

use parking_lot::Mutex;
use rorqual_protocol::{Action, SubmitError, Ticket};
use rorqual_types::era::Succession;
use tokio::sync::{SetOnce, oneshot};

use super::Outbox;
use super::task_queue::TaskQueue;
use crate::shared::{SharedState, SharedUplink, VisibleLog};
use crate::util::frames::Chunks;

type StoredSender = oneshot::Sender<Result<(), SubmitError>>;

/// Holds the targets of one era's actions.
pub(crate) struct Effects {
    pub uplink: Arc<SharedUplink>,
    pub enclave: Arc<Outbox>,
    pub tasks: TaskQueue,
    pub shared: Arc<SharedState>,
    /// Says how the era ended, if this member saw it end.
    pub ending: SetOnce<Arc<Succession>>,
    /// Holds the submissions that wait to be stored, in the order in which the protocol accepts their tickets.
    tickets: Mutex<VecDeque<(Ticket, StoredSender)>>,
}

impl Effects {
    pub fn new(members: usize, uplink: Arc<SharedUplink>, shared: Arc<SharedState>) -> Self {
        Self {
            uplink,
            enclave: Arc::default(),
            shared,
            tasks: TaskQueue::new(members),
            ending: SetOnce::new(),
            tickets: Mutex::default(),
        }
    }

    /// Has `answer` told when the protocol reports that the submission with this ticket is stored.
    pub fn await_ticket(&self, ticket: Ticket, answer: StoredSender) {
        self.tickets.lock().push_back((ticket, answer));
    }

    pub fn perform(&self, actions: Vec<Action>) {
        // The sends happen under one lock, so that what goes to one peer leaves in one write.
        if actions.iter().any(|action| matches!(action, Action::Send { .. } | Action::Stream(_))) {
            self.uplink.with(|uplink, now_us| actions.iter().for_each(|action| uplink.perform(now_us, action)));
        }
        for action in actions {
            match action {
                Action::Send { .. } | Action::Stream(_) => {}
                Action::Enclave(request) => self.enclave.push(&Chunks::frame(&request)),
                Action::Task(task) => self.tasks.push(task),
                Action::Accepted(ticket) => {
                    if let Some((_, answer)) = self.tickets.lock().pop_front_if(|(awaited, _)| *awaited == ticket) {
                        let _ = answer.send(Ok(()));
                    }
                }
                Action::Log { commits, certified, proved } => {
                    self.shared.visible.send_modify(|it| *it = VisibleLog { commits, certified, proved, ..take(it) });
                }
                Action::Succession(succession) => drop(self.ending.set(succession)),
                Action::Notice(text) => tracing::info!("{text}"),
                Action::Halt(halt) => {
                    tracing::error!("halted: {halt}. This member now serves only its certified commits");
                    self.shared.visible.send_modify(|visible| visible.halt = Some(halt));
                }
            }
        }
    }
}
