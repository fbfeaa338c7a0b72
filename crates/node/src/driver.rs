//! The protocol's task: takes all the input that is ready, polls the member once, and passes on what it wants.
//!
//! It is a task and not a thread, since it mostly follows a read and is followed by a write. On the same worker, none
//! of the three waits for a thread to wake.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use rorqual_protocol::{Action, Batch, Event, Member, Now, Record, SubmitError, TRANSACTION_OVERHEAD_BYTES, Write};
use rorqual_types::boundary::Request;
use rorqual_types::era::Era;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tokio::task::yield_now;
use tokio::time::timeout;

use crate::clients::{Allotment, ClientId};
use crate::clock::Clock;
use crate::effects::Effects;
use crate::meters::Samples;
use crate::waiters::{Wait, Waiters};
use crate::writer::Backlog;

/// So that a flood of input cannot put off the next poll.
const MAX_INPUTS_PER_POLL: usize = 1024;
/// While the enclave signs, what is to be stored waits for up to this long, so that one sync serves it and the vertex.
const HOLD_FOR_SIGNATURE_US: u64 = 2_000;

/// Questions that wait for the protocol's task, which a hung disk can stop. Their askers may have gone.
const MAX_QUESTIONS: usize = 1024;
/// What is ordered is taken off its client's holdings this often.
const RELEASE_EVERY_US: u64 = 50_000;

pub(crate) struct Submission {
    pub batch: Batch,
    /// It is `None` for what a removed member hands over. The allotment pays for the batch until it is taken.
    pub client: Option<(ClientId, Allotment)>,
    pub stored: oneshot::Sender<Result<(), SubmitError>>,
    pub wait: Option<Wait>,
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
    pub fn channel() -> (Self, Desk) {
        let (sender, inputs) = mpsc::unbounded_channel();
        let questions = Arc::new(Semaphore::new(MAX_QUESTIONS));
        (Self { sender, questions, era: 0 }, Desk { inputs, waiters: Waiters::default() })
    }

    pub fn of_era(&self, era: Era) -> Self {
        Self { era, ..self.clone() }
    }

    /// The receiver is gone only when the process is ending.
    pub fn send(&self, input: Input) {
        let _ = self.sender.send(input);
    }

    pub fn tell(&self, event: Event) {
        self.tell_holding(event, None);
    }

    pub fn tell_holding(&self, event: Event, permit: Option<OwnedSemaphorePermit>) {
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
pub(crate) struct Desk {
    inputs: mpsc::UnboundedReceiver<Input>,
    waiters: Waiters,
}

pub(crate) struct Driver {
    pub member: Member,
    pub clock: Clock,
    pub effects: Arc<Effects>,
    pub backlog: Arc<Backlog>,
}

impl Driver {
    /// Returns when the era is over, and all that its member wants stored is in the backlog.
    pub async fn run(mut self, Desk { inputs, waiters }: &mut Desk) {
        let mut samples = Samples::default();
        let mut is_over = false;
        let mut release_at_us = Some(0);
        let mut write = Write::default();
        let mut hold_until_us = 0;
        loop {
            self.member.set_outflow(self.effects.uplink.outflow());
            let now = self.clock.now();
            let step = self.member.poll(now);
            self.effects.board.is_overloaded.store(self.member.is_overloaded(), Ordering::Relaxed);
            self.effects.board.room_bytes.store(self.member.room_bytes(), Ordering::Relaxed);
            let has_committed = step.write.records().iter().any(|it| matches!(it, Record::Commit(_)));
            waiters.on_poll(&self.member, step.write.records(), has_committed, now.monotonic_us);
            if has_committed {
                samples.settle(&self.member, &self.effects.board.meters, self.clock.now().monotonic_us);
                release_at_us.get_or_insert(now.monotonic_us + RELEASE_EVERY_US);
            }
            if release_at_us.take_if(|at_us| now.monotonic_us >= *at_us).is_some() {
                let mut holdings = self.effects.board.holdings.lock();
                holdings.release(|batch| self.member.promised_bytes(batch) == 0);
                holdings.set_mempool_bytes(self.member.mempool_bytes());
            }
            if step.actions.iter().any(|it| matches!(it, Action::Enclave(Request::Disperse { .. }))) && write.is_empty()
            {
                hold_until_us = now.monotonic_us + HOLD_FOR_SIGNATURE_US;
            }
            self.effects.perform(step.actions);
            let is_holding = now.monotonic_us < hold_until_us && !step.write.sends_vertex() && !is_over;
            write.append(step.write);
            if !is_holding {
                hold_until_us = 0;
                self.backlog.push(std::mem::take(&mut write)).await;
            }
            if is_over {
                return self.backlog.close();
            }

            let deadline_us = self.member.deadline_us().min(if is_holding { hold_until_us } else { u64::MAX });
            let deadline_us = deadline_us.min(release_at_us.unwrap_or(u64::MAX));
            let deadline_us = self.effects.uplink.sleep(deadline_us, self.member.awaited_outflow());
            let wait = Duration::from_micros(deadline_us.saturating_sub(self.clock.monotonic_us()));
            let first = if wait.is_zero() {
                yield_now().await;
                None
            } else {
                timeout(wait, inputs.recv()).await.ok().flatten()
            };
            let now = self.clock.now();
            for input in
                first.into_iter().chain(std::iter::from_fn(|| inputs.try_recv().ok()).take(MAX_INPUTS_PER_POLL))
            {
                match input {
                    Input::Event(era, event, _permit) if era == self.member.chain().era() => {
                        self.member.handle(now, event)
                    }
                    Input::Event(..) | Input::Wake => {}
                    Input::Ask(question) => question(&self.member),
                    Input::Submit(submission) => self.submit(now, submission, &mut samples, waiters),
                    Input::EndEra => {
                        is_over = true;
                        break;
                    }
                }
            }
        }
    }

    fn submit(&mut self, now: Now, submission: Submission, samples: &mut Samples, waiters: &mut Waiters) {
        let Submission { batch, client, stored, wait } = submission;
        let Self { member, effects, .. } = self;
        let board = &effects.board;
        let client = client.as_ref().map(|(client, _)| client);
        let ids = batch.shared_ids();
        let cost_bytes = batch.cost_bytes();
        let number = member.next_batch();
        let uses_reserve = member.lack_of_room(cost_bytes).is_some()
            && client.is_some_and(|client| board.holdings.lock().may_use_reserve(client, cost_bytes));
        let taken = if uses_reserve { member.submit_beyond_room(now, batch) } else { member.submit(now, batch) };
        if let Some(client) = client {
            let new_bytes = member.promised_bytes(number);
            let mut holdings = board.holdings.lock();
            holdings.add(number, client.clone(), new_bytes, uses_reserve);
            holdings.set_mempool_bytes(member.mempool_bytes());
            // What is refused may be sent again at once, so only its hashing and lookups count.
            let wasted_bytes =
                if taken.is_ok() { cost_bytes - new_bytes } else { ids.len() * TRANSACTION_OVERHEAD_BYTES };
            board.quotas.charge_repeats(client, wasted_bytes, Instant::now());
        }
        match taken {
            Ok(ticket) => effects.await_ticket(ticket, stored),
            Err(error) => {
                let _ = stored.send(Err(error));
                return;
            }
        }
        board.meters.accepted.inc_by(ids.len() as u64);
        ids.last().inspect(|id| samples.offer(member, **id, now.monotonic_us));
        if let Some(wait) = wait {
            waiters.add(member, ids, wait);
        }
    }
}
