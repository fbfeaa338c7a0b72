//! Drives an ABCI 2.0 application with the certified log. `docs/abci.md` lists what it is sent.

mod requests;
mod socket;

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rorqual_api::certified::{Fault, FaultKind, Reader};
use rorqual_types::Chain;
use tendermint_proto::v0_38::abci::RequestCommit;
use tendermint_proto::v0_38::abci::request::Value as Request;
use tendermint_proto::v0_38::abci::response::Value as Response;
use tokio::time::sleep;

use crate::http::{Node, Refused};
pub use requests::Beginning;
pub use socket::Address;
use socket::{Gone, Socket};

pub const RETRY_AFTER: Duration = Duration::from_millis(250);

pub struct Driver {
    pub nodes: Vec<Node>,
    pub chain: Chain,
    pub trusts_openings: bool,
    pub app: Address,
    pub beginning: Beginning,
}

impl Driver {
    /// Waits for an application that is away, and ends on any other failure.
    pub async fn run(&self) -> Result<()> {
        let mut complaint = Complaint::default();
        loop {
            let Err(error) = self.drive().await;
            if !error.is::<Gone>() {
                return Err(error);
            }
            complaint.make(format!("the application at {}: {error:#}; trying again", self.app));
            sleep(RETRY_AFTER).await;
        }
    }

    async fn drive(&self) -> Result<std::convert::Infallible> {
        let mut app = Socket::connect(&self.app).await?;
        let began_at = height(&mut app).await?;
        if began_at > 0 {
            self.check_not_ahead(began_at).await?;
        } else {
            let Response::InitChain(_) = app.call(self.beginning.init_chain()).await? else {
                bail!(wrong("InitChain"))
            };
        }
        tracing::info!("the application is at height {began_at}");

        let remotes = self.nodes.iter().map(|node| (**node).clone()).collect();
        let mut reader = Reader::new(remotes, self.chain.clone(), began_at, None, self.trusts_openings);
        let mut has_warned = false;
        loop {
            // One that restarts without its state must be fed again, even while the log is quiet.
            let commit = tokio::select! {
                next = reader.next(|fault| tracing::warn!("{fault}")) => next.map_err(advise)?.opened,
                gone = app.closed() => return Err(gone),
            };
            let block = commit.index + 1;
            let finalized =
                app.call(requests::finalize_block(&commit)).await.with_context(|| format!("height {block}"))?;
            let Response::FinalizeBlock(finalized) = finalized else { bail!(wrong("FinalizeBlock")) };
            let Response::Commit(_) = app.call(Request::Commit(RequestCommit {})).await? else {
                bail!(wrong("Commit"))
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

    /// Waits while any node may yet reach that height.
    async fn check_not_ahead(&self, height: u64) -> Result<()> {
        let (mut complaint, mut lengths) = (Complaint::default(), vec![None; self.nodes.len()]);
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
                    Err(error) => may_grow |= Refused::may_pass(&error),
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
                    complaint.make(format!("{}; waiting for a node that is behind or away", ahead(commits)))
                }
                (None, true) => complaint.make("waiting for a node to answer".into()),
                // The reader reports why each refuses.
                (None, false) => return Ok(()),
            }
            sleep(4 * RETRY_AFTER).await;
        }
    }
}

async fn height(app: &mut Socket) -> Result<u64> {
    let Response::Info(info) = app.call(requests::info()).await? else { bail!(wrong("Info")) };
    info.last_block_height.try_into().ok().context("the application reports a height below 0")
}

fn wrong(call: &str) -> String {
    format!("the application's answer to {call} is of another kind; it must speak ABCI 2.0, as CometBFT 0.38 does")
}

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
pub struct Complaint(String);

impl Complaint {
    pub fn make(&mut self, line: String) {
        if self.0 != line {
            tracing::warn!("{line}");
            self.0 = line;
        }
    }
}
