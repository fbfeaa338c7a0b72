//! The protocol's task: takes all the input that is ready, polls the member once, and passes on what it wants.
//!
//! It is a task and not a thread, since it mostly follows a read and is followed by a write. On the same worker, none
//! of the three waits for a thread to wake.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use rorqual_protocol::{Action, Member, Now, Record, TRANSACTION_OVERHEAD_BYTES, Write};
use rorqual_types::boundary::Request;
use tokio::task::yield_now;
use tokio::time::timeout;

use super::latency::LatencySamples;
use super::waiters::Waiters;
use super::{Backlog, Effects, Inbox, Input, Submission};
use crate::util::clock::Clock;

/// This limit keeps a flood of input from putting off the next poll.
const MAX_INPUTS_PER_POLL: usize = 1024;
/// While the enclave signs, what is to be stored waits for up to this long, so that one sync serves it and the vertex.
const HOLD_FOR_SIGNATURE_US: u64 = 2_000;
/// Ordered batches are taken off their clients' mempool usage this often.
const RELEASE_EVERY_US: u64 = 50_000;

pub(crate) struct Driver {
    pub member: Member,
    pub clock: Clock,
    pub effects: Arc<Effects>,
    pub backlog: Arc<Backlog>,
}

impl Driver {
    /// Drives the member. Returns when the era is over, and all that the member wants stored is in the backlog.
    pub async fn run(mut self, Inbox { inputs, waiters }: &mut Inbox) {
        let mut samples = LatencySamples::default();
        let mut is_over = false;
        let mut release_at_us = Some(0);
        let mut write = Write::default();
        let mut hold_until_us = 0;
        waiters.begin_era();
        loop {
            // Poll the member.
            self.member.set_outflow(self.effects.uplink.outflow());
            let now = self.clock.now();
            let step = self.member.poll(now);

            // Tell the API and the waiting clients what has changed.
            self.effects.shared.is_overloaded.store(self.member.is_overloaded(), Ordering::Relaxed);
            self.effects.shared.room_bytes.store(self.member.room_bytes(), Ordering::Relaxed);
            let has_committed = step.write.records().iter().any(|it| matches!(it, Record::Commit(_)));
            waiters.on_poll(&self.member, step.write.records(), has_committed, now.monotonic_us);
            if has_committed {
                samples.settle(&self.member, &self.effects.shared.metrics, self.clock.now().monotonic_us);
                release_at_us.get_or_insert(now.monotonic_us + RELEASE_EVERY_US);
            }
            if release_at_us.take_if(|at_us| now.monotonic_us >= *at_us).is_some() {
                let mut mempool_usage = self.effects.shared.mempool_usage.lock();
                mempool_usage.release(|batch| self.member.promised_bytes(batch) == 0);
                mempool_usage.set_mempool_bytes(self.member.mempool_bytes());
            }

            // Perform the actions that wait for nothing, and pass the rest to the store.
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
                debug_assert!(write.is_empty(), "a write is still held back at the end of the era");
                return self.backlog.close();
            }

            // Sleep until there is input or a deadline.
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

            // Give the member all the input that is ready.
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
                    Input::Await(ids, wait) => waiters.add(&self.member, ids, wait),
                    Input::EndEra => {
                        is_over = true;
                        break;
                    }
                }
            }
        }
    }

    /// Gives a batch to the member, and charges its client for it.
    fn submit(&mut self, now: Now, submission: Submission, samples: &mut LatencySamples, waiters: &mut Waiters) {
        let Submission { batch, client, stored, wait } = submission;
        let Self { member, effects, .. } = self;
        let shared = &effects.shared;
        let client = client.as_ref().map(|(client, _)| client);
        let ids = batch.shared_ids();
        let cost_bytes = batch.cost_bytes();
        let number = member.next_batch();
        let uses_reserve = member.lack_of_room(cost_bytes).is_some()
            && client.is_some_and(|client| shared.mempool_usage.lock().may_use_reserve(client, cost_bytes));
        let taken = if uses_reserve { member.submit_beyond_room(now, batch) } else { member.submit(now, batch) };
        if let Some(client) = client {
            let new_bytes = member.promised_bytes(number);
            let mut mempool_usage = shared.mempool_usage.lock();
            mempool_usage.add(number, client.clone(), new_bytes, uses_reserve);
            mempool_usage.set_mempool_bytes(member.mempool_bytes());
            // What is refused may be sent again at once, so only its hashing and lookups count.
            let wasted_bytes =
                if taken.is_ok() { cost_bytes - new_bytes } else { ids.len() * TRANSACTION_OVERHEAD_BYTES };
            shared.quotas.charge_repeats(client, wasted_bytes, Instant::now());
        }
        match taken {
            Ok(ticket) => effects.await_ticket(ticket, stored),
            Err(error) => {
                let _ = stored.send(Err(error));
                return;
            }
        }
        shared.metrics.accepted.inc_by(ids.len() as u64);
        ids.last().inspect(|id| samples.offer(member, **id, now.monotonic_us));
        if let Some(wait) = wait {
            waiters.add(member, ids, wait);
        }
    }
}
