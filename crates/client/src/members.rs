//! Tries one node after another, and remembers which have lied.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use anyhow::{Result, anyhow};
use bytes::Bytes;
use rorqual_api::certified::FaultKind;
use rorqual_api::files::text::printable;
use rorqual_api::remote::{Pool, Remote};
use tokio::time::{Instant, sleep, timeout};

use crate::{Error, Node};

/// A member that takes a transaction and keeps it back costs this much.
const TRY_TIMEOUT: Duration = Duration::from_secs(10);
/// Each is tried once, however short the patience.
const LEAST_TRY: Duration = Duration::from_secs(1);
const RETRY_AFTER: Duration = Duration::from_millis(200);

pub(crate) struct Member {
    pub node: Node,
    pub remote: Remote,
    /// Whether it has shown that it is of this network.
    pub is_ours: AtomicBool,
    pool: Pool,
    pub has_lied: AtomicBool,
}

impl Member {
    /// A GET if there is no body.
    pub async fn request(&self, path: &str, body: Option<Bytes>) -> Result<Bytes> {
        let mut connection = self.pool.take(&self.remote).await?;
        let answer = match body {
            Some(body) => connection.post(path, body).await?,
            None => connection.get(path).await?,
        };
        self.pool.give_back(connection);
        Ok(answer)
    }
}

pub(crate) struct Members {
    pub all: Vec<Arc<Member>>,
    /// The last that served.
    preferred: AtomicUsize,
}

impl Members {
    pub fn new(nodes: impl IntoIterator<Item = Node>) -> Result<Self, Error> {
        let member = |node: Node| {
            let (is_ours, pool, has_lied) = Default::default();
            Ok(Arc::new(Member { remote: node.remote()?, node, is_ours, pool, has_lied }))
        };
        let all = nodes.into_iter().map(member).collect::<Result<Vec<_>, Error>>()?;
        if all.is_empty() {
            return Err(Error::invalid(anyhow!("a client needs at least one node")));
        }
        Ok(Self { all, preferred: AtomicUsize::new(0) })
    }

    /// Without known liars, unless there are no others.
    pub fn remotes(&self) -> Vec<Remote> {
        let are_all_liars = self.liars().count() == self.all.len();
        let usable = self.all.iter().filter(|member| are_all_liars || !member.has_lied.load(Ordering::Relaxed));
        usable.map(|member| member.remote.clone()).collect()
    }

    pub fn liars(&self) -> impl Iterator<Item = &Node> {
        self.all.iter().filter(|member| member.has_lied.load(Ordering::Relaxed)).map(|member| &member.node)
    }

    /// Until one serves, `patience` ends, or each has failed in a way that will not pass.
    pub async fn try_each<T, F>(&self, patience: Duration, attempt: impl Fn(Arc<Member>) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<T>>,
    {
        let (began, first, count) = (Instant::now(), self.preferred.load(Ordering::Relaxed), self.all.len());
        let mut faults: Vec<Option<(FaultKind, String)>> = vec![None; count];
        loop {
            for nth in (first..count).chain(0..first) {
                let member = &self.all[nth];
                if member.has_lied.load(Ordering::Relaxed) {
                    faults[nth].get_or_insert((FaultKind::Forged, format!("{} has lied before", member.remote)));
                    continue;
                }
                let limit = patience.saturating_sub(began.elapsed()).clamp(LEAST_TRY, TRY_TIMEOUT);
                let tried = timeout(limit, attempt(Arc::clone(member))).await;
                let error = match tried.unwrap_or_else(|_| Err(anyhow!("it did not finish in time"))) {
                    Ok(value) => {
                        self.preferred.store(nth, Ordering::Relaxed);
                        return Ok(value);
                    }
                    Err(error) => error,
                };
                let (kind, message) = (FaultKind::of(&error), printable(&format!("{}: {error:#}", member.remote)));
                member.has_lied.fetch_or(kind == FaultKind::Forged, Ordering::Relaxed);
                if faults[nth].replace((kind, message.clone())).is_none_or(|(old, _)| old != kind) {
                    tracing::warn!("{message}");
                }
            }
            let kinds = || faults.iter().flatten().map(|(kind, _)| *kind);
            let may_pass = kinds().any(|kind| kind == FaultKind::Away);
            if !may_pass || began.elapsed() + RETRY_AFTER >= patience {
                let causes: Vec<_> = faults.iter().flatten().map(|(_, message)| message.as_str()).collect();
                let kind = kinds().max().filter(|_| !may_pass).unwrap_or(FaultKind::Away);
                return Err(Error::of_node(kind, causes.join("; ")));
            }
            sleep(RETRY_AFTER).await;
        }
    }
}
