//! Drives an ABCI 2.0 application with the certified log. `docs/abci.md` lists what it is sent.

mod requests;
mod socket;

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rorqual_api::certified::Reader;
use rorqual_api::fault::{Fault, FaultKind};
use rorqual_api::retry::{Backoff, is_transient};
use rorqual_types::Chain;
use tendermint_proto::v0_38::abci::RequestCommit;
use tendermint_proto::v0_38::abci::request::Value as Request;
use tendermint_proto::v0_38::abci::response::Value as Response;
use tokio::time::sleep;

use crate::node_client::NodeClient;
pub use requests::InitChainArgs;
pub use socket::Address;
use socket::{Disconnected, Socket};

/// A follower whose log has not grown in this time counts as having all of it.
const POLL_EVERY: Duration = Duration::from_secs(1);

/// Feeds one application from a list of nodes.
pub struct Driver {
    pub nodes: Vec<NodeClient>,
    pub chain: Chain,
    pub trusts_openings: bool,
    pub app: Address,
    pub init_chain: InitChainArgs,
}

impl Driver {
    /// Feeds the application for ever. It waits for one that is unreachable, and ends on any other failure.
    pub async fn run(&self) -> Result<()> {
        let mut warning = WarnOnce::default();
        let mut backoff = Backoff::default();
        loop {
            let Err(error) = self.drive().await;
            if !error.is::<Disconnected>() {
                return Err(error);
            }
            warning.warn(format!("the application at {}: {error:#}; trying again", self.app));
            sleep(backoff.pause_after(&error)).await;
        }
    }

    /// Connects to the application, and feeds it from its height on until something fails.
    async fn drive(&self) -> Result<std::convert::Infallible> {
        let mut app = Socket::connect(&self.app).await?;
        let began_at = height(&mut app).await?;
        if began_at > 0 {
            self.check_not_ahead(began_at).await?;
        } else {
            let Response::InitChain(_) = app.call(self.init_chain.request()).await? else {
                bail!(wrong_answer("InitChain"))
            };
        }
        tracing::info!("the application is at height {began_at}");

        let remotes = self.nodes.iter().map(|node| (**node).clone()).collect();
        let mut reader = Reader::new(remotes, self.chain.clone(), began_at, None, self.trusts_openings);
        let mut has_warned = false;
        loop {
            // An application that restarts without its state must be fed again, even while the log is quiet.
            let commit = tokio::select! {
                next = reader.next(|fault| tracing::warn!("{fault}")) => next.map_err(advise)?.opened,
                gone = app.closed() => return Err(gone),
            };
            let block = commit.index + 1;
            let finalized =
                app.call(requests::finalize_block(&commit)).await.with_context(|| format!("height {block}"))?;
            let Response::FinalizeBlock(finalized) = finalized else { bail!(wrong_answer("FinalizeBlock")) };
            let Response::Commit(_) = app.call(Request::Commit(RequestCommit {})).await? else {
                bail!(wrong_answer("Commit"))
            };
            if !finalized.validator_updates.is_empty() && !std::mem::replace(&mut has_warned, true) {
                tracing::warn!("height {block} updates validators, which has no effect; use `rorqual change`");
            }
            if commit.index == began_at {
                let reported = height(&mut app).await?;
                ensure!(
                    reported == block,
                    "the application reports height {reported} after committing {block}; it must count each Commit, \
                     and have no other driver"
                );
            }
        }
    }

    /// Fails if the application's height is beyond the log. It waits while any node may yet reach that height.
    async fn check_not_ahead(&self, height: u64) -> Result<()> {
        let mut warning = WarnOnce::default();
        let mut lengths = vec![None; self.nodes.len()];
        loop {
            let mut may_grow = false;
            for (node, length) in self.nodes.iter().zip(&mut lengths) {
                match node.status().await {
                    Ok(status) if status.commits >= height => return Ok(()),
                    Ok(status) => {
                        // A follower that is ready may still be some seconds behind.
                        let is_still = length.replace(status.commits) == Some(status.commits);
                        may_grow |= !(status.state == "signing" || (status.state == "following" && is_still));
                    }
                    Err(error) => may_grow |= is_transient(&error),
                }
            }
            let ahead = |commits| {
                format!("the application is at height {height}, ahead of the log, which has {commits} commits")
            };
            match (lengths.iter().flatten().max(), may_grow) {
                (Some(commits), false) => {
                    bail!("{}; name a node that has more, or reset it if it ran on another network", ahead(commits))
                }
                (Some(commits), true) => {
                    warning.warn(format!("{}; waiting for a node that is behind or away", ahead(commits)))
                }
                (None, true) => warning.warn("waiting for a node to answer".into()),
                // The reader reports why each refuses.
                (None, false) => return Ok(()),
            }
            sleep(POLL_EVERY).await;
        }
    }
}

/// Returns the height of the application's last block.
async fn height(app: &mut Socket) -> Result<u64> {
    let Response::Info(info) = app.call(requests::info()).await? else { bail!(wrong_answer("Info")) };
    info.last_block_height.try_into().ok().context("the application reports a height below 0")
}

fn wrong_answer(call: &str) -> String {
    format!("the application's answer to {call} is of another kind; it must speak ABCI 2.0, as CometBFT 0.38 does")
}

/// Adds advice for the operator to the fault that ends the driver.
fn advise(fault: Fault) -> anyhow::Error {
    let advice = match fault.kind {
        FaultKind::Pruned => format!(
            "the application needs height {}, which is pruned; name a node that keeps it, or restore a later copy of \
             the application's state",
            fault.commit + 1
        ),
        _ => fault.advice().into(),
    };
    anyhow::Error::new(fault).context(advice)
}

/// Logs a line once, however often it comes in a row.
#[derive(Default)]
pub struct WarnOnce(String);

impl WarnOnce {
    pub fn warn(&mut self, line: String) {
        if self.0 != line {
            tracing::warn!("{line}");
            self.0 = line;
        }
    }
}
