//! The store's thread. All that arrives during one sync shares the next.

use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use rorqual_protocol::Write;
use rorqual_store::{Store, StoreError};
use tokio::sync::Notify;

use crate::clock::Clock;
use crate::effects::Effects;

/// Above this the protocol waits for the disk, and so in turn do peers and clients.
const MAX_BACKLOG_BYTES: usize = 32 << 20;
/// After a write the store rests for four times as long, up to this, so that clients alone cannot keep it syncing.
const MAX_REST: Duration = Duration::from_millis(10);
const TEND_EVERY: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Waiting {
    write: Write,
    bytes: usize,
    is_urgent: bool,
    is_last: bool,
}

#[derive(Default)]
pub(crate) struct Backlog {
    waiting: Mutex<Waiting>,
    filled: Condvar,
    emptied: Notify,
}

impl Backlog {
    pub async fn push(&self, write: Write) {
        if write.is_empty() {
            return;
        }
        while self.waiting.lock().bytes > MAX_BACKLOG_BYTES {
            self.emptied.notified().await;
        }
        let mut waiting = self.waiting.lock();
        let is_news = waiting.write.is_empty() || write.is_urgent();
        waiting.bytes += write.byte_len();
        waiting.is_urgent |= write.is_urgent();
        waiting.write.append(write);
        drop(waiting);
        if is_news {
            self.filled.notify_one();
        }
    }

    /// Nothing may be pushed after this.
    pub fn close(&self) {
        let waiting = &mut *self.waiting.lock();
        (waiting.is_urgent, waiting.is_last) = (true, true);
        self.filled.notify_one();
    }

    /// During `rest`, only what the protocol waits for is taken.
    fn take(&self, rest: Duration) -> Waiting {
        let mut waiting = self.waiting.lock();
        self.filled.wait_while_for(&mut waiting, |it| !it.is_urgent, rest);
        self.filled.wait_while_for(&mut waiting, |it| it.write.is_empty() && !it.is_last, TEND_EVERY);
        let taken = std::mem::take(&mut *waiting);
        drop(waiting);
        if taken.bytes > MAX_BACKLOG_BYTES {
            self.emptied.notify_one();
        }
        taken
    }
}

/// Ends once a closed backlog is written, or when the store fails. What waited for a failed write is never released.
pub(crate) fn run(mut store: Store, backlog: &Backlog, effects: &Effects, clock: Clock) -> Result<Store, StoreError> {
    let (mut tended_us, mut rest) = (0, Duration::ZERO);
    let disk = &effects.board.disk;
    loop {
        let now = clock.now();
        if now.monotonic_us >= tended_us {
            disk.time_write(|| store.tend(now))?;
            tended_us = now.monotonic_us + TEND_EVERY.as_micros() as u64;
        }
        let (Waiting { write, is_last, .. }, began) = (backlog.take(rest), Instant::now());
        let released = write.persist(|records, sync| disk.time_write(|| store.write(records, sync)))?;
        rest = MAX_REST.min(4 * began.elapsed());
        effects.perform(released);
        if is_last {
            return Ok(store);
        }
    }
}
