//! Submissions: keeps the promise that each accepted transaction will be ordered.
//!
//! A transaction waits in the mempool, is streamed to the peers, and rides in this member's next vertex. If the links
//! cannot carry it, or that vertex is never delivered, it is handed over to other members. It leaves this part only
//! when it is in the log.

mod admission;
mod handover;
mod mempool;
mod pace;
mod stream;
mod surplus;
#[cfg(test)]
mod tests;

use rorqual_types::{MemberId, MemberSet, Payload, Position, TransactionId};

use admission::{Admission, Reading};
use handover::Handover;
pub(crate) use mempool::Load;
use mempool::Mempool;
pub use mempool::{Batch, MAX_BATCH_BYTES, MAX_BATCH_TRANSACTIONS, TRANSACTION_OVERHEAD_BYTES};
use pace::Pace;
use stream::Stream;
use surplus::Surplus;

use crate::context::Context;
use crate::ordering::Ordering;
use crate::{Action, AwaitedOutflow, Ledger, Record, Ticket};

/// While this member's undelivered vertices carry more than this, its next ones are empty.
const MAX_UNDELIVERED_BYTES: usize = 16 << 20;

/// What this member's own vertices can do for its transactions at present.
pub(crate) enum Outlook<'a> {
    /// It makes vertices, so its transactions can be left to them.
    Proposing,
    /// It cannot sign, or its proposal is overdue. That proposal's transactions are given here.
    Stalled { unendorsed: Option<&'a mut Load> },
}

pub(crate) struct Submissions {
    mempool: Mempool,
    admission: Admission,
    pace: Pace,
    stream: Stream,
    handover: Handover,
    surplus: Surplus,
    /// The ticket for the next submission. Each is answered once, in ascending order.
    next_ticket: u64,
}

/// These take transactions in, and let them go once they are ordered.
impl Submissions {
    pub fn new(cx: &Context) -> Self {
        let size = cx.committee().size();
        Self {
            mempool: Mempool::new(size),
            admission: Admission::default(),
            pace: Pace::new(cx.chain().genesis().broadcast()),
            stream: Stream::default(),
            handover: Handover::default(),
            surplus: Surplus::new(size),
            next_ticket: 0,
        }
    }

    pub fn mempool(&self) -> &Mempool {
        &self.mempool
    }

    /// Tells whether new transactions should be refused, because they would wait too long.
    pub fn is_overloaded(&self) -> bool {
        !self.admission.admits(self.mempool.queued_bytes())
    }

    /// Lets a member whose queue no longer moves accept all that its mempool has room for.
    pub fn lift_overload(&mut self) {
        self.admission = Admission::default();
    }

    /// Takes a client's batch. Its ticket is answered once the new transactions in it are on disk.
    pub fn submit(&mut self, cx: &mut Context, ledger: &Ledger, batch: Batch) -> Ticket {
        cx.growth().bytes += self.promise(cx, ledger, batch);
        let ticket = Ticket(self.next_ticket);
        self.next_ticket += 1;
        cx.act_once_stored(Action::Accepted(ticket));
        ticket
    }

    /// Stores and queues those of the transactions that are neither pending nor in the log. Returns their size.
    pub fn promise(&mut self, cx: &mut Context, ledger: &Ledger, transactions: Batch) -> usize {
        let batch = self.mempool.next_batch();
        let Some(payload) = self.mempool.accept(batch, transactions, ledger, cx.now_us()) else { return 0 };
        let bytes = payload.byte_len();
        cx.store(Record::Accepted { batch, payload });
        bytes
    }

    /// Takes on a stored promise.
    pub fn restore(&mut self, cx: &mut Context, ledger: &Ledger, batch: u64, payload: Payload) {
        cx.growth().bytes += payload.byte_len();
        self.mempool.accept(batch, Batch::new(payload), ledger, cx.now_us());
    }

    /// Drops the stored promises that are not among these batches, which are in ascending order.
    pub fn keep_only(&mut self, batches: &[u64]) {
        self.mempool.keep_only(batches);
    }

    pub fn restore_next_batch(&mut self, batch: u64) {
        self.mempool.restore_next_batch(batch);
    }

    pub fn on_handover(&mut self, cx: &Context, from: MemberId, batch: Batch) {
        self.mempool.accept_handover(from, batch, cx.now_us());
    }

    pub fn on_full(&mut self, peer: MemberId, is_full: bool) {
        self.surplus.on_full(peer, is_full);
    }

    /// Notes that these transactions are in the log, whoever proposed them.
    pub fn settle(&mut self, ids: &[TransactionId]) {
        self.mempool.settle(ids);
    }

    /// Returns all that is promised and not in the log.
    pub fn into_unordered(mut self, ledger: &Ledger) -> Vec<Payload> {
        let take = || Some(self.mempool.take(ledger, usize::MAX)).filter(|load| !load.is_empty());
        std::iter::from_fn(take).map(|load| load.payload()).collect()
    }
}

/// These fill this member's vertices.
impl Submissions {
    /// Tells whether the next vertex would carry transactions.
    pub fn has_load(&self, cx: &Context) -> bool {
        self.stream.has_load(cx, &self.mempool)
    }

    /// Returns the transactions for a proposal. One for rounds that have passed is not `current`, and gets none.
    pub fn take_load(&mut self, cx: &Context, ledger: &Ledger, is_current: bool) -> Load {
        let has_room = self.handover.undelivered_bytes() < MAX_UNDELIVERED_BYTES && !self.handover.awaits_links();
        let load = if is_current && has_room {
            self.stream.take_load(cx, ledger, &mut self.mempool, self.pace.vertex_bytes())
        } else {
            Load::default()
        };
        let is_backlogged = is_current && self.mempool.has_queued() && !self.stream.is_held_by_links(cx);
        self.pace.on_proposal(cx.now_us(), cx.delta_us(), is_backlogged);
        load
    }

    /// Watches the transactions of an endorsed vertex, in case it is never delivered.
    pub fn on_endorsed(&mut self, position: Position, load: Load) {
        self.handover.watch(position, load);
    }

    /// Queues the transactions of an abandoned proposal again, ahead of all that was streamed after them.
    pub fn on_abandoned(&mut self, load: Load) {
        self.stream.recall(&mut self.mempool);
        self.mempool.give_back(load);
    }

    /// Hands over what this member's own vertices cannot get ordered, and streams what the next one will carry.
    pub fn prepare(&mut self, cx: &mut Context, ordering: &Ordering, outlook: Outlook, is_catching_up: bool) {
        self.handover.hand_over_collected(cx, ordering, &mut self.mempool);
        match outlook {
            Outlook::Proposing => {
                self.handover.end_stall(&mut self.mempool);
                self.stream.poll(cx, ordering.ledger(), &mut self.mempool, self.pace.vertex_bytes());
            }
            Outlook::Stalled { unendorsed } => {
                self.handover.poll_stall(cx, ordering, &mut self.mempool, unendorsed, is_catching_up);
                self.stream.recall(&mut self.mempool);
            }
        }
    }

    /// Deals with what the vertices have left behind: hands it to peers with room, and limits what is accepted.
    pub fn relieve(&mut self, cx: &mut Context, ordering: &Ordering, late: MemberSet, round_us: u64) {
        self.surplus.take_back_overdue(cx, &mut self.mempool);
        if self.stream.is_held_by_links(cx) && self.mempool.queued_bytes() > 0 {
            self.surplus.hand_over(cx, &mut self.mempool, ordering.rule().members() - late);
        }
        self.surplus.say_whether_full(cx, &self.mempool, self.admission.is_limiting());
        cx.wake_at(self.admission.update(Reading {
            now_us: cx.now_us(),
            queued_bytes: self.mempool.queued_bytes(),
            left_bytes: self.stream.left_bytes(cx) + self.surplus.handed_bytes(),
            round_us,
            round_trip_us: cx.outflow().round_trip_us,
        }));
    }

    pub fn repeat_whether_full(&self, cx: &mut Context, to: MemberSet) {
        self.surplus.send_whether_full(cx, to);
    }

    pub fn awaited_outflow(&self, cx: &Context) -> AwaitedOutflow {
        self.stream.awaited_outflow(cx, &self.mempool)
    }
}
