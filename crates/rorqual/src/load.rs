//! Sends transactions to a member at a fixed rate, whatever it answers.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use anyhow::{Result, ensure};
use rand::{RngCore, SeedableRng};
use rorqual_api::sealer::Sealer;
use rorqual_types::envelope::OVERHEAD_BYTES;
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
    pub accepted: AtomicU64,
    /// With 429.
    pub refused: AtomicU64,
    pub failed: AtomicU64,
}

/// What a load sends, by number.
pub struct Transactions {
    /// Used in turn, with their first bytes overwritten.
    templates: Vec<Vec<u8>>,
    /// If there are any, these are sent instead.
    envelopes: Vec<Vec<u8>>,
    rate: u64,
    /// An earlier load on the same network must not make these duplicates.
    run: u64,
}

pub struct Load {
    transactions: Transactions,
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
        Self { templates, envelopes: Vec::new(), rate, run }
    }

    /// Ahead of the run, since real clients do not seal on the members' cores.
    pub fn sealed(mut self, sealer: &Sealer, duration: Duration) -> Result<Self> {
        let (mut envelopes, mut bytes) = (Vec::new(), 0);
        for number in (0..).take_while(|number| self.due(*number) < duration) {
            let mut framed = Vec::new();
            self.append(number, &mut framed);
            envelopes.push(sealer.seal(&framed[4..])?);
            bytes += framed.len() + OVERHEAD_BYTES;
            ensure!(bytes <= MAX_SEALED_BYTES, "a sealed load has at most 2 GiB; lower --rate, --size or --seconds");
        }
        self.envelopes = envelopes;
        Ok(self)
    }

    fn due(&self, number: u64) -> Duration {
        Duration::from_micros((u128::from(number) * 1_000_000 / u128::from(self.rate)) as u64)
    }

    fn append(&self, number: u64, batch: &mut Vec<u8>) {
        if let Some(envelope) = self.envelopes.get(number as usize) {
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
        let load = Arc::new(Self { transactions, began: Instant::now(), tally: Tally::default() });
        let stride = nodes.len() as u64;
        for (first, node) in (0..).zip(nodes) {
            tokio::spawn(Arc::clone(&load).feed(node, first, stride, duration));
        }
        load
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
