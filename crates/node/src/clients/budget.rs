//! Memory that all clients share, of which none can take the last part.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::ClientId;

/// A client may hold this many times what it leaves free. So one alone gets three quarters.
const HELD_PER_FREE: usize = 3;

/// Counts what is allocated of a budget.
#[derive(Default)]
struct Use {
    /// This is the sum of `by_client`.
    total_bytes: usize,
    /// A client that holds nothing has no entry.
    by_client: HashMap<ClientId, usize>,
}

pub(crate) struct Budget {
    pub limit_bytes: usize,
    used: Mutex<Use>,
}

/// An allocation is one client's part of a budget. It is given back when it is dropped.
pub(crate) struct Allocation {
    budget: Arc<Budget>,
    client: ClientId,
    bytes: usize,
}

impl Budget {
    pub fn new(limit_bytes: usize) -> Arc<Self> {
        Arc::new(Self { limit_bytes, used: Mutex::default() })
    }

    /// Returns an empty allocation, which can then grow.
    pub fn allocate(self: &Arc<Self>, client: &ClientId) -> Allocation {
        Allocation { budget: Arc::clone(self), client: client.clone(), bytes: 0 }
    }
}

impl Allocation {
    /// Adds `bytes` if the client may hold that much more, and returns whether it may.
    #[must_use]
    pub fn grow(&mut self, bytes: usize) -> bool {
        let mut used = self.budget.used.lock();
        let held_bytes = used.by_client.get(&self.client).unwrap_or(&0) + bytes;
        let free_bytes = self.budget.limit_bytes.saturating_sub(used.total_bytes + bytes);
        let fits = held_bytes <= HELD_PER_FREE * free_bytes;
        if fits && bytes > 0 {
            used.by_client.insert(self.client.clone(), held_bytes);
            used.total_bytes += bytes;
            self.bytes += bytes;
            debug_assert!(used.total_bytes <= self.budget.limit_bytes, "a budget is overdrawn");
        }
        fits || bytes == 0
    }
}

impl Drop for Allocation {
    fn drop(&mut self) {
        let used = &mut *self.budget.used.lock();
        used.total_bytes -= self.bytes;
        if let Some(held_bytes) = used.by_client.get_mut(&self.client) {
            *held_bytes -= self.bytes;
            if *held_bytes == 0 {
                used.by_client.remove(&self.client);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_greedy_client_leaves_room_for_the_next_and_all_comes_back() {
        let budget = Budget::new(1600);
        let fill = |name: &str| {
            let mut allocation = budget.allocate(&ClientId::Named(name.into()));
            while allocation.grow(1) {}
            allocation
        };
        let held = ["a", "b", "c", "a"].map(fill);
        assert_eq!(held.each_ref().map(|it| it.bytes), [1200, 300, 75, 0]);
        drop(held);
        assert!(budget.used.lock().by_client.is_empty());
        assert_eq!(fill("d").bytes, 1200);
    }
}
