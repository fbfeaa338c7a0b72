//! The protocol's task: takes all the input that is ready, polls the member once, and passes on what it wants.
//!
//! It is a task and not a thread, since it mostly follows a read and is followed by a write. On the same worker, none
//! of the three waits for a thread to wake.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use rorqual_protocol::{Action, Batch, Event, Member, Now, Record, SubmitError, TransactionState, Write};
use rorqual_types::TransactionId;
use rorqual_types::boundary::Request;
use rorqual_types::era::Era;
use tokio::sync::{OwnedSemaphorePermit, mpsc, oneshot};
use tokio::task::yield_now;
use tokio::time::timeout;

use crate::clock::Clock;
use crate::effects::Effects;
use crate::meters::Samples;
use crate::writer::Backlog;

/// So that a flood of input cannot put off the next poll.
const MAX_INPUTS_PER_POLL: usize = 1024;
/// While the enclave signs, what is to be stored waits for up to this long, so that one sync serves it and the vertex.
const HOLD_FOR_SIGNATURE_US: u64 = 2_000;

/// A transaction's commit, and its position in it.
pub(crate) type Place = (u64, u32);

/// The channel has no bound of its own. Each sender has one: a permit, or one request to a connection.
#[expect(clippy::large_enum_variant, reason = "nearly every input is an event")]
pub(crate) enum Input {
    /// It is dropped in any other era.
    Event(Era, Event, Option<OwnedSemaphorePermit>),
    Submit {
        batch: Batch,
        permit: Option<OwnedSemaphorePermit>,
        stored: oneshot::Sender<Result<(), SubmitError>>,
        /// Gets the latest place of any of its transactions, once all are ordered.
        ordered: Option<oneshot::Sender<Place>>,
    },
    Ask(Box<dyn FnOnce(&Member) + Send>),
    /// The links can take more.
    Wake,
    EndEra,
}

#[derive(Clone)]
pub(crate) struct Inputs {
    sender: mpsc::UnboundedSender<Input>,
    era: Era,
}

impl Inputs {
    pub fn channel() -> (Self, Desk) {
        let (sender, inputs) = mpsc::unbounded_channel();
        (Self { sender, era: 0 }, Desk { inputs, waiters: Vec::new() })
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
        self.send(Input::Ask(Box::new(move |member| drop(answer.send(question(member))))));
        answered.await.ok()
    }
}

struct Waiter {
    ids: Arc<[TransactionId]>,
    /// How many of them are known to be ordered.
    ordered: usize,
    latest: Place,
    answer: oneshot::Sender<Place>,
}

impl Waiter {
    /// `records` are those of the last poll.
    fn is_over(&mut self, member: &Member, records: &[Record]) -> bool {
        while let Some(id) = self.ids.get(self.ordered) {
            match member.lookup(id) {
                Some(TransactionState::Pending) => return self.answer.is_closed(),
                Some(TransactionState::Ordered { commit, position }) => {
                    self.latest = self.latest.max((commit, position))
                }
                None => self.latest = self.latest.max(self.place_behind_window(id, records)),
            }
            self.ordered += 1;
        }
        true
    }

    /// A small duplicate window can pass a transaction in the very poll that orders it. A batch needs only a commit
    /// that is late enough.
    fn place_behind_window(&self, id: &TransactionId, records: &[Record]) -> Place {
        let place = records.iter().rev().find_map(|record| {
            let Record::Commit(commit) = record else { return None };
            let position = if self.ids.len() > 1 { 0 } else { commit.ids.iter().position(|other| other == id)? };
            Some((commit.header.index, position as u32))
        });
        place.unwrap_or_default()
    }
}

/// The clients' requests, which one era's driver leaves to the next.
pub(crate) struct Desk {
    inputs: mpsc::UnboundedReceiver<Input>,
    waiters: Vec<Waiter>,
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
        let (mut sweep_at, mut samples, mut is_over) = (64, Samples::default(), false);
        let mut write = Write::default();
        let mut hold_until_us = 0;
        loop {
            self.member.set_outflow(self.effects.uplink.outflow());
            let now = self.clock.now();
            let step = self.member.poll(now);
            self.effects.board.is_overloaded.store(self.member.is_overloaded(), Ordering::Relaxed);
            self.effects.board.room_bytes.store(self.member.room_bytes(), Ordering::Relaxed);
            // On a stalled chain, clients that give up must not pile up.
            if waiters.len() >= sweep_at || step.write.records().iter().any(|it| matches!(it, Record::Commit(_))) {
                for waiter in waiters.extract_if(.., |waiter| waiter.is_over(&self.member, step.write.records())) {
                    let _ = waiter.answer.send(waiter.latest);
                }
                sweep_at = 64.max(2 * waiters.len());
                samples.settle(&self.member, &self.effects.board.meters, self.clock.now().monotonic_us);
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
                if matches!(input, Input::EndEra) {
                    is_over = true;
                    break;
                }
                waiters.extend(take(&mut self.member, &self.effects, &mut samples, now, input));
            }
        }
    }
}

fn take(member: &mut Member, effects: &Effects, samples: &mut Samples, now: Now, input: Input) -> Option<Waiter> {
    match input {
        Input::Event(era, event, _permit) if era == member.chain().era() => member.handle(now, event),
        Input::Event(..) | Input::Wake | Input::EndEra => {}
        Input::Ask(question) => question(member),
        Input::Submit { batch, permit: _permit, stored, ordered } => {
            let ids = batch.shared_ids();
            match member.submit(now, batch) {
                Ok(ticket) => effects.await_ticket(ticket, stored),
                Err(error) => return stored.send(Err(error)).ok().and(None),
            }
            effects.board.meters.accepted.inc_by(ids.len() as u64);
            ids.last().inspect(|id| samples.offer(member, **id, now.monotonic_us));
            let mut waiter = Waiter { ids, ordered: 0, latest: (0, 0), answer: ordered? };
            if !waiter.is_over(member, &[]) {
                return Some(waiter);
            }
            let _ = waiter.answer.send(waiter.latest);
        }
    }
    None
}
