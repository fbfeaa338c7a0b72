//! Times a sample of the transactions, from accepted to ordered.

use std::collections::VecDeque;

use rorqual_protocol::{Member, TransactionState};
use rorqual_types::TransactionId;

use crate::shared::Metrics;

/// Timing every transaction would cost more than ordering it.
const SAMPLE_EVERY_US: u64 = 10_000;
const MAX_SAMPLES: usize = 1024;

/// Holds some pending transactions, each with when it was accepted, oldest first.
#[derive(Default)]
pub(super) struct LatencySamples(VecDeque<(TransactionId, u64)>);

impl LatencySamples {
    /// Starts to time a transaction, if another sample is due.
    pub fn offer(&mut self, member: &Member, id: TransactionId, now_us: u64) {
        let is_due =
            self.0.len() < MAX_SAMPLES && self.0.back().is_none_or(|(_, last_us)| now_us >= last_us + SAMPLE_EVERY_US);
        if is_due && member.lookup(&id) == Some(TransactionState::Pending) {
            self.0.push_back((id, now_us));
        }
    }

    /// Records the latency of each sample that is no longer pending.
    pub fn settle(&mut self, member: &Member, metrics: &Metrics, now_us: u64) {
        self.0.retain(|(id, since_us)| {
            let is_pending = member.lookup(id) == Some(TransactionState::Pending);
            if !is_pending {
                metrics.latency.observe((now_us - since_us) as f64 * 1e-6);
            }
            is_pending
        });
    }
}
