//! The signatures of the state machine, which is not written yet.
#![allow(unused, clippy::all)]

use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};
use rorqual_types::commit::{Certificate, CommitHeader, Tip};
use rorqual_types::crypto::Statement;
use rorqual_types::{Chain, Digest, Payload, Position, TransactionId};

use crate::*;

pub const MAX_BATCH_BYTES: usize = 16 << 20;
pub const MAX_BATCH_TRANSACTIONS: usize = 250_000;
pub const TRANSACTION_OVERHEAD_BYTES: usize = 64;

/// Opaque outside this crate. `OrderState::new(&chain)` is the state at genesis.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct OrderState {
    output: Position,
}

impl OrderState {
    pub fn new(chain: &Chain) -> Self {
        Self { output: Position::default() }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Checkpoint {
    pub order: OrderState,
    pub tip: Tip,
    /// The first commit that the duplicate window reaches into.
    pub window_commit: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct CheckpointId {
    pub position: Position,
    pub digest: Digest,
}

impl Statement for CheckpointId {
    const TAG: &'static str = "rorqual v1 checkpoint";
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct CertifiedCheckpoint {
    pub checkpoint: Checkpoint,
    pub certificate: Certificate<CheckpointId>,
}

impl CertifiedCheckpoint {
    pub fn verify(&self, chain: &Chain) -> bool {
        todo!()
    }
}

#[derive(Clone, Debug)]
pub struct Batch {
    payload: Payload,
    ids: Arc<[TransactionId]>,
}

impl Batch {
    /// Hashes every transaction, so call it off the protocol's thread.
    pub fn new(payload: Payload) -> Self {
        Self { ids: payload.ids().into(), payload }
    }

    pub fn ids(&self) -> &[TransactionId] {
        &self.ids
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SubmitError {
    #[error("the mempool is full; its limit is {limit_bytes} bytes")]
    Full { limit_bytes: usize },
    #[error("this member has halted")]
    Halted,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct RecoveryError(pub &'static str);

pub struct Member;

impl Member {
    pub fn handle(&mut self, now: Now, event: Event) {
        todo!()
    }
    pub fn submit(&mut self, now: Now, batch: Batch) -> Result<Ticket, SubmitError> {
        todo!()
    }
    pub fn poll(&mut self, now: Now) -> Step {
        todo!()
    }
    /// When to poll again, on the monotonic clock, if nothing comes before.
    pub fn deadline_us(&self) -> u64 {
        todo!()
    }
    pub fn lookup(&self, id: &TransactionId) -> Option<TransactionState> {
        todo!()
    }
    pub fn view(&self) -> View {
        todo!()
    }
    /// Room in the mempool, so that a driver can refuse a batch before it hashes it.
    pub fn room_bytes(&self) -> usize {
        todo!()
    }
}

pub struct Recovery;

impl Recovery {
    pub fn new(config: Config, now: Now, store_was_missing: bool) -> Self {
        todo!()
    }
    /// The ordinal of the first transaction in the duplicate window of a log that ends with `last`.
    /// It is less than two `duplicate_window`s behind the log's end.
    pub fn window_start(&self, last: &CommitHeader) -> u64 {
        todo!()
    }
    pub fn commit(&mut self, header: CommitHeader, ids: &[TransactionId]) {
        todo!()
    }
    pub fn certificate(&mut self, certificate: Arc<Certificate<Tip>>) {
        todo!()
    }
    pub fn record(&mut self, record: Record) -> Result<(), RecoveryError> {
        todo!()
    }
    pub fn finish(self) -> Member {
        todo!()
    }
}
