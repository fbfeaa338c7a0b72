//! The protocol's thread: takes all the input that is ready, polls the member once, and passes on what it wants.

use std::sync::atomic::Ordering;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant, SystemTime};

use rorqual_protocol::{Batch, Event, Member, Now, Record, SubmitError, TransactionState};
use rorqual_types::TransactionId;
use rorqual_types::era::Era;
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use crate::effects::Effects;
use crate::meters::Samples;
use crate::writer::Backlog;

/// So that a flood of input cannot put off the next poll.
const MAX_INPUTS_PER_POLL: usize = 1024;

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
    EndEra,
}

#[derive(Clone)]
pub(crate) struct Inputs {
    sender: mpsc::Sender<Input>,
    era: Era,
}

impl Inputs {
    pub fn channel() -> (Self, Desk) {
        let (sender, inputs) = mpsc::channel();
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

#[derive(Clone, Copy)]
pub(crate) struct Clock(Instant);

impl Clock {
    pub fn start() -> Self {
        Self(Instant::now())
    }

    pub fn now(&self) -> Now {
        let unix = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        Now { monotonic_us: self.0.elapsed().as_micros() as u64, unix_ms: unix.as_millis() as u64 }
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
    inputs: mpsc::Receiver<Input>,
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
    pub fn run(mut self, Desk { inputs, waiters }: &mut Desk) {
        let (mut sweep_at, mut samples, mut is_over) = (64, Samples::default(), false);
        loop {
            let step = self.member.poll(self.clock.now());
            self.effects.board.room_bytes.store(self.member.room_bytes(), Ordering::Relaxed);
            // On a stalled chain, clients that give up must not pile up.
            if waiters.len() >= sweep_at || step.write.records().iter().any(|it| matches!(it, Record::Commit(_))) {
                for waiter in waiters.extract_if(.., |waiter| waiter.is_over(&self.member, step.write.records())) {
                    let _ = waiter.answer.send(waiter.latest);
                }
                sweep_at = 64.max(2 * waiters.len());
                samples.settle(&self.member, &self.effects.board.meters, self.clock.now().monotonic_us);
            }
            self.effects.perform(step.actions);
            self.backlog.push(step.write);
            if is_over {
                return self.backlog.close();
            }

            let wait = Duration::from_micros(self.member.deadline_us().saturating_sub(self.clock.now().monotonic_us));
            let first = match inputs.recv_timeout(wait) {
                Ok(input) => input,
                Err(mpsc::RecvTimeoutError::Timeout) => continue,
                Err(mpsc::RecvTimeoutError::Disconnected) => return,
            };
            let now = self.clock.now();
            for input in [first].into_iter().chain(inputs.try_iter().take(MAX_INPUTS_PER_POLL)) {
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
        Input::Event(..) | Input::EndEra => {}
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
