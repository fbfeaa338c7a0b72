//! What a member counts and times as it runs. Its other metrics are read from its state when they are asked for.

use std::collections::VecDeque;

use prometheus::{Histogram, HistogramOpts, IntCounter, exponential_buckets};
use rorqual_protocol::{Member, TransactionState};
use rorqual_types::TransactionId;

/// Timing every transaction would cost more than ordering it.
const SAMPLE_EVERY_US: u64 = 10_000;
const MAX_SAMPLES: usize = 1024;

pub(crate) struct Meters {
    pub accepted: IntCounter,
    pub refused: IntCounter,
    pub limited: IntCounter,
    pub latency: Histogram,
}

impl Meters {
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

/// Some pending transactions, each with when it was accepted.
#[derive(Default)]
pub(crate) struct Samples(VecDeque<(TransactionId, u64)>);

impl Samples {
    pub fn offer(&mut self, member: &Member, id: TransactionId, now_us: u64) {
        let is_due =
            self.0.len() < MAX_SAMPLES && self.0.back().is_none_or(|(_, last_us)| now_us >= last_us + SAMPLE_EVERY_US);
        if is_due && member.lookup(&id) == Some(TransactionState::Pending) {
            self.0.push_back((id, now_us));
        }
    }

    pub fn settle(&mut self, member: &Member, meters: &Meters, now_us: u64) {
        self.0.retain(|(id, since_us)| {
            let is_pending = member.lookup(id) == Some(TransactionState::Pending);
            if !is_pending {
                meters.latency.observe((now_us - since_us) as f64 * 1e-6);
            }
            is_pending
        });
    }
}
