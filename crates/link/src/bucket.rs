//! A token bucket limits bulk to a rate, which can change.

/// This much time's worth may leave at once.
const BURST_US: u64 = 4_000;
const LEAST_BURST_BYTES: u64 = 4096;
/// Deadlines are rounded up to this, so that asking again gives no earlier one.
const TICK_US: u64 = 250;

pub(crate) struct Bucket {
    /// The bucket fills at this rate, which is never 0.
    bytes_per_s: u64,
    /// This much may leave now, in millionths of a byte. It is at most a burst, and is below zero after a frame that
    /// was larger than what the bucket held.
    microtokens: i128,
    /// Tokens have been added up to this time, which never goes back.
    filled_us: u64,
}

impl Bucket {
    /// Returns a full bucket.
    pub fn new(bytes_per_s: u64) -> Self {
        let bucket = Self { bytes_per_s, microtokens: 0, filled_us: 0 };
        Self { microtokens: bucket.burst_bytes() as i128 * 1_000_000, ..bucket }
    }

    pub fn burst_bytes(&self) -> usize {
        (self.bytes_per_s.saturating_mul(BURST_US) / 1_000_000).max(LEAST_BURST_BYTES) as usize
    }

    /// Returns how many bytes may leave now. A debt is negative.
    pub fn tokens(&self) -> i64 {
        (self.microtokens / 1_000_000) as i64
    }

    /// Adds what the bucket has earned since the last call, at the rate that it has from now on.
    pub fn fill(&mut self, now_us: u64, bytes_per_s: u64) {
        let passed_us = now_us.saturating_sub(self.filled_us);
        self.filled_us += passed_us;
        self.bytes_per_s = bytes_per_s.max(1);
        let earned = i128::from(passed_us) * i128::from(self.bytes_per_s);
        self.microtokens = (self.microtokens + earned).min(self.burst_bytes() as i128 * 1_000_000);
    }

    pub fn spend(&mut self, bytes: usize) {
        self.microtokens -= bytes as i128 * 1_000_000;
    }

    /// Returns whether it owes more than a burst.
    pub fn is_in_debt(&self) -> bool {
        self.tokens() < -(self.burst_bytes() as i64)
    }

    pub fn clear_debt(&mut self) {
        self.microtokens = self.microtokens.max(0);
    }

    /// Returns when the bucket will hold a quarter of a burst.
    pub fn ready_us(&self) -> u64 {
        let wanted = (self.burst_bytes() as i128 * 250_000 - self.microtokens).max(0);
        (self.filled_us + 1 + (wanted / i128::from(self.bytes_per_s)) as u64).next_multiple_of(TICK_US)
    }
}
