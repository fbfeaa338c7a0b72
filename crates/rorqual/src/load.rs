//! Sends transactions to a member at a fixed rate, whatever it answers.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use anyhow::{Result, ensure};
use rand::{RngCore, SeedableRng};
use rorqual_api::sealer::Sealer;
use rorqual_types::envelope::OVERHEAD_BYTES;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep_until};

use crate::http::{Node, Pool, Refused};

/// Each transaction begins with when it was due, and with what makes it unlike any other.
pub const STAMP_BYTES: usize = 16;
/// Transactions that fall due within this go in one request. The wait counts in their latency.
const BATCH_EVERY: Duration = Duration::from_millis(4);
const MAX_BATCH_BYTES: usize = 2 << 20;
const MAX_SEALED_BYTES: usize = 2 << 30;
/// To one member. A batch that finds them all busy counts as failed.
const MAX_REQUESTS: usize = 256;

/// Counts of transactions.
#[derive(Default)]
pub struct Tally {
    /// Each of these is counted again below, once it has an outcome.
    offered: AtomicU64,
    pub accepted: AtomicU64,
    /// With 429.
    pub refused: AtomicU64,
    pub failed: AtomicU64,
}

/// What a load sends, by number. Of N members, member I gets the numbers I, I + N and so on.
pub struct Transactions {
    /// Used in turn, with their first bytes overwritten.
    templates: Vec<Vec<u8>>,
    /// If there are any, these are sent instead. There is a list for each of `paces`.
    envelopes: Vec<Vec<Vec<u8>>>,
    /// How many numbers pass in a second for each member. One value serves all members.
    paces: Vec<f64>,
    /// An earlier load on the same network must not make these duplicates.
    run: u64,
}

pub struct Load {
    transactions: Transactions,
    members: u64,
    /// This many members have been offered all their transactions.
    members_done: AtomicU64,
    pub began: Instant,
    pub tally: Tally,
}

/// When a transaction of this load was due, from its start.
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

    /// Ahead of the run, since real clients do not seal on the members' cores.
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

    fn due(&self, number: u64) -> Duration {
        let pace = self.paces[number as usize % self.paces.len()];
        if pace > 0.0 { Duration::from_micros((number as f64 * 1e6 / pace) as u64) } else { Duration::MAX }
    }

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
    /// Spreads them evenly over `nodes`, for `duration`.
    pub fn start(nodes: Vec<Node>, transactions: Transactions, duration: Duration) -> Arc<Self> {
        Self::start_on(nodes.into_iter().map(|node| (node, Handle::current())).collect(), transactions, duration)
    }

    /// Sends to each node from the runtime that is given with it.
    pub fn start_on(nodes: Vec<(Node, Handle)>, transactions: Transactions, duration: Duration) -> Arc<Self> {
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

    async fn feed(self: Arc<Self>, node: Node, mut number: u64, stride: u64, duration: Duration) {
        let (node, pool, requests) =
            (Arc::new(node), Arc::new(Pool::default()), Arc::new(Semaphore::new(MAX_REQUESTS)));
        let (mut earliest, mut capacity) = (self.began, 0);
        while self.transactions.due(number) < duration {
            sleep_until(earliest.max(self.began + self.transactions.due(number))).await;
            let (now, mut body, mut count) = (self.began.elapsed(), Vec::with_capacity(capacity), 0);
            while body.len() < MAX_BATCH_BYTES
                && let due = self.transactions.due(number)
                && due <= now
                && due < duration
            {
                self.transactions.append(number, &mut body);
                (number, count) = (number + stride, count + 1);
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
            let (load, node, pool) = (Arc::clone(&self), Arc::clone(&node), Arc::clone(&pool));
            tokio::spawn(async move {
                load.post(&node, &pool, body).await.fetch_add(count, Ordering::Relaxed);
                drop(permit);
            });
        }
        self.members_done.fetch_add(1, Ordering::Release);
    }

    /// Returns the counter for the outcome.
    async fn post(&self, node: &Node, pool: &Pool, body: Vec<u8>) -> &AtomicU64 {
        let Ok(mut connection) = pool.take(node).await else { return &self.tally.failed };
        let counter = match connection.post("/v1/batches", body.into()).await {
            Ok(_) => &self.tally.accepted,
            Err(error) if error.downcast_ref::<Refused>().is_some_and(|it| it.status == 429) => &self.tally.refused,
            Err(_) => return &self.tally.failed,
        };
        pool.give_back(connection);
        counter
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
