//! The clients that wait for their transactions to be ordered.

use std::sync::Arc;

use rorqual_protocol::{Member, Record, TransactionState};
use rorqual_types::TransactionId;
use tokio::sync::oneshot;

use crate::clients::Allocation;

/// On a stalled chain, the waits of clients that have gone are ended this often.
const SWEEP_EVERY_US: u64 = 500_000;

/// A place is a transaction's commit, and its position in that commit.
pub(crate) type Place = (u64, u32);

pub(crate) struct OrderWait {
    /// Gets the latest place of any of the transactions, once all are ordered.
    pub answer: oneshot::Sender<Place>,
    /// Pays for the transactions' ids, which are kept until the answer.
    pub _memory: Allocation,
}

struct Waiter {
    ids: Arc<[TransactionId]>,
    /// This many of `ids`, from the first, are known to be ordered.
    ordered: usize,
    /// This is the latest place of any of those.
    latest: Place,
    wait: OrderWait,
}

#[derive(Default)]
pub(crate) struct Waiters {
    waiters: Vec<Waiter>,
    /// The waiters are next checked at this time, even if there has been no commit.
    sweep_at_us: u64,
}

impl Waiters {
    pub fn add(&mut self, member: &Member, ids: Arc<[TransactionId]>, wait: OrderWait) {
        let mut waiter = Waiter { ids, ordered: 0, latest: (0, 0), wait };
        if waiter.is_over(member, &[]) { waiter.answer() } else { self.waiters.push(waiter) }
    }

    /// Answers the waiters that are done. `records` are those of the last poll.
    pub fn on_poll(&mut self, member: &Member, records: &[Record], has_committed: bool, now_us: u64) {
        if has_committed || now_us >= self.sweep_at_us {
            self.waiters.extract_if(.., |waiter| waiter.is_over(member, records)).for_each(Waiter::answer);
            self.sweep_at_us = now_us + SWEEP_EVERY_US;
        }
    }
}

impl Waiter {
    fn answer(self) {
        let _ = self.wait.answer.send(self.latest);
    }

    /// Returns whether all its transactions are ordered, or its client has gone.
    fn is_over(&mut self, member: &Member, records: &[Record]) -> bool {
        while let Some(id) = self.ids.get(self.ordered) {
            match member.lookup(id) {
                Some(TransactionState::Pending) => return self.wait.answer.is_closed(),
                Some(TransactionState::Ordered { commit, position }) => {
                    self.latest = self.latest.max((commit, position))
                }
                None => self.latest = self.latest.max(self.place_behind_window(id, records)),
            }
            self.ordered += 1;
        }
        true
    }

    /// Finds a transaction in the last poll's records, since a small duplicate window can pass it in the very poll that
    /// orders it. A batch needs only a commit that is late enough.
    fn place_behind_window(&self, id: &TransactionId, records: &[Record]) -> Place {
        let place = records.iter().rev().find_map(|record| {
            let Record::Commit(commit) = record else { return None };
            let position = if self.ids.len() > 1 { 0 } else { commit.ids.iter().position(|other| other == id)? };
            Some((commit.header.index, position as u32))
        });
        place.unwrap_or_default()
    }
}
