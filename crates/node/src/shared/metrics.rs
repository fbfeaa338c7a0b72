//! What a member counts and times as it runs. Its other metrics are read from its state when they are asked for.

use prometheus::{Histogram, HistogramOpts, IntCounter, exponential_buckets};

pub(crate) struct Metrics {
    /// Counts transactions taken from this member's clients.
    pub accepted: IntCounter,
    /// Counts submissions that got 429 for lack of room.
    pub refused: IntCounter,
    /// Counts requests that got 429 for a client's own limit.
    pub limited: IntCounter,
    /// Times a sample of transactions from accepted to ordered, in seconds.
    pub latency: Histogram,
}

impl Metrics {
    pub fn new() -> prometheus::Result<Self> {
        let latency =
            HistogramOpts::new("rorqual_order_latency_seconds", "From acceptance here until ordered, sampled.");
        Ok(Self {
            accepted: IntCounter::new("rorqual_accepted_transactions_total", "Taken from this member's clients.")?,
            refused: IntCounter::new("rorqual_refused_requests_total", "Submissions that got 429 for lack of room.")?,
            limited: IntCounter::new("rorqual_limited_requests_total", "Requests that got 429 for a client's limit.")?,
            latency: Histogram::with_opts(latency.buckets(exponential_buckets(0.002, 2.0, 15)?))?,
        })
    }
}
