//! The signatures of the store, which is not written yet.
#![allow(unused)]

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rorqual_protocol::{Archive, Config, Member, Now, Record};
use rorqual_types::commit::{Certificate, CommitHeader, Tip};
use rorqual_types::{Digest, MemberId, Payload, Position, SignedVertex, Slot, TransactionId};

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StoreError {
    #[error("{0}")]
    Damaged(String),
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ReadError {
    #[error("this commit has been pruned; the log here starts at {first}")]
    Pruned { first: u64 },
    #[error("this commit is not in the log yet")]
    NotYet,
    #[error("{0}")]
    Damaged(String),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Retention {
    pub max_bytes: Option<u64>,
    pub max_age: Option<Duration>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LogRange {
    pub first: u64,
    pub commits: u64,
    pub certified: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LogEntry {
    pub header: CommitHeader,
    pub transactions: Payload,
}

pub struct Store;

impl Store {
    pub fn create(data: &Path, genesis: Digest, member: MemberId) -> Result<(), StoreError> {
        todo!()
    }
    pub fn open(data: &Path, config: Config, retention: Retention, now: Now) -> Result<(Store, Member), StoreError> {
        todo!()
    }
    pub fn write(&mut self, records: Vec<Record>, sync: bool) -> Result<(), StoreError> {
        todo!()
    }
    pub fn reader(&self) -> Reader {
        todo!()
    }
}

#[derive(Clone)]
pub struct Reader;

impl Reader {
    pub fn log(&self) -> LogRange {
        todo!()
    }
    pub fn cached_commit(&self, index: u64) -> Option<LogEntry> {
        todo!()
    }
    pub fn read_commit(&self, index: u64) -> Result<LogEntry, ReadError> {
        todo!()
    }
    pub fn next_certificate(&self, index: u64) -> Option<Certificate<Tip>> {
        todo!()
    }
    pub fn damage(&self) -> Option<String> {
        todo!()
    }
}

impl Archive for Reader {
    fn slots(&self, from: Position, limit: usize) -> Vec<Slot> {
        todo!()
    }
    fn vertex(&self, slot: Slot) -> Option<Arc<SignedVertex>> {
        todo!()
    }
    fn first_commit(&self) -> u64 {
        todo!()
    }
    fn header(&self, commit: u64) -> Option<CommitHeader> {
        todo!()
    }
    fn ids(&self, commit: u64) -> Option<Vec<TransactionId>> {
        todo!()
    }
    fn transactions(&self, commit: u64) -> Option<Payload> {
        todo!()
    }
    fn certificate(&self, commit: u64) -> Option<Certificate<Tip>> {
        todo!()
    }
}
