//! Sends transactions to members at a fixed rate, whatever they answer. It never retries, since that would change the
//! rate.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use anyhow::{Result, ensure};
use rand::{RngCore, SeedableRng};
use rorqual_api::remote::{Refused, Remote};
use rorqual_api::sealer::Sealer;
use rorqual_types::envelope::OVERHEAD_BYTES;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep_until};

use crate::node_client::NodeClient;

/// Each transaction begins with when it was due, and with what makes it unlike any other.
pub const STAMP_BYTES: usize = 16;
/// Transactions that fall due within this go in one request. The wait counts in their latency.
const BATCH_EVERY: Duration = Duration::from_millis(4);
const MAX_BATCH_BYTES: usize = 2 << 20;
const MAX_SEALED_BYTES: usize = 2 << 30;
/// At most this many requests to one member are under way. A batch that finds no room counts as failed.
const MAX_REQUESTS: usize = 256;

/// Counts a load's transactions by their outcome.
#[derive(Default)]
pub struct Tally {
    /// Each of these is counted again below, once it has an outcome.
    offered: AtomicU64,
    pub accepted: AtomicU64,
    /// These were answered with 429.
    pub refused: AtomicU64,
    pub failed: AtomicU64,
}

/// Makes a load's transactions from their numbers. Of N members, member I gets the numbers I, I + N and so on.
pub struct Transactions {
    /// These are used in turn, with their first bytes overwritten. Each has at least `STAMP_BYTES`.
    templates: Vec<Vec<u8>>,
    /// If there are any, these are sent instead. There is a list for each of `paces`.
    envelopes: Vec<Vec<Vec<u8>>>,
    /// Each entry is how many numbers pass in a second for one member. A single entry serves all members.
    paces: Vec<f64>,
    /// This differs from run to run, so that an earlier load on the same network does not make these duplicates.
    run: u64,
}

/// A load that is under way. Its tasks and its observers share it.
pub struct Load {
    transactions: Transactions,
    members: u64,
    /// This many members have been offered all their transactions.
    members_done: AtomicU64,
    pub began: Instant,
    pub tally: Tally,
}

/// Returns when a transaction of a load was due, counted from the load's start.
pub fn due_at(transaction: &[u8]) -> Option<Duration> {
    transaction.first_chunk().map(|stamp| Duration::from_micros(u64::from_be_bytes(*stamp)))
}

pub fn random_template(bytes: usize) -> Vec<u8> {
    let mut template = vec![0; bytes];
    rand_xoshiro::Xoshiro256PlusPlus::seed_from_u64(0).fill_bytes(&mut template);
    template
}

impl Transactions {
    pub fn new(mut templates: Vec<Vec<u8>>, rate: u64) -> Self {
        templates.iter_mut().for_each(|template| template.resize(template.len().max(STAMP_BYTES), 0));
        let run = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_nanos() as u64;
        Self { templates, envelopes: Vec::new(), paces: vec![rate as f64], run }
    }

    /// Gives each member a part of the rate in proportion to its weight. Some weight must be above zero.
    pub fn split(templates: Vec<Vec<u8>>, rate: u64, weights: &[f64]) -> Self {
        let total: f64 = weights.iter().sum();
        let paces = weights.iter().map(|weight| weight * weights.len() as f64 / total * rate as f64).collect();
        Self { paces, ..Self::new(templates, rate) }
    }

    /// Seals all that falls due within `duration`. That is done ahead of the run, since real clients do not seal on the
    /// members' cores.
    pub fn sealed(mut self, sealer: &Sealer, duration: Duration) -> Result<Self> {
        let mut envelopes = vec![Vec::new(); self.paces.len()];
        let mut bytes = 0;
        for (first, list) in (0..).zip(&mut envelopes) {
            for number in (first..).step_by(self.paces.len()).take_while(|number| self.due(*number) < duration) {
                let mut framed = Vec::new();
                self.append(number, &mut framed);
                list.push(sealer.seal(&framed[4..])?);
                bytes += framed.len() + OVERHEAD_BYTES;
                ensure!(
                    bytes <= MAX_SEALED_BYTES,
                    "a sealed load has at most 2 GiB; lower --rate, --size or --seconds"
                );
            }
        }
        self.envelopes = envelopes;
        Ok(self)
    }

    /// Returns when a transaction is due, counted from the load's start.
    fn due(&self, number: u64) -> Duration {
        let pace = self.paces[number as usize % self.paces.len()];
        if pace > 0.0 { Duration::from_micros((number as f64 * 1e6 / pace) as u64) } else { Duration::MAX }
    }

    /// Appends a transaction to `batch`, after its length.
    fn append(&self, number: u64, batch: &mut Vec<u8>) {
        let list = self.envelopes.get(number as usize % self.paces.len());
        if let Some(envelope) = list.and_then(|list| list.get(number as usize / self.paces.len())) {
            batch.extend_from_slice(&(envelope.len() as u32).to_be_bytes());
            return batch.extend_from_slice(envelope);
        }
        let template = &self.templates[(number % self.templates.len() as u64) as usize];
        batch.extend_from_slice(&(template.len() as u32).to_be_bytes());
        batch.extend_from_slice(&(self.due(number).as_micros() as u64).to_be_bytes());
        batch.extend_from_slice(&self.run.wrapping_add(number).to_be_bytes());
        batch.extend_from_slice(&template[STAMP_BYTES..]);
    }
}

impl Load {
    /// Starts to send the transactions to `nodes`, for `duration`.
    pub fn start(nodes: Vec<NodeClient>, transactions: Transactions, duration: Duration) -> Arc<Self> {
        Self::start_on(nodes.into_iter().map(|node| (node, Handle::current())).collect(), transactions, duration)
    }

    /// Sends to each node from the runtime that is given with it.
    pub fn start_on(nodes: Vec<(NodeClient, Handle)>, transactions: Transactions, duration: Duration) -> Arc<Self> {
        let members = nodes.len() as u64;
        let members_done = AtomicU64::new(0);
        let load =
            Arc::new(Self { transactions, members, members_done, began: Instant::now(), tally: Tally::default() });
        for (first, (node, runtime)) in (0..).zip(nodes) {
            runtime.spawn(Arc::clone(&load).feed(node, first, members, duration));
        }
        load
    }

    /// Returns the member that a transaction of this load was sent to.
    pub fn member_of(&self, transaction: &[u8]) -> Option<usize> {
        let stamp = transaction.get(8..)?.first_chunk()?;
        Some((u64::from_be_bytes(*stamp).wrapping_sub(self.transactions.run) % self.members) as usize)
    }

    /// Returns whether every transaction has been offered and has its outcome.
    pub fn has_ended(&self) -> bool {
        let count = |counter: &AtomicU64| counter.load(Ordering::Acquire);
        let Tally { offered, accepted, refused, failed } = &self.tally;
        count(&self.members_done) == self.members && count(accepted) + count(refused) + count(failed) == count(offered)
    }

    /// Sends one member its transactions: `number`, and every `stride`th after it.
    async fn feed(self: Arc<Self>, node: NodeClient, mut number: u64, stride: u64, duration: Duration) {
        let node = Arc::new(node.with_pool());
        let requests = Arc::new(Semaphore::new(MAX_REQUESTS));
        let mut earliest = self.began;
        let mut capacity = 0;
        while self.transactions.due(number) < duration {
            sleep_until(earliest.max(self.began + self.transactions.due(number))).await;
            let now = self.began.elapsed();
            let mut body = Vec::with_capacity(capacity);
            let mut count = 0;
            while body.len() < MAX_BATCH_BYTES
                && let due = self.transactions.due(number)
                && due <= now
                && due < duration
            {
                self.transactions.append(number, &mut body);
                number += stride;
                count += 1;
            }
            self.tally.offered.fetch_add(count, Ordering::Relaxed);
            capacity = body.len() * 3 / 2;
            // The timer rounds up to a millisecond.
            earliest = self.began
                + if body.len() < MAX_BATCH_BYTES { now + BATCH_EVERY - Duration::from_millis(1) } else { now };

            let Ok(permit) = Arc::clone(&requests).try_acquire_owned() else {
                self.tally.failed.fetch_add(count, Ordering::Relaxed);
                continue;
            };
            let load = Arc::clone(&self);
            let node = Arc::clone(&node);
            tokio::spawn(async move {
                load.post(&node, body).await.fetch_add(count, Ordering::Relaxed);
                drop(permit);
            });
        }
        self.members_done.fetch_add(1, Ordering::Release);
    }

    /// Posts a batch, and returns the counter for its outcome.
    async fn post(&self, node: &Remote, body: Vec<u8>) -> &AtomicU64 {
        match node.post("/v1/batches", body.into()).await {
            Ok(_) => &self.tally.accepted,
            Err(error) if Refused::status_of(&error) == Some(429) => &self.tally.refused,
            Err(_) => &self.tally.failed,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_member_gets_its_part_of_the_rate() {
        let transactions = Transactions::split(vec![Vec::new()], 800, &[0.0, 2.0, 1.0, 1.0]);
        let in_a_second = |first: u64| {
            (first..).step_by(4).take_while(|number| transactions.due(*number) < Duration::from_secs(1)).count()
        };
        assert_eq!([0, 1, 2, 3].map(in_a_second), [0, 400, 200, 200]);
    }
}
