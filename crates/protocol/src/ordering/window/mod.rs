//! The ids of the latest transactions, which make retrying safe.
//!
//! A transaction's *ordinal* is the number of transactions before it in the log. Ordinals fall into generations of
//! `duplicate_window` each, and the window is the present generation and the one before.

mod table;

use std::collections::VecDeque;

use rorqual_types::{Genesis, TransactionId};

use table::Table;

/// Ids are looked up this many at a time, so that their cache misses overlap.
const GROUP: usize = 32;
/// The table is made for this many ids at first. It grows fourfold up to the second, and then for the whole window.
const SMALL_WINDOW: usize = 4096;
const MEDIUM_WINDOW: usize = 65_536;

/// Returns the first ordinal in the window of a log with this many transactions.
pub fn window_start(genesis: &Genesis, transactions: u64) -> u64 {
    let size = u64::from(genesis.duplicate_window);
    (transactions / size).saturating_sub(1) * size
}

pub struct Window {
    /// How many ordinals one generation has.
    generation: u64,
    /// The ordinal of the first id.
    start: u64,
    /// They are in the order of the log, and are never more than two generations.
    ids: VecDeque<TransactionId>,
    /// It finds the ordinal of each of those ids.
    table: Table,
}

impl Window {
    pub fn new(genesis: &Genesis) -> Self {
        let generation = u64::from(genesis.duplicate_window);
        Self {
            generation,
            start: 0,
            ids: VecDeque::new(),
            table: Table::new(SMALL_WINDOW.min(2 * generation as usize)),
        }
    }

    /// Returns the first ordinal held.
    pub fn start(&self) -> u64 {
        self.start
    }

    /// Returns the next ordinal.
    pub fn end(&self) -> u64 {
        self.start + self.ids.len() as u64
    }

    /// Forgets everything, and goes on from this ordinal, which must not be below the end.
    pub fn restart(&mut self, ordinal: u64) {
        self.ids.clear();
        self.start = ordinal;
    }

    pub fn ordinal(&self, id: &TransactionId) -> Option<u64> {
        self.find(self.table.hash(id), id)
    }

    fn find(&self, hash: u64, id: &TransactionId) -> Option<u64> {
        self.table.find(hash, self.start, |ordinal| self.ids.get((ordinal - self.start) as usize) == Some(id))
    }

    pub fn contains_each(&self, ids: &[TransactionId]) -> Vec<bool> {
        let mut found = Vec::with_capacity(ids.len());
        for group in ids.chunks(GROUP) {
            let hashes = self.table.warm::<GROUP>(group);
            found.extend(group.iter().zip(hashes).map(|(id, hash)| self.find(hash, id).is_some()));
        }
        found
    }

    /// Appends the ids that are new, and returns the indices of the others.
    pub fn extend(&mut self, ids: &[TransactionId]) -> Vec<u32> {
        let mut duplicates = Vec::new();
        for (group, first) in ids.chunks(GROUP).zip((0..).step_by(GROUP)) {
            for ((id, hash), index) in group.iter().zip(self.table.warm::<GROUP>(group)).zip(first..) {
                if self.find(hash, id).is_some() { duplicates.push(index) } else { self.push(hash, id) }
            }
        }
        duplicates
    }

    /// Appends ids that the log holds already. Each takes an ordinal, whatever came before.
    pub fn restore(&mut self, ids: &[TransactionId]) {
        for group in ids.chunks(GROUP) {
            group.iter().zip(self.table.warm::<GROUP>(group)).for_each(|(id, hash)| self.push(hash, id));
        }
    }

    fn push(&mut self, hash: u64, id: &TransactionId) {
        if self.ids.len() == self.table.capacity() {
            self.grow();
        }
        let whole = 2 * self.generation as usize;
        if self.table.capacity() == MEDIUM_WINDOW && whole > MEDIUM_WINDOW {
            self.table.prepare(whole, MEDIUM_WINDOW - MEDIUM_WINDOW / 4);
        }
        self.table.insert(hash, self.end(), self.start);
        self.ids.push_back(*id);
        if self.end().is_multiple_of(self.generation) {
            let start = self.start.max(self.end() - self.generation);
            self.ids.drain(..(start - self.start) as usize);
            self.start = start;
            self.table.forget_before(start);
        }
    }

    /// To fill a large table again would stop the protocol for long, so the last step is a large one.
    fn grow(&mut self) {
        let whole = 2 * self.generation as usize;
        let capacity = if self.table.capacity() < MEDIUM_WINDOW { whole.min(4 * self.table.capacity()) } else { whole };
        self.ids.reserve_exact(capacity - self.ids.len());
        self.table.clear_for(capacity);
        for (id, ordinal) in self.ids.iter().zip(self.start..) {
            self.table.insert(self.table.hash(id), ordinal, self.start);
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};
    use rorqual_types::transaction_id;

    use super::*;

    #[test]
    fn it_agrees_with_a_plain_map_across_generations() {
        for generation in [1, 7, 3000, 20_000, 40_000] {
            let random = &mut rand_xoshiro::Xoshiro256PlusPlus::seed_from_u64(generation);
            let table = Table::new(SMALL_WINDOW.min(2 * generation as usize));
            let mut window = Window { generation, start: 0, ids: VecDeque::new(), table };
            let mut latest = std::collections::HashMap::new();
            let mut end = 0u64;
            for _ in 0..2000 {
                let draw = |_| transaction_id(&random.random_range(0..4 * generation).to_le_bytes());
                let ids: Vec<_> = (0..70).map(draw).collect();
                let mut duplicates = Vec::new();
                for (id, index) in ids.iter().zip(0..) {
                    if latest
                        .get(id)
                        .is_some_and(|ordinal| *ordinal >= (end / generation).saturating_sub(1) * generation)
                    {
                        duplicates.push(index);
                    } else {
                        latest.insert(*id, end);
                        end += 1;
                    }
                }
                assert_eq!((window.extend(&ids), window.end()), (duplicates, end));
                assert_eq!(
                    window.ordinal(&ids[69]),
                    Some(latest[&ids[69]]).filter(|ordinal| *ordinal >= window.start())
                );
            }
        }
    }
}
