//! Transactions that wait for a vertex, and the promise that each accepted one will be ordered.

mod batch;
mod queue;

use std::collections::BTreeMap;

use hashbrown::HashMap;
use rorqual_types::limits::{MAX_PAYLOAD_BYTES, MAX_PAYLOAD_TRANSACTIONS};
use rorqual_types::{MemberId, MemberSet, Payload, TransactionId};

pub use batch::{Batch, MAX_BATCH_BYTES, MAX_BATCH_TRANSACTIONS, TRANSACTION_OVERHEAD_BYTES};
use queue::{Origin, Piece, Queue};

use crate::Ledger;

/// A submission is cut into pieces well below a vertex's limit, which pack it closely.
const PIECE_BYTES: usize = MAX_PAYLOAD_BYTES / 16;

/// What one vertex or handover carries.
#[derive(Clone, Debug, Default)]
pub(crate) struct Load(Vec<Piece>);

impl Load {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn byte_len(&self) -> usize {
        self.0.iter().map(|piece| piece.batch.payload.byte_len()).sum()
    }

    pub fn count(&self) -> usize {
        self.0.iter().map(|piece| piece.batch.ids.len()).sum()
    }

    /// Tells whether any of it is a peer's.
    pub fn is_handed(&self) -> bool {
        self.0.iter().any(|piece| matches!(piece.origin, Origin::HandedBy(_)))
    }

    pub fn append(&mut self, mut later: Self) {
        self.0.append(&mut later.0);
    }

    pub fn into_pieces(self) -> impl Iterator<Item = Self> {
        self.0.into_iter().map(|piece| Self(vec![piece]))
    }

    pub fn payload(&self) -> Payload {
        let mut payload = Payload::default();
        self.0.iter().for_each(|piece| payload.append(&piece.batch.payload));
        payload
    }

    pub fn join(&self) -> Batch {
        let ids: Vec<_> = self.0.iter().map(|piece| &piece.batch.ids[..]).collect();
        Batch { payload: self.payload(), ids: ids.concat().into() }
    }
}

/// An accepted submission of which some part is not ordered yet.
struct Promise {
    transactions: usize,
    /// How many of them are still pending. It is never 0.
    unordered: usize,
    /// What it takes in the mempool until all of it is ordered.
    cost_bytes: usize,
}

pub(crate) struct Mempool {
    /// What waits to leave. A transaction that is on its way is pending and not queued.
    queue: Queue,
    /// The transactions that are accepted and not yet in the log, each with its batch's number.
    pending: HashMap<TransactionId, u64>,
    /// Each batch that `pending` names has one, under its number.
    promises: BTreeMap<u64, Promise>,
    /// The sum of the promises' costs.
    bytes: usize,
    /// It is above the number of every batch that was ever stored.
    next_batch: u64,
    /// How many accepted transactions have been ordered since the start.
    settled: u64,
}

impl Mempool {
    pub fn new(members: usize) -> Self {
        Self {
            queue: Queue::new(members),
            pending: HashMap::new(),
            promises: BTreeMap::new(),
            bytes: 0,
            next_batch: 0,
            settled: 0,
        }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn next_batch(&self) -> u64 {
        self.next_batch
    }

    pub fn restore_next_batch(&mut self, number: u64) {
        self.next_batch = number;
    }

    pub fn settled_transactions(&self) -> u64 {
        self.settled
    }

    pub fn promised_bytes(&self, batch: u64) -> usize {
        self.promises.get(&batch).map_or(0, |promise| promise.cost_bytes)
    }

    pub fn transactions(&self) -> usize {
        self.pending.len()
    }

    pub fn is_pending(&self, id: &TransactionId) -> bool {
        self.pending.contains_key(id)
    }

    pub fn has_queued(&self) -> bool {
        !self.queue.is_empty()
    }

    /// Returns the size of what this member's own clients have sent and that has not left yet.
    pub fn queued_bytes(&self) -> usize {
        self.queue.own_bytes()
    }

    /// Returns whether a transaction of its own clients has been queued since before then, and the peers of whom one
    /// has.
    pub fn waiting_since(&self, time_us: u64) -> (bool, MemberSet) {
        self.queue.waiting_since(time_us)
    }

    /// While they are paused, [`Self::take`] passes over what peers have handed over.
    pub fn pause_handovers(&mut self, is_paused: bool) {
        self.queue.pause_handed(is_paused);
    }

    pub fn live_batches(&self) -> Vec<u64> {
        self.promises.keys().copied().collect()
    }

    /// Promises those of the transactions that are neither pending nor in the log, and returns them.
    pub fn accept(&mut self, number: u64, batch: Batch, ledger: &Ledger, now_us: u64) -> Option<Payload> {
        self.next_batch = self.next_batch.max(number.saturating_add(1));
        let mut is_logged = ledger.contains_each(&batch.ids).into_iter();
        let batch = batch.retain(|id| is_logged.next() == Some(false) && self.pending.try_insert(*id, number).is_ok());
        if batch.ids.is_empty() {
            return None;
        }
        self.bytes += batch.cost_bytes();
        let transactions = batch.ids.len();
        self.promises.insert(number, Promise { transactions, unordered: transactions, cost_bytes: batch.cost_bytes() });
        let payload = batch.payload.clone();
        self.enqueue(batch, Origin::Accepted(number), now_us);
        Some(payload)
    }

    fn enqueue(&mut self, batch: Batch, origin: Origin, queued_us: u64) {
        let parts = batch.split(PIECE_BYTES);
        let is_fresh = parts.len() == 1;
        parts.into_iter().for_each(|batch| self.queue.push_back(Piece { batch, origin, queued_us, is_fresh }));
    }

    /// Queues a peer's transactions if it has room. They get no promise, since that peer keeps its own.
    pub fn accept_handover(&mut self, from: MemberId, batch: Batch, now_us: u64) {
        if !batch.ids.is_empty() && self.queue.has_room_for(from, &batch) {
            self.enqueue(batch, Origin::HandedBy(from), now_us);
        }
    }

    pub fn drop_handovers_before(&mut self, time_us: u64) {
        self.queue.drop_handed_before(time_us);
    }

    /// Notes that these are in the log now, whoever proposed them.
    pub fn settle(&mut self, ids: &[TransactionId]) {
        let mut run: Option<(u64, usize)> = None;
        for id in ids {
            if self.pending.is_empty() {
                break;
            }
            match (self.pending.remove(id), &mut run) {
                (Some(number), Some((current, count))) if number == *current => *count += 1,
                (Some(number), _) => self.release(run.replace((number, 1))),
                (None, _) => {}
            }
        }
        self.release(run);
        debug_assert!(
            self.pending.is_empty() == self.promises.is_empty() && self.promises.is_empty() == (self.bytes == 0)
        );
    }

    /// Settles every batch but these, which are in ascending order.
    pub fn keep_only(&mut self, batches: &[u64]) {
        let others = self.pending.iter().filter(|(_, batch)| batches.binary_search(batch).is_err());
        self.settle(&others.map(|(id, _)| *id).collect::<Vec<_>>());
    }

    fn release(&mut self, run: Option<(u64, usize)>) {
        let Some((number, count)) = run else { return };
        let Some(promise) = self.promises.get_mut(&number) else { return };
        promise.unordered -= count;
        self.settled += count as u64;
        if promise.unordered == 0 {
            self.bytes -= promise.cost_bytes;
            self.promises.remove(&number);
        }
    }

    /// Takes the oldest pieces, within `max_bytes` unless the first alone is larger.
    pub fn take(&mut self, ledger: &Ledger, max_bytes: usize) -> Load {
        let max_bytes = max_bytes.min(MAX_PAYLOAD_BYTES);
        let mut load = Load::default();
        let mut bytes = 0;
        let mut count = 0;
        while let Some(piece) = self.queue.pop(max_bytes, |batch| {
            (bytes == 0 || bytes + batch.payload.byte_len() <= max_bytes)
                && count + batch.ids.len() <= MAX_PAYLOAD_TRANSACTIONS
        }) {
            let batch = match piece.origin {
                Origin::HandedBy(_) => {
                    let mut is_logged = ledger.contains_each(&piece.batch.ids).into_iter();
                    piece.batch.retain(|_| is_logged.next() == Some(false))
                }
                Origin::Accepted(number) => self.pending_part(number, piece.batch),
            };
            if !batch.ids.is_empty() {
                bytes += batch.payload.byte_len();
                count += batch.ids.len();
                load.0.push(Piece { batch, is_fresh: false, ..piece });
            }
        }
        load
    }

    /// Takes whole submissions that have waited since `before_us`, up to the one that passes `max_bytes`.
    pub fn take_surplus(&mut self, before_us: u64, max_bytes: usize) -> Load {
        let mut load = Load::default();
        while load.byte_len() < max_bytes
            && let Some(piece) = self.queue.pop_fresh(before_us)
        {
            load.append(self.unsettled(Load(vec![Piece { is_fresh: false, ..piece }])));
        }
        load
    }

    /// Returns what is still pending of a batch. Usually that is all or nothing, and no id need be looked up.
    fn pending_part(&self, number: u64, batch: Batch) -> Batch {
        match self.promises.get(&number) {
            None => Batch::default(),
            Some(promise) if promise.unordered == promise.transactions => batch,
            Some(_) => batch.retain(|id| self.is_pending(id)),
        }
    }

    pub fn is_settled(&self, load: &Load) -> bool {
        load.0.iter().flat_map(|piece| piece.batch.ids.iter()).all(|id| !self.is_pending(id))
    }

    /// Returns the part of a load that this member has promised and not yet seen ordered.
    pub fn unsettled(&self, load: Load) -> Load {
        let pieces = load.0.into_iter().filter_map(|piece| match piece.origin {
            Origin::Accepted(number) => Some(Piece { batch: self.pending_part(number, piece.batch), ..piece }),
            Origin::HandedBy(_) => None,
        });
        Load(pieces.filter(|piece| !piece.batch.ids.is_empty()).collect())
    }

    /// Puts what is unsettled of a load back at the front.
    pub fn give_back(&mut self, load: Load) {
        for piece in self.unsettled(load).0.into_iter().rev() {
            self.queue.push_front(piece);
        }
    }
}
