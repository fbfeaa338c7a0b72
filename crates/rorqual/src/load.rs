//! Sends transactions to a member at a fixed rate, whatever it answers.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use rand::{RngCore, SeedableRng};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep_until};

use crate::http::{Connection, Node, Refused};
use crate::sealer::Sealer;

/// Each transaction begins with when it was due, and with what makes it unlike any other.
pub const STAMP_BYTES: usize = 16;
/// Transactions that fall due within this go in one request. The wait counts in their latency.
const BATCH_EVERY: Duration = Duration::from_millis(4);
const MAX_BATCH_BYTES: usize = 2 << 20;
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

pub struct Load {
    /// Used in turn, with their first bytes overwritten.
    templates: Vec<Vec<u8>>,
    sealer: Option<Sealer>,
    rate: u64,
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

impl Load {
    /// Sends `rate` a second in all, spread evenly over `nodes`, for `duration`.
    pub fn start(
        nodes: Vec<Node>,
        mut templates: Vec<Vec<u8>>,
        sealer: Option<Sealer>,
        rate: u64,
        duration: Duration,
    ) -> Arc<Self> {
        templates.iter_mut().for_each(|template| template.resize(template.len().max(STAMP_BYTES), 0));
        let load = Arc::new(Self { templates, sealer, rate, began: Instant::now(), tally: Tally::default() });
        let stride = nodes.len() as u64;
        for (first, node) in (0..).zip(nodes) {
            tokio::spawn(Arc::clone(&load).feed(node, first, stride, duration));
        }
        load
    }

    fn due(&self, number: u64) -> Duration {
        Duration::from_micros((u128::from(number) * 1_000_000 / u128::from(self.rate)) as u64)
    }

    async fn feed(self: Arc<Self>, node: Node, mut number: u64, stride: u64, duration: Duration) {
        let (node, idle, requests) =
            (Arc::new(node), Arc::new(Mutex::new(Vec::new())), Arc::new(Semaphore::new(MAX_REQUESTS)));
        // An earlier load on the same network must not make these duplicates.
        let run = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_nanos() as u64;
        let (mut earliest, mut capacity) = (self.began, 0);
        while self.due(number) < duration {
            sleep_until(earliest.max(self.began + self.due(number))).await;
            let (now, mut body, mut count) = (self.began.elapsed(), Vec::with_capacity(capacity), 0);
            while body.len() < MAX_BATCH_BYTES
                && let due = self.due(number)
                && due <= now
                && due < duration
            {
                let template = &self.templates[(number % self.templates.len() as u64) as usize];
                let start = body.len();
                body.extend_from_slice(&(template.len() as u32).to_be_bytes());
                body.extend_from_slice(&(due.as_micros() as u64).to_be_bytes());
                body.extend_from_slice(&run.wrapping_add(number).to_be_bytes());
                body.extend_from_slice(&template[STAMP_BYTES..]);
                if let Some(sealer) = &self.sealer {
                    // An empty one gets the batch refused, and so counted as failed.
                    let envelope = sealer.seal(&body.split_off(start)[4..]).unwrap_or_default();
                    body.extend_from_slice(&(envelope.len() as u32).to_be_bytes());
                    body.extend_from_slice(&envelope);
                }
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
            let (load, node, idle) = (Arc::clone(&self), Arc::clone(&node), Arc::clone(&idle));
            tokio::spawn(async move {
                load.post(&node, &idle, body).await.fetch_add(count, Ordering::Relaxed);
                drop(permit);
            });
        }
    }

    /// Returns the counter for the outcome.
    async fn post(&self, node: &Node, idle: &Mutex<Vec<Connection>>, body: Vec<u8>) -> &AtomicU64 {
        let reused = idle.lock().expect("nothing panics under this lock").pop();
        let Ok(mut connection) = (if let Some(reused) = reused { Ok(reused) } else { node.connect().await }) else {
            return &self.tally.failed;
        };
        let counter = match connection.post("/v1/batches", body.into()).await {
            Ok(_) => &self.tally.accepted,
            Err(error) if error.downcast_ref::<Refused>().is_some_and(|it| it.status == 429) => &self.tally.refused,
            Err(_) => return &self.tally.failed,
        };
        idle.lock().expect("nothing panics under this lock").push(connection);
        counter
    }
}
