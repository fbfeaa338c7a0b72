//! Transactions that wait for a vertex, and the promise that each accepted one will be ordered.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use hashbrown::HashMap;
use rorqual_types::limits::{MAX_PAYLOAD_BYTES, MAX_PAYLOAD_TRANSACTIONS};
use rorqual_types::{MemberId, Payload, TransactionId};

use crate::ledger::Ledger;

pub const MAX_BATCH_BYTES: usize = 16 << 20;
pub const MAX_BATCH_TRANSACTIONS: usize = 250_000;
/// What a transaction takes in the mempool beyond its bytes.
pub const TRANSACTION_OVERHEAD_BYTES: usize = 96;
/// What a submission takes beyond its transactions.
const BATCH_OVERHEAD_BYTES: usize = 256;
/// Of each peer's handovers. One full message fits.
const HANDOVER_QUOTA_BYTES: usize = 8 << 20;

/// Transactions with their ids.
#[derive(Clone, Debug, Default)]
pub struct Batch {
    pub(crate) payload: Payload,
    pub(crate) ids: Arc<[TransactionId]>,
}

impl Batch {
    /// Hashes every transaction, so call it off the protocol's thread.
    pub fn new(payload: Payload) -> Self {
        Self { ids: payload.ids().into(), payload }
    }

    pub fn ids(&self) -> &[TransactionId] {
        &self.ids
    }

    pub fn shared_ids(&self) -> Arc<[TransactionId]> {
        Arc::clone(&self.ids)
    }

    pub fn may_hold_envelope(&self) -> bool {
        self.payload.may_hold_envelope()
    }

    pub fn cost_bytes(&self) -> usize {
        self.payload.byte_len() + self.ids.len() * TRANSACTION_OVERHEAD_BYTES + BATCH_OVERHEAD_BYTES
    }

    /// Copies if it leaves any out, so that a few transactions never keep a large buffer in memory.
    fn retain(self, keep: impl FnMut(&TransactionId) -> bool) -> Self {
        let kept: Vec<bool> = self.ids.iter().map(keep).collect();
        if !kept.contains(&false) {
            return self;
        }
        let ids = self.ids.iter().zip(&kept).filter(|(_, kept)| **kept).map(|(id, _)| *id).collect();
        Self { payload: self.payload.select(|index, _| kept[index]).compact(), ids }
    }

    fn split(self) -> Vec<Self> {
        // Parts well below a vertex's limit pack it closely.
        let parts = self.payload.split(MAX_PAYLOAD_BYTES / 16, MAX_PAYLOAD_TRANSACTIONS / 16);
        if parts.len() == 1 {
            return vec![self];
        }
        let mut ids = self.ids.iter().copied();
        parts.into_iter().map(|payload| Self { ids: ids.by_ref().take(payload.count()).collect(), payload }).collect()
    }
}

/// Part of a submission, or of what a peer handed over.
#[derive(Clone, Debug)]
struct Piece {
    batch: Batch,
    origin: Origin,
}

#[derive(Clone, Copy, Debug)]
enum Origin {
    /// With its batch's number.
    Accepted(u64),
    HandedBy(MemberId),
}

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

    pub fn join(&self) -> Batch {
        let mut payload = Payload::default();
        self.0.iter().for_each(|piece| payload.append(&piece.batch.payload));
        let ids: Vec<_> = self.0.iter().map(|piece| &piece.batch.ids[..]).collect();
        Batch { payload, ids: ids.concat().into() }
    }
}

struct Promise {
    transactions: usize,
    unordered: usize,
    cost_bytes: usize,
}

pub(crate) struct Mempool {
    queue: VecDeque<Piece>,
    /// Accepted and not yet in the log, each with its batch's number.
    pending: HashMap<TransactionId, u64>,
    promises: BTreeMap<u64, Promise>,
    bytes: usize,
    handed_bytes: Vec<usize>,
    pub next_batch: u64,
}

impl Mempool {
    pub fn new(members: usize) -> Self {
        let (queue, pending, promises) = Default::default();
        Self { queue, pending, promises, bytes: 0, handed_bytes: vec![0; members], next_batch: 0 }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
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

    pub fn live_batches(&self) -> Vec<u64> {
        self.promises.keys().copied().collect()
    }

    /// Takes on those that are neither pending nor in the log, and returns them.
    pub fn accept(&mut self, number: u64, batch: Batch, ledger: &Ledger) -> Option<Payload> {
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
        self.queue.extend(batch.split().into_iter().map(|batch| Piece { batch, origin: Origin::Accepted(number) }));
        Some(payload)
    }

    /// No promise: the peer hands them over again until it sees them ordered.
    pub fn accept_handover(&mut self, from: MemberId, batch: Batch) {
        if batch.ids.is_empty() || self.handed_bytes[from.index()] + batch.cost_bytes() > HANDOVER_QUOTA_BYTES {
            return;
        }
        self.handed_bytes[from.index()] += batch.cost_bytes();
        self.queue.push_back(Piece { batch, origin: Origin::HandedBy(from) });
    }

    /// These are in the log now, whoever proposed them.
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
    }

    fn release(&mut self, run: Option<(u64, usize)>) {
        let Some((number, count)) = run else { return };
        let Some(promise) = self.promises.get_mut(&number) else { return };
        promise.unordered -= count;
        if promise.unordered == 0 {
            self.bytes -= promise.cost_bytes;
            self.promises.remove(&number);
        }
    }

    /// Oldest first, and within `max_bytes` unless the first piece alone is larger.
    pub fn take(&mut self, ledger: &Ledger, max_bytes: usize) -> Load {
        let (mut load, mut bytes, mut count) = (Load::default(), 0, 0);
        while let Some(Piece { batch, origin }) = self.queue.pop_front_if(|piece| {
            (bytes == 0 || bytes + piece.batch.payload.byte_len() <= max_bytes.min(MAX_PAYLOAD_BYTES))
                && count + piece.batch.ids.len() <= MAX_PAYLOAD_TRANSACTIONS
        }) {
            let batch = match origin {
                Origin::HandedBy(peer) => {
                    self.handed_bytes[peer.index()] -= batch.cost_bytes();
                    let mut is_logged = ledger.contains_each(&batch.ids).into_iter();
                    batch.retain(|_| is_logged.next() == Some(false))
                }
                Origin::Accepted(number) => self.pending_part(number, batch),
            };
            if !batch.ids.is_empty() {
                (bytes, count) = (bytes + batch.payload.byte_len(), count + batch.ids.len());
                load.0.push(Piece { batch, origin });
            }
        }
        load
    }

    /// Usually all of a batch is pending or none, and no id need be looked up.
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

    /// The part of a load that this member has promised and not yet seen ordered.
    pub fn unsettled(&self, load: Load) -> Load {
        let pieces = load.0.into_iter().filter_map(|Piece { batch, origin }| match origin {
            Origin::Accepted(number) => Some(Piece { batch: self.pending_part(number, batch), origin }),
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
