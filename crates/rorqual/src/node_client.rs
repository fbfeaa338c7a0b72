//! Calls the routes of one node's API, and parses their answers.

use std::fmt;
use std::ops::Deref;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytes::BytesMut;
use rorqual_api::changes::read_latest;
use rorqual_api::commit::{BINARY_COMMITS_V2, ServedCommit};
use rorqual_api::failover::Failover;
use rorqual_api::model::Status;
use rorqual_api::remote::{Remote, Stream, parse_answer};
use rorqual_api::sealer::Sealer;

/// The sealing key is waited for this long. A new network has its key within a few message delays.
const KEY_PATIENCE: Duration = Duration::from_secs(10);

/// A [`Remote`] that knows the routes which the commands use.
#[derive(Clone)]
pub struct NodeClient(Remote);

impl From<Remote> for NodeClient {
    fn from(remote: Remote) -> Self {
        Self(remote)
    }
}

impl fmt::Display for NodeClient {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Deref for NodeClient {
    type Target = Remote;

    fn deref(&self) -> &Remote {
        &self.0
    }
}

impl NodeClient {
    pub async fn status(&self) -> Result<Status> {
        parse_answer(&self.get("/v1/status").await?).with_context(|| format!("{self} is not a Rorqual member"))
    }

    /// Fetches the sealing key, and checks it against the genesis at this path. The member can hide no change of
    /// members that is stored beside that file.
    pub async fn sealer(&self, genesis: &Path) -> Result<Sealer> {
        let chain = read_latest(genesis)?;
        let mut failover = Failover::new(1).with_patience(KEY_PATIENCE);
        let answer = loop {
            let error = match self.get(Sealer::PATH).await {
                Ok(answer) => break answer,
                Err(error) => error,
            };
            failover.fail(&error);
            failover.next_try().await.ok_or(error)?;
        };
        Sealer::check(&answer, &chain)
            .with_context(|| format!("{self}'s sealing key is not that of {}", genesis.display()))
    }

    /// Opens `/v1/commits` with this query.
    pub async fn commits(&self, query: &str) -> Result<Commits> {
        let stream = self.0.stream(&format!("/v1/commits?{query}"), BINARY_COMMITS_V2).await?;
        Ok(Commits { stream, buffer: BytesMut::new() })
    }
}

/// A stream of the log in its binary form.
pub struct Commits {
    stream: Stream,
    buffer: BytesMut,
}

impl Commits {
    /// Returns the next commit, or `None` if the node has ended the stream after a whole one.
    pub async fn next(&mut self) -> Result<Option<ServedCommit>> {
        loop {
            if let Some(commit) = ServedCommit::take_binary(&mut self.buffer)? {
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
