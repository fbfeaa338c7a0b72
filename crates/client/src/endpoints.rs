//! A client's nodes, with what it remembers of them from one request to the next.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use anyhow::{Result, anyhow};
use rorqual_api::failover::Failover;
use rorqual_api::fault::{Fault, FaultKind};
use rorqual_api::files::text::printable;
use rorqual_api::remote::Remote;
use tokio::time::{Instant, timeout};

use crate::{Error, Node};

/// One try lasts at most this long, so a member that takes a transaction and withholds it costs no more.
const MAX_TRY: Duration = Duration::from_secs(10);
/// One try may last this long, however little patience is left.
const MIN_TRY: Duration = Duration::from_secs(1);

/// One of a client's nodes.
pub(crate) struct Endpoint {
    node: Node,
    /// This keeps no connection, and is for readers of the log and for rare requests.
    remote: Remote,
    /// This keeps its connections, and is for submissions.
    pub pooled: Remote,
    /// It becomes true once the node has shown that it is of this network.
    pub is_ours: AtomicBool,
    /// It becomes true once the node has sent something invalid, and stays so.
    has_lied: AtomicBool,
}

impl Endpoint {
    fn new(node: Node) -> Result<Self, Error> {
        let remote = node.remote()?;
        Ok(Self { node, pooled: remote.with_pool(), remote, is_ours: false.into(), has_lied: false.into() })
    }

    fn has_lied(&self) -> bool {
        self.has_lied.load(Ordering::Relaxed)
    }
}

pub(crate) struct Endpoints {
    /// They are in the user's order, and there is at least one.
    all: Vec<Arc<Endpoint>>,
    /// The node with this index served last, and is asked first.
    preferred: AtomicUsize,
}

impl Endpoints {
    pub fn new(nodes: impl IntoIterator<Item = Node>) -> Result<Self, Error> {
        let all = nodes.into_iter().map(|node| Endpoint::new(node).map(Arc::new)).collect::<Result<Vec<_>, Error>>()?;
        if all.is_empty() {
            return Err(Error::invalid(anyhow!("a client needs at least one node")));
        }
        Ok(Self { all, preferred: AtomicUsize::new(0) })
    }

    pub fn urls(&self) -> impl Iterator<Item = String> {
        self.all.iter().map(|endpoint| endpoint.remote.to_string())
    }

    /// Returns the nodes that have not lied, or all of them if every one has.
    pub fn remotes(&self) -> Vec<Remote> {
        let are_all_liars = self.liars().count() == self.all.len();
        let usable = self.all.iter().filter(|endpoint| are_all_liars || !endpoint.has_lied());
        usable.map(|endpoint| endpoint.remote.clone()).collect()
    }

    pub fn liars(&self) -> impl Iterator<Item = &Node> {
        self.all.iter().filter(|endpoint| endpoint.has_lied()).map(|endpoint| &endpoint.node)
    }

    /// Remembers a lie that a reader of the log has found.
    pub fn note_fault(&self, fault: &Fault) {
        for endpoint in self.all.iter().filter(|endpoint| endpoint.remote.to_string() == fault.node) {
            endpoint.has_lied.fetch_or(fault.kind == FaultKind::Forged, Ordering::Relaxed);
        }
    }

    /// Runs `attempt` at one node after another, until one serves, `patience` ends, or each has failed permanently.
    pub async fn try_each<T, F>(&self, patience: Duration, attempt: impl Fn(Arc<Endpoint>) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<T>>,
    {
        let began = Instant::now();
        let mut failover = Failover::new(self.all.len()).with_patience(patience);
        failover.switch_to(self.preferred.load(Ordering::Relaxed));
        while let Some(nth) = failover.next_try().await {
            let endpoint = &self.all[nth];
            // Another request or a log may have caught it.
            if endpoint.has_lied() {
                failover.fail_as(FaultKind::Forged, &anyhow!("{} has lied before", endpoint.remote));
                continue;
            }
            let limit = patience.saturating_sub(began.elapsed()).clamp(MIN_TRY, MAX_TRY);
            let tried = timeout(limit, attempt(Arc::clone(endpoint))).await;
            let error = match tried.unwrap_or_else(|_| Err(anyhow!("it did not finish in time"))) {
                Ok(value) => {
                    self.preferred.store(nth, Ordering::Relaxed);
                    return Ok(value);
                }
                Err(error) => error.context(endpoint.remote.to_string()),
            };
            endpoint.has_lied.fetch_or(FaultKind::of(&error) == FaultKind::Forged, Ordering::Relaxed);
            if failover.fail(&error) {
                tracing::warn!("{}", printable(&format!("{error:#}")));
            }
        }
        Err(give_up(&failover))
    }
}

/// Returns an error that lists each node's failure. It has the gravest kind, unless some node might still have served.
fn give_up(failover: &Failover) -> Error {
    let causes: Vec<_> = failover.failures().map(|(_, failure)| failure.cause.as_str()).collect();
    let gravest = failover.failures().map(|(_, failure)| failure.kind).max();
    Error::of_node(gravest.filter(|_| failover.is_exhausted()).unwrap_or(FaultKind::Transient), causes.join("; "))
}
