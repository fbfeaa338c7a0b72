//! The store's thread. All that arrives during one sync shares the next.

use std::convert::Infallible;
use std::sync::{Condvar, Mutex, PoisonError};
use std::time::Duration;

use rorqual_protocol::Write;
use rorqual_store::{Store, StoreError};

use crate::driver::Clock;
use crate::effects::Effects;
use crate::lock;

/// Above this the protocol's thread waits for the disk, and so in turn do peers and clients.
const MAX_BACKLOG_BYTES: usize = 32 << 20;
const TEND_EVERY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Backlog {
    /// With its size.
    waiting: Mutex<(Write, usize)>,
    filled: Condvar,
    emptied: Condvar,
}

impl Backlog {
    pub fn push(&self, write: Write) {
        if write.is_empty() {
            return;
        }
        let waiting = self.emptied.wait_while(lock(&self.waiting), |(_, bytes)| *bytes > MAX_BACKLOG_BYTES);
        let mut waiting = waiting.unwrap_or_else(PoisonError::into_inner);
        waiting.1 += write.byte_len();
        waiting.0.append(write);
        drop(waiting);
        self.filled.notify_one();
    }

    fn take(&self) -> Write {
        let waiting = self.filled.wait_timeout_while(lock(&self.waiting), TEND_EVERY, |(write, _)| write.is_empty());
        let (write, bytes) = std::mem::take(&mut *waiting.unwrap_or_else(PoisonError::into_inner).0);
        if bytes > MAX_BACKLOG_BYTES {
            self.emptied.notify_one();
        }
        write
    }
}

/// Ends only when the store fails. What waited for that write is never released.
pub(crate) fn run(
    mut store: Store,
    backlog: &Backlog,
    effects: &Effects,
    clock: Clock,
) -> Result<Infallible, StoreError> {
    let mut tended_us = 0;
    loop {
        let now = clock.now();
        if now.monotonic_us >= tended_us {
            store.tend(now.unix_ms)?;
            tended_us = now.monotonic_us + TEND_EVERY.as_micros() as u64;
        }
        effects.perform(backlog.take().persist(|records, sync| store.write(records, sync))?);
    }
}
