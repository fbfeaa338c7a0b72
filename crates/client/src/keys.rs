//! Keeps a sealing key at hand, and drops it within seconds once its era ends or one of its enclaves is broken.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use anyhow::{Context, ensure};
use futures_util::future::join_all;
use parking_lot::Mutex;
use rorqual_api::changes::fetch_changes;
use rorqual_api::fault::Forged;
use rorqual_api::proof::{BrokenEnclave, SealingKeyProof};
use rorqual_api::remote::{Remote, parse_answer};
use rorqual_api::sealer::Sealer;
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout};

use crate::Error;
use crate::endpoints::{Endpoint, Endpoints};
use crate::known::Known;

/// A key is used for at most this long after the nodes were asked whether it is still safe.
const KEY_LIFETIME: Duration = Duration::from_secs(5);
/// A key of this age is fetched again in the background, so that a client that keeps sealing never waits for one.
const RENEW_AFTER: Duration = Duration::from_secs(2);
/// Each node has this long to prove a later era or a broken enclave.
const NEWS_TIMEOUT: Duration = Duration::from_secs(2);

/// One of these is shared by a client and its clones.
pub(crate) struct Keys {
    endpoints: Arc<Endpoints>,
    known: Arc<Known>,
    /// Holds the latest key, with when the nodes were asked about it.
    latest: Mutex<Option<(Instant, Sealer)>>,
    /// The era before this one is proved to have had a broken enclave, whose operator knows every key until then.
    first_safe_era: AtomicU32,
    /// The renewal in the background holds the only permit.
    renewal: Arc<Semaphore>,
}

impl Keys {
    pub fn new(endpoints: Arc<Endpoints>, known: Arc<Known>) -> Self {
        let renewal = Arc::new(Semaphore::new(1));
        Self { endpoints, known, latest: Mutex::default(), first_safe_era: AtomicU32::new(0), renewal }
    }

    /// Returns a sealer for the present key. If there is none, as during a recovery, it waits for about `patience`.
    pub async fn sealer(self: &Arc<Self>, patience: Duration) -> Result<Sealer, Error> {
        if let Some((age, sealer)) = self.fresh() {
            if age >= RENEW_AFTER {
                self.renew();
            }
            return Ok(sealer);
        }
        let began = Instant::now();
        self.fetch(patience).await?;
        match self.fresh() {
            Some((_, sealer)) => Ok(sealer),
            // The key was so long in coming that what the nodes had said of it is out of date.
            None => self.fetch(patience.saturating_sub(began.elapsed())).await,
        }
    }

    /// Returns the key with its age, if it may still be used.
    fn fresh(&self) -> Option<(Duration, Sealer)> {
        let latest = self.latest.lock().map(|(asked_at, sealer)| (asked_at.elapsed(), sealer));
        latest.filter(|(age, sealer)| *age < KEY_LIFETIME && self.is_safe(sealer))
    }

    fn is_safe(&self, sealer: &Sealer) -> bool {
        sealer.era() >= self.known.era().max(self.first_safe_era.load(Ordering::Relaxed))
    }

    fn renew(self: &Arc<Self>) {
        let Ok(permit) = Arc::clone(&self.renewal).try_acquire_owned() else { return };
        let keys = Arc::clone(self);
        tokio::spawn(async move {
            // If this fails, the key expires, and the next caller meets the failure. Until then it is not tried again.
            if keys.fetch(Duration::ZERO).await.is_err() {
                tokio::time::sleep(KEY_LIFETIME - RENEW_AFTER).await;
            }
            drop(permit);
        });
    }

    async fn fetch(&self, patience: Duration) -> Result<Sealer, Error> {
        let asked_at = Instant::now();
        // All are asked, since one could hide the news to offer a key that it knows.
        let nodes = self.endpoints.remotes();
        let mut asking = Vec::new();
        for node in &nodes {
            asking.push(timeout(NEWS_TIMEOUT, self.ask_for_news(node)));
        }
        join_all(asking).await;
        let sealer = self.endpoints.try_each(patience, |endpoint| self.fetch_from(endpoint)).await?;
        *self.latest.lock() = Some((asked_at, sealer));
        Ok(sealer)
    }

    /// Learns of any later era that a node can prove, and of any broken enclave in the latest.
    async fn ask_for_news(&self, node: &Remote) -> anyhow::Result<()> {
        let chain = fetch_changes(node, &self.known.chain()).await?;
        self.known.learn(&chain);
        let evidence: BrokenEnclave = parse_answer(&node.get(&format!("/v1/evidence?era={}", chain.era())).await?)?;
        evidence.verify(&chain)?;
        self.first_safe_era.fetch_max(evidence.era() + 1, Ordering::Relaxed);
        Ok(())
    }

    async fn fetch_from(&self, endpoint: Arc<Endpoint>) -> anyhow::Result<Sealer> {
        let answer = endpoint.pooled.get(Sealer::PATH).await?;
        let chain = self.known.chain();
        let proof: SealingKeyProof = parse_answer(&answer)?;
        ensure!(proof.changes.len() >= chain.era() as usize, "it is in an earlier era");
        let sealer = Sealer::check(&answer, &chain).context(Forged("its sealing key is false"))?;
        ensure!(self.is_safe(&sealer), "it offers a key that is known to the operator of a broken enclave");
        Ok(sealer)
    }
}
