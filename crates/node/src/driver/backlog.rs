//! The writes that wait for the store's thread.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use rorqual_protocol::Write;
use tokio::sync::Notify;

/// Above this size the protocol waits for the disk, and so in turn do peers and clients.
const MAX_BACKLOG_BYTES: usize = 32 << 20;

/// Joins all that was pushed since the store's thread last took anything.
#[derive(Default)]
pub(super) struct PendingWrite {
    pub write: Write,
    /// This is the sum of the sizes of the joined writes.
    bytes: usize,
    /// It is true if the protocol waits for any of them, or the backlog is closed.
    is_urgent: bool,
    /// It is true once the backlog is closed.
    pub is_last: bool,
}

#[derive(Default)]
pub(crate) struct Backlog {
    waiting: Mutex<PendingWrite>,
    /// Wakes the store's thread.
    filled: Condvar,
    /// Wakes the protocol's task, if that waits for room.
    emptied: Notify,
}

impl Backlog {
    /// Adds a write, after waiting for room.
    pub async fn push(&self, write: Write) {
        if write.is_empty() {
            return;
        }
        while self.waiting.lock().bytes > MAX_BACKLOG_BYTES {
            self.emptied.notified().await;
        }
        let mut waiting = self.waiting.lock();
        debug_assert!(!waiting.is_last, "a write was pushed to a closed backlog");
        let wakes_writer = waiting.write.is_empty() || write.is_urgent();
        waiting.bytes += write.byte_len();
        waiting.is_urgent |= write.is_urgent();
        waiting.write.append(write);
        drop(waiting);
        if wakes_writer {
            self.filled.notify_one();
        }
    }

    /// Tells the store's thread to write what is left and end. Nothing may be pushed after this.
    pub fn close(&self) {
        let waiting = &mut *self.waiting.lock();
        waiting.is_urgent = true;
        waiting.is_last = true;
        self.filled.notify_one();
    }

    /// Takes all that waits. During `rest` it returns only for an urgent write. After a further `max_wait` it returns
    /// even with nothing.
    pub(super) fn take(&self, rest: Duration, max_wait: Duration) -> PendingWrite {
        let mut waiting = self.waiting.lock();
        self.filled.wait_while_for(&mut waiting, |it| !it.is_urgent, rest);
        self.filled.wait_while_for(&mut waiting, |it| it.write.is_empty() && !it.is_last, max_wait);
        let taken = std::mem::take(&mut *waiting);
        drop(waiting);
        if taken.bytes > MAX_BACKLOG_BYTES {
            self.emptied.notify_one();
        }
        taken
    }
}
