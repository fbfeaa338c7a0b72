//! Takes a lock with no way to panic.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Takes the lock, and ignores poisoning. Use it in a process that any panic ends, as a member's does, or for updates
/// that cannot stop half-way.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
