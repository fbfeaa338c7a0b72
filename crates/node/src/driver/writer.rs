//! The store's thread. All that arrives during one sync shares the next.

use std::time::{Duration, Instant};

use rorqual_store::{Store, StoreError};

use super::Effects;
use super::backlog::{Backlog, PendingWrite};
use crate::util::clock::Clock;

/// After a write the store rests for four times as long, up to this, so that clients alone cannot keep it syncing.
const MAX_REST: Duration = Duration::from_millis(10);
/// The store applies its limit on age this often, even if nothing is written.
const MAINTAIN_EVERY: Duration = Duration::from_secs(1);

/// Writes the backlog, and returns once that is closed and written, or when the store fails. What waited for a failed
/// write is never released.
pub(crate) fn run(mut store: Store, backlog: &Backlog, effects: &Effects, clock: Clock) -> Result<Store, StoreError> {
    let mut maintain_at_us = 0;
    let mut rest = Duration::ZERO;
    let disk = &effects.shared.disk;
    loop {
        let now = clock.now();
        if now.monotonic_us >= maintain_at_us {
            disk.time_write(|| store.apply_retention(now))?;
            maintain_at_us = now.monotonic_us + MAINTAIN_EVERY.as_micros() as u64;
        }
        let PendingWrite { write, is_last, .. } = backlog.take(rest, MAINTAIN_EVERY);
        let began = Instant::now();
        let released = write.persist(|records, sync| disk.time_write(|| store.write(records, sync)))?;
        rest = MAX_REST.min(4 * began.elapsed());
        effects.perform(released);
        if is_last {
            return Ok(store);
        }
    }
}
