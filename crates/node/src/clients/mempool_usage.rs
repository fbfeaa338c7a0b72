//! How much of the mempool each client holds.
//!
//! What is accepted is promised, so a full mempool can make no room. A reserve on top of it therefore takes
//! transactions of the clients that hold little.

use std::collections::HashMap;

use super::ClientId;

/// The reserve is the mempool's size divided by this.
const RESERVE_PART: usize = 4;

/// Records a batch that is accepted and not yet known to be ordered.
struct Held {
    batch: u64,
    client: ClientId,
    bytes: usize,
    is_in_reserve: bool,
}

#[derive(Default)]
pub(crate) struct MempoolUsage {
    batches: Vec<Held>,
    /// Sums `batches` for each client. A client that holds nothing has no entry.
    by_client: HashMap<ClientId, usize>,
    /// This is the reserve's size, less the batches that are in the reserve.
    free_reserve_bytes: usize,
    /// Counts all that the mempool holds, including what was accepted before this start.
    mempool_bytes: usize,
}

impl MempoolUsage {
    pub fn new(mempool_limit_bytes: usize) -> Self {
        Self { free_reserve_bytes: mempool_limit_bytes / RESERVE_PART, ..Self::default() }
    }

    pub fn set_mempool_bytes(&mut self, bytes: usize) {
        self.mempool_bytes = bytes;
    }

    /// Returns whether, with `bytes` more, the client would still hold at most half of an equal share, and half of the
    /// reserve that is left.
    pub fn may_use_reserve(&self, client: &ClientId, bytes: usize) -> bool {
        let held = self.by_client.get(client);
        let clients = self.by_client.len() + usize::from(held.is_none());
        let share_bytes = (self.mempool_bytes / clients).min(self.free_reserve_bytes) / 2;
        held.unwrap_or(&0).saturating_add(bytes) <= share_bytes
    }

    pub fn add(&mut self, batch: u64, client: ClientId, bytes: usize, is_in_reserve: bool) {
        if bytes > 0 {
            *self.by_client.entry(client.clone()).or_default() += bytes;
            self.free_reserve_bytes -= if is_in_reserve { bytes } else { 0 };
            self.batches.push(Held { batch, client, bytes, is_in_reserve });
        }
    }

    /// Forgets the batches for whose numbers `is_ordered` is true.
    pub fn release(&mut self, is_ordered: impl Fn(u64) -> bool) {
        for Held { client, bytes, is_in_reserve, .. } in self.batches.extract_if(.., |held| is_ordered(held.batch)) {
            self.free_reserve_bytes += if is_in_reserve { bytes } else { 0 };
            if let Some(left) = self.by_client.remove(&client).map(|held| held - bytes).filter(|left| *left > 0) {
                self.by_client.insert(client, left);
            }
        }
        debug_assert_eq!(
            self.by_client.values().sum::<usize>(),
            self.batches.iter().map(|held| held.bytes).sum::<usize>()
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn named(name: &str) -> ClientId {
        ClientId::Named(name.into())
    }

    #[test]
    fn the_reserve_is_for_those_that_hold_little_and_is_never_used_up() {
        let mut mempool_usage = MempoolUsage::new(40_000);
        mempool_usage.set_mempool_bytes(40_000);
        mempool_usage.add(0, named("greedy"), 40_000, false);
        let mut batches = 1..;
        let mut fill = |name: &str| {
            let mut bytes = 0;
            while mempool_usage.may_use_reserve(&named(name), 100) {
                mempool_usage.add(batches.next().unwrap(), named(name), 100, true);
                bytes += 100;
            }
            bytes
        };
        assert_eq!(["greedy", "a", "b", "c", "a"].map(&mut fill), [0, 3300, 2200, 1500, 0]);
        mempool_usage.release(|_| true);
        assert!(mempool_usage.by_client.is_empty() && mempool_usage.free_reserve_bytes == 10_000);
    }

    #[test]
    fn clients_that_hold_alike_get_none_of_it() {
        let mut mempool_usage = MempoolUsage::new(40_000);
        mempool_usage.set_mempool_bytes(3000);
        (0..).zip(["a", "b", "c"]).for_each(|(batch, name)| mempool_usage.add(batch, named(name), 1000, false));
        assert!(!mempool_usage.may_use_reserve(&named("a"), 1));
    }
}
