//! Transactions as they are submitted or handed over.

use std::sync::Arc;

use rorqual_types::limits::MAX_PAYLOAD_TRANSACTIONS;
use rorqual_types::{Payload, TransactionId};

pub const MAX_BATCH_BYTES: usize = 16 << 20;
pub const MAX_BATCH_TRANSACTIONS: usize = 250_000;
/// What a transaction takes in the mempool beyond its bytes.
pub const TRANSACTION_OVERHEAD_BYTES: usize = 96;
/// What a submission takes beyond its transactions.
const BATCH_OVERHEAD_BYTES: usize = 256;

/// Transactions with their ids.
#[derive(Clone, Debug, Default)]
pub struct Batch {
    pub(crate) payload: Payload,
    pub(crate) ids: Arc<[TransactionId]>,
}

impl Batch {
    /// Hashes every transaction, so call it off the protocol's task.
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

    /// Keeps some of the transactions. It copies if it leaves any out, so that a few transactions never keep a large
    /// buffer in memory.
    pub(super) fn retain(self, keep: impl FnMut(&TransactionId) -> bool) -> Self {
        let kept: Vec<bool> = self.ids.iter().map(keep).collect();
        if !kept.contains(&false) {
            return self;
        }
        let ids = self.ids.iter().zip(&kept).filter(|(_, kept)| **kept).map(|(id, _)| *id).collect();
        Self { payload: self.payload.select(|index, _| kept[index]).compact(), ids }
    }

    pub(super) fn split(self, most_bytes: usize) -> Vec<Self> {
        let parts = self.payload.split(most_bytes, MAX_PAYLOAD_TRANSACTIONS / 16);
        if parts.len() == 1 {
            return vec![self];
        }
        let mut ids = self.ids.iter().copied();
        parts.into_iter().map(|payload| Self { ids: ids.by_ref().take(payload.count()).collect(), payload }).collect()
    }
}
