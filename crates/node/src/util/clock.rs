//! The time, as the protocol takes it.

use std::time::{Instant, SystemTime};

use rorqual_protocol::Now;

/// Counts monotonic time from its start. All its copies agree.
#[derive(Clone, Copy)]
pub(crate) struct Clock(Instant);

impl Clock {
    pub fn start() -> Self {
        Self(Instant::now())
    }

    pub fn monotonic_us(&self) -> u64 {
        self.0.elapsed().as_micros() as u64
    }

    pub fn now(&self) -> Now {
        let unix = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        Now { monotonic_us: self.monotonic_us(), unix_ms: unix.as_millis() as u64 }
    }
}
