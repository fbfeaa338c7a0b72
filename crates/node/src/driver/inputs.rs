//! The channel through which everything reaches the protocol's task.

use std::sync::Arc;

use rorqual_protocol::{Batch, Event, Member, SubmitError};
use rorqual_types::TransactionId;
use rorqual_types::era::Era;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};

use super::waiters::{OrderWait, Waiters};
use crate::clients::{Allocation, ClientId};

/// At most this many questions wait for the protocol's task, which a hung disk can stop. Their askers may have gone.
const MAX_QUESTIONS: usize = 1024;

pub(crate) struct Submission {
    pub batch: Batch,
    /// It is `None` for what a removed member hands over. The allocation pays for the batch until it is taken.
    pub client: Option<(ClientId, Allocation)>,
    /// Gets the outcome, once the batch is on disk or is refused.
    pub stored: oneshot::Sender<Result<(), SubmitError>>,
    /// It is set if the client also waits until the batch is ordered.
    pub wait: Option<OrderWait>,
}

/// The channel of inputs has no bound of its own. Each sender has one: a permit, or a part of a budget.
#[expect(clippy::large_enum_variant, reason = "nearly every input is an event")]
pub(crate) enum Input {
    /// An event is dropped in any other era than its own. The permit is released once it is handled.
    Event(Era, Event, Option<OwnedSemaphorePermit>),
    Submit(Submission),
    /// Waits until these transactions, which were submitted before, are ordered.
    Await(Arc<[TransactionId]>, OrderWait),
    /// Runs a function that reads the member.
    Ask(Box<dyn FnOnce(&Member) + Send>),
    /// Ends the task's sleep, because the links can take more or have an earlier deadline.
    Wake,
    /// Makes the task poll once more, and then return.
    EndEra,
}

/// Sends inputs to the protocol's task, from any thread.
#[derive(Clone)]
pub(crate) struct Inputs {
    sender: mpsc::UnboundedSender<Input>,
    questions: Arc<Semaphore>,
    /// The events that are sent through this handle belong to this era.
    era: Era,
}

impl Inputs {
    pub fn channel() -> (Self, Inbox) {
        let (sender, inputs) = mpsc::unbounded_channel();
        let questions = Arc::new(Semaphore::new(MAX_QUESTIONS));
        (Self { sender, questions, era: 0 }, Inbox { inputs, waiters: Waiters::default() })
    }

    /// Returns a handle whose events belong to `era`.
    pub fn of_era(&self, era: Era) -> Self {
        Self { era, ..self.clone() }
    }

    /// Queues an input. It ignores a failure, since the receiver is gone only when the process is ending.
    pub fn send(&self, input: Input) {
        let _ = self.sender.send(input);
    }

    pub fn send_event(&self, event: Event) {
        self.send_event_with_permit(event, None);
    }

    pub fn send_event_with_permit(&self, event: Event, permit: Option<OwnedSemaphorePermit>) {
        self.send(Input::Event(self.era, event, permit));
    }

    /// Runs `question` on the protocol's task, and returns its answer. Returns `None` if the process is ending.
    pub async fn ask<T: Send + 'static>(&self, question: impl FnOnce(&Member) -> T + Send + 'static) -> Option<T> {
        let (answer, answered) = oneshot::channel();
        let permit = Arc::clone(&self.questions).acquire_owned().await.ok()?;
        self.send(Input::Ask(Box::new(move |member| {
            if !answer.is_closed() {
                let _ = answer.send(question(member));
            }
            drop(permit);
        })));
        answered.await.ok()
    }
}

/// Holds the queued inputs and the waiting clients. One era's driver passes it on to the next.
pub(crate) struct Inbox {
    pub(super) inputs: mpsc::UnboundedReceiver<Input>,
    pub(super) waiters: Waiters,
}

#[cfg(test)]
impl Inbox {
    /// Returns the next input, for a test that stands in for the protocol's task.
    pub async fn next(&mut self) -> Option<Input> {
        self.inputs.recv().await
    }
}
