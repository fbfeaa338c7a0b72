//! The clients that wait for their transactions to be ordered.

use std::sync::Arc;

use rorqual_protocol::{Member, Record, TransactionState};
use rorqual_types::TransactionId;
use rorqual_types::era::Era;
use tokio::sync::oneshot;

use crate::clients::Allocation;

/// On a stalled chain, the waits of clients that have gone are ended this often.
const SWEEP_EVERY_US: u64 = 500_000;

/// A place is a transaction's commit, and its position in that commit.
pub(crate) type Place = (u64, u32);

/// Says where a member has ordered some transactions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ordered {
    /// The place holds in this era. The next can take back a commit that is not certified.
    pub era: Era,
    /// This is the latest place of any of them. It is `None` if the duplicate window has passed them all unseen.
    pub place: Option<Place>,
}

pub(crate) struct OrderWait {
    /// Gets the answer, once all the transactions are ordered.
    pub answer: oneshot::Sender<Ordered>,
    /// Pays for the transactions' ids, which are kept until the answer.
    pub _memory: Arc<Allocation>,
}

struct Waiter {
    ids: Arc<[TransactionId]>,
    /// This many of `ids`, from the first, are known to be ordered.
    ordered: usize,
    /// This is the latest place of any of those.
    latest: Option<Place>,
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
        let mut waiter = Waiter { ids, ordered: 0, latest: None, wait };
        if waiter.is_over(member, &[]) { waiter.answer(member) } else { self.waiters.push(waiter) }
    }

    /// Forgets the places that were found in the last era, since this one may have begun by taking them back.
    pub fn begin_era(&mut self) {
        for waiter in &mut self.waiters {
            waiter.ordered = 0;
            waiter.latest = None;
        }
        self.sweep_at_us = 0;
    }

    /// Answers the waiters that are done. `records` are those of the last poll.
    pub fn on_poll(&mut self, member: &Member, records: &[Record], has_committed: bool, now_us: u64) {
        if has_committed || now_us >= self.sweep_at_us {
            self.waiters.extract_if(.., |waiter| waiter.is_over(member, records)).for_each(|it| it.answer(member));
            self.sweep_at_us = now_us + SWEEP_EVERY_US;
        }
    }
}

impl Waiter {
    fn answer(self, member: &Member) {
        let _ = self.wait.answer.send(Ordered { era: member.chain().era(), place: self.latest });
    }

    /// Returns whether all its transactions are ordered, or its client has gone.
    fn is_over(&mut self, member: &Member, records: &[Record]) -> bool {
        while let Some(id) = self.ids.get(self.ordered) {
            match member.lookup(id) {
                Some(TransactionState::Pending) => return self.wait.answer.is_closed(),
                Some(TransactionState::Ordered { commit, position }) => {
                    self.latest = self.latest.max(Some((commit, position)))
                }
                None => self.latest = self.latest.max(self.place_behind_window(id, records)),
            }
            self.ordered += 1;
        }
        true
    }

    /// Finds a transaction in the last poll's records, since a small duplicate window can pass it in the very poll that
    /// orders it. A batch needs only a commit that is late enough.
    fn place_behind_window(&self, id: &TransactionId, records: &[Record]) -> Option<Place> {
        records.iter().rev().find_map(|record| {
            let Record::Commit(commit) = record else { return None };
            let position = if self.ids.len() > 1 { 0 } else { commit.ids.iter().position(|other| other == id)? };
            Some((commit.header.index, position as u32))
        })
    }
}
