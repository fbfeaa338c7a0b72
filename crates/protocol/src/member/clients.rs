//! Takes clients' transactions, and says what has become of them.

use rorqual_types::TransactionId;
use rorqual_types::change::ChangeError;

use super::Member;
use crate::sealing::MAX_LAG_COMMITS;
use crate::switch::switched_off;
use crate::{AwaitedOutflow, Batch, Now, Ticket, TransactionState, eras};

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SubmitError {
    #[error("the mempool is full; its limit is {limit_bytes} bytes")]
    Full { limit_bytes: usize },
    #[error("transactions arrive faster than this member can send them on; send fewer, or to other members")]
    Overloaded,
    #[error("sealed transactions arrive faster than they are opened; the limit is {} commits behind", MAX_LAG_COMMITS)]
    BehindWithOpening,
    #[error("this member has halted")]
    Halted,
    #[error("a transaction has the marker of a change of members, and {0}")]
    BadChange(ChangeError),
}

impl Member {
    /// Accepts all of a batch, or none of it. A batch that holds nothing new needs no room.
    pub fn submit(&mut self, now: Now, batch: Batch) -> Result<Ticket, SubmitError> {
        match self.lack_of_room(batch.cost_bytes()) {
            Some(error) if !self.cx.is_halted() && self.has_new(&batch) => Err(error),
            _ => self.submit_beyond_room(now, batch),
        }
    }

    /// Does what [`Self::submit`] does, however full the mempool is. The driver must bound what it gives this way.
    pub fn submit_beyond_room(&mut self, now: Now, batch: Batch) -> Result<Ticket, SubmitError> {
        self.cx.set_now(now);
        if self.cx.is_halted() {
            return Err(SubmitError::Halted);
        }
        let is_behind = self.finality.certified_commits() > self.opened_commits() + MAX_LAG_COMMITS;
        if is_behind && batch.may_hold_envelope() && self.has_new(&batch) {
            return Err(SubmitError::BehindWithOpening);
        }
        if batch.payload.changes().next().is_some() && self.has_new(&batch) {
            let check = |change| eras::check_change(self.cx.chain(), &self.ordering, change);
            batch.payload.changes().try_for_each(check).map_err(SubmitError::BadChange)?;
        }
        Ok(self.submissions.submit(&mut self.cx, self.ordering.ledger(), batch))
    }

    fn has_new(&self, batch: &Batch) -> bool {
        batch.ids().iter().any(|id| self.lookup(id).is_none())
    }

    /// Returns why new transactions of this cost would be refused, if they would.
    pub fn lack_of_room(&self, cost_bytes: usize) -> Option<SubmitError> {
        if cost_bytes > self.room_bytes() {
            return Some(SubmitError::Full { limit_bytes: self.cx.config().tuning.mempool_bytes });
        }
        self.is_overloaded().then_some(SubmitError::Overloaded)
    }

    /// Returns the room in the mempool, so that a driver can refuse a batch before it hashes it. An empty mempool takes
    /// any batch.
    pub fn room_bytes(&self) -> usize {
        match self.mempool_bytes() {
            0 => usize::MAX,
            used => self.cx.config().tuning.mempool_bytes.saturating_sub(used),
        }
    }

    /// Tells whether new transactions are refused, because they would wait too long.
    pub fn is_overloaded(&self) -> bool {
        self.submissions.is_overloaded()
    }

    pub fn mempool_bytes(&self) -> usize {
        self.submissions.mempool().bytes()
    }

    /// Returns the number that the next submission gets, if it is accepted.
    pub fn next_batch(&self) -> u64 {
        self.submissions.mempool().next_batch()
    }

    /// Returns what a submission takes in the mempool. That is 0 once all of it is ordered, or if none of it was new.
    pub fn promised_bytes(&self, batch: u64) -> usize {
        self.submissions.mempool().promised_bytes(batch)
    }

    /// Returns how far the links must come to let more transactions leave, as of the last poll.
    pub fn awaited_outflow(&self) -> AwaitedOutflow {
        self.submissions.awaited_outflow(&self.cx)
    }

    /// Returns `None` for a transaction that is neither pending here nor in the duplicate window.
    pub fn lookup(&self, id: &TransactionId) -> Option<TransactionState> {
        if self.submissions.mempool().is_pending(id) {
            return Some(TransactionState::Pending);
        }
        let (commit, position) = self.ordering.ledger().locate(id)?;
        let is_hidden = commit >= self.most_shown_commits();
        Some(if is_hidden { TransactionState::Pending } else { TransactionState::Ordered { commit, position } })
    }

    /// A frozen member shows no commit that it has taken since, unless that is certified. A faulty member can have
    /// given it to this one alone, and the others may end the era without it.
    fn most_shown_commits(&self) -> u64 {
        let frozen = self.freeze.frozen_commits().filter(|_| !switched_off!(self.cx.switch(), HideLeveledCommits));
        frozen.map_or(u64::MAX, |commits| commits.max(self.finality.certified_commits()))
    }

    /// Returns how many commits clients may see.
    pub fn opened_commits(&self) -> u64 {
        self.sealing.opened_commits(self.ordering.ledger()).min(self.most_shown_commits())
    }

    /// Returns how many commits have every proof of an opening that they will get.
    pub fn proved_commits(&self) -> u64 {
        self.sealing.proved_commits()
    }
}
