//! The queue holds things that happen at a virtual time. Those of one instant keep the order in which they were added.

use std::collections::BTreeMap;

pub(crate) struct Queue<T> {
    /// Each item is under its time, and then the value of `added` that it got.
    items: BTreeMap<(u64, u64), T>,
    /// This counts all the items that were ever added.
    added: u64,
}

impl<T> Queue<T> {
    pub fn new() -> Self {
        Self { items: BTreeMap::new(), added: 0 }
    }

    pub fn push(&mut self, time_us: u64, item: T) {
        self.added += 1;
        self.items.insert((time_us, self.added), item);
    }

    /// Returns the time of the earliest item.
    pub fn next_us(&self) -> Option<u64> {
        self.items.first_key_value().map(|((time_us, _), _)| *time_us)
    }

    /// Takes the earliest item, if its time has come.
    pub fn pop_due(&mut self, now_us: u64) -> Option<T> {
        self.items.first_entry().filter(|entry| entry.key().0 <= now_us).map(|entry| entry.remove())
    }
}
