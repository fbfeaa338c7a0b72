//! A client of one member's API, which knows what its routes answer.

use std::fmt;
use std::ops::Deref;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bytes::BytesMut;
use rorqual_api::changes::read_latest;
use rorqual_api::commit::{BINARY_COMMITS_V2, Commit};
use rorqual_api::model::Status;
pub use rorqual_api::remote::{Pool, Refused};
use rorqual_api::remote::{Remote, Stream, parse_answer};
use rorqual_api::sealer::Sealer;
use tokio::time::sleep;

/// A new network has its key within a few message delays.
const KEY_PATIENCE: Duration = Duration::from_secs(10);
const RETRY_AFTER: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub struct Node(Remote);

impl From<Remote> for Node {
    fn from(remote: Remote) -> Self {
        Self(remote)
    }
}

impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Deref for Node {
    type Target = Remote;

    fn deref(&self) -> &Remote {
        &self.0
    }
}

impl Node {
    pub async fn status(&self) -> Result<Status> {
        parse_answer(&self.get("/v1/status").await?).with_context(|| format!("{self} is not a Rorqual member"))
    }

    /// The member can hide no change of members that is stored beside the genesis.
    pub async fn sealer(&self, genesis: &Path) -> Result<Sealer> {
        let (chain, began) = (read_latest(genesis)?, Instant::now());
        let answer = loop {
            match self.get(Sealer::PATH).await {
                Err(error) if Refused::may_pass(&error) && began.elapsed() < KEY_PATIENCE => sleep(RETRY_AFTER).await,
                answer => break answer?,
            }
        };
        Sealer::check(&answer, &chain)
            .with_context(|| format!("{self}'s sealing key is not that of {}", genesis.display()))
    }

    pub async fn commits(&self, query: &str) -> Result<Commits> {
        let stream = self.0.stream(&format!("/v1/commits?{query}"), BINARY_COMMITS_V2).await?;
        Ok(Commits { stream, buffer: BytesMut::new() })
    }
}

/// The log, in its binary form.
pub struct Commits {
    stream: Stream,
    buffer: BytesMut,
}

impl Commits {
    pub async fn next(&mut self) -> Result<Option<Commit>> {
        loop {
            if let Some(commit) = Commit::take_binary(&mut self.buffer)? {
                return Ok(Some(commit));
            }
            let Some(chunk) = self.stream.chunk().await.context("the log broke off")? else {
                ensure!(self.buffer.is_empty(), "the log broke off in the middle of a commit");
                return Ok(None);
            };
            self.buffer.extend_from_slice(&chunk);
        }
    }
}
