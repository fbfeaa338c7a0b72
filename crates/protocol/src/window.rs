//! The ids of the latest transactions, which make retrying safe.
//!
//! A transaction's *ordinal* is the number of transactions before it in the log. Ordinals fall into generations of
//! `duplicate_window` each, and the window is the present generation and the one before.

use std::hash::BuildHasher;

use hashbrown::{DefaultHashBuilder, HashTable};
use rorqual_types::{Genesis, TransactionId};

/// The first ordinal in the window of a log with this many transactions.
pub fn window_start(genesis: &Genesis, transactions: u64) -> u64 {
    let size = u64::from(genesis.duplicate_window);
    (transactions / size).saturating_sub(1) * size
}

#[derive(Default)]
struct Generation {
    first_ordinal: u64,
    ids: Vec<TransactionId>,
    /// Indices into `ids`: 4 bytes an entry, where a map of ids would take 40.
    table: HashTable<u32>,
}

impl Generation {
    fn find(&self, hash: u64, id: &TransactionId) -> Option<u64> {
        let index = self.table.find(hash, |&index| self.ids[index as usize] == *id)?;
        Some(self.first_ordinal + u64::from(*index))
    }

    fn restart(&mut self, first_ordinal: u64) {
        self.first_ordinal = first_ordinal;
        self.ids.clear();
        self.table.clear();
    }
}

pub(crate) struct Window {
    size: u64,
    /// Seeded at random, since clients can grind ids. No result depends on the seed.
    hasher: DefaultHashBuilder,
    previous: Generation,
    current: Generation,
}

impl Window {
    pub fn new(genesis: &Genesis) -> Self {
        let (hasher, previous, current) = Default::default();
        Self { size: genesis.duplicate_window.into(), hasher, previous, current }
    }

    /// The first ordinal held.
    pub fn start(&self) -> u64 {
        self.previous.first_ordinal
    }

    /// The next ordinal.
    pub fn end(&self) -> u64 {
        self.current.first_ordinal + self.current.ids.len() as u64
    }

    /// Forgets everything, and goes on from this ordinal.
    pub fn restart(&mut self, ordinal: u64) {
        self.previous.restart(ordinal);
        self.current.restart(ordinal);
    }

    pub fn ordinal(&self, id: &TransactionId) -> Option<u64> {
        self.find(hash(&self.hasher, id), id)
    }

    fn find(&self, hash: u64, id: &TransactionId) -> Option<u64> {
        self.current.find(hash, id).or_else(|| self.previous.find(hash, id))
    }

    /// Returns false for a duplicate.
    pub fn push_if_new(&mut self, id: &TransactionId) -> bool {
        let hash = hash(&self.hasher, id);
        let is_new = self.find(hash, id).is_none();
        if is_new {
            self.push_hashed(hash, id);
        }
        is_new
    }

    pub fn push(&mut self, id: &TransactionId) {
        self.push_hashed(hash(&self.hasher, id), id);
    }

    fn push_hashed(&mut self, id_hash: u64, id: &TransactionId) {
        let Generation { ids, table, .. } = &mut self.current;
        ids.push(*id);
        table.insert_unique(id_hash, ids.len() as u32 - 1, |&index| hash(&self.hasher, &ids[index as usize]));
        let end = self.end();
        if end.is_multiple_of(self.size) {
            std::mem::swap(&mut self.previous, &mut self.current);
            self.current.restart(end);
        }
    }
}

fn hash(hasher: &DefaultHashBuilder, id: &TransactionId) -> u64 {
    hasher.hash_one(id.0.first_chunk().map(|half| u128::from_le_bytes(*half)))
}
