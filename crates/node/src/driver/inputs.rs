//! The channel through which everything reaches the protocol's task.

use std::sync::Arc;

use rorqual_protocol::{Batch, Event, Member, SubmitError};
use rorqual_types::era::Era;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};

use super::waiters::{OrderWait, Waiters};
use crate::clients::{Allocation, ClientId};

/// Questions that wait for the protocol's task, which a hung disk can stop. Their askers may have gone.
const MAX_QUESTIONS: usize = 1024;

pub(crate) struct Submission {
    pub batch: Batch,
    /// It is `None` for what a removed member hands over. The allotment pays for the batch until it is taken.
    pub client: Option<(ClientId, Allocation)>,
    pub stored: oneshot::Sender<Result<(), SubmitError>>,
    pub wait: Option<OrderWait>,
}

/// The channel has no bound of its own. Each sender has one: a permit, or a part of a budget.
#[expect(clippy::large_enum_variant, reason = "nearly every input is an event")]
pub(crate) enum Input {
    /// It is dropped in any other era.
    Event(Era, Event, Option<OwnedSemaphorePermit>),
    Submit(Submission),
    Ask(Box<dyn FnOnce(&Member) + Send>),
    /// The links can take more.
    Wake,
    EndEra,
}

#[derive(Clone)]
pub(crate) struct Inputs {
    sender: mpsc::UnboundedSender<Input>,
    questions: Arc<Semaphore>,
    era: Era,
}

impl Inputs {
    pub fn channel() -> (Self, Inbox) {
        let (sender, inputs) = mpsc::unbounded_channel();
        let questions = Arc::new(Semaphore::new(MAX_QUESTIONS));
        (Self { sender, questions, era: 0 }, Inbox { inputs, waiters: Waiters::default() })
    }

    pub fn of_era(&self, era: Era) -> Self {
        Self { era, ..self.clone() }
    }

    /// The receiver is gone only when the process is ending.
    pub fn send(&self, input: Input) {
        let _ = self.sender.send(input);
    }

    pub fn send_event(&self, event: Event) {
        self.send_event_with_permit(event, None);
    }

    pub fn send_event_with_permit(&self, event: Event, permit: Option<OwnedSemaphorePermit>) {
        self.send(Input::Event(self.era, event, permit));
    }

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

/// The clients' requests, which one era's driver leaves to the next.
pub(crate) struct Inbox {
    pub(super) inputs: mpsc::UnboundedReceiver<Input>,
    pub(super) waiters: Waiters,
}
