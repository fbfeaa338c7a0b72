//! Polls every node's status. A frozen or cut-off node looks like a quiet log, and only its status tells them apart.

use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use futures_util::future::join_all;
use rorqual_api::model::Status;
use rorqual_types::Digest;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use crate::node_client::NodeClient;
use crate::stderr::tell;

const POLL_EVERY: Duration = Duration::from_secs(3);
/// A status may take this long, where there is another node to turn to.
const STATUS_TIMEOUT: Duration = Duration::from_secs(3);

/// Holds the outcome of asking every node once.
pub struct Statuses {
    pub asked_at: Instant,
    /// There is an entry for each node, in the order of the command line.
    pub by_node: Vec<Result<Status>>,
}

impl Statuses {
    pub async fn fetch(nodes: &[NodeClient]) -> Self {
        let limit = if nodes.len() > 1 { STATUS_TIMEOUT } else { Duration::MAX };
        let ask = async |node: &NodeClient| {
            timeout(limit, node.status())
                .await
                .map_err(|_| anyhow!("{node} did not answer within {STATUS_TIMEOUT:?}"))?
        };
        let asked_at = Instant::now();
        Self { asked_at, by_node: join_all(nodes.iter().map(ask)).await }
    }

    /// Returns each node that has answered, with its status.
    pub fn answers<'a>(&'a self, nodes: &'a [NodeClient]) -> Vec<(&'a NodeClient, &'a Status)> {
        nodes.iter().zip(&self.by_node).filter_map(|(node, status)| Some((node, status.as_ref().ok()?))).collect()
    }
}

/// Keeps `latest` up to date for ever, and warns each time that it comes about that no node is ready.
pub async fn poll(nodes: &[NodeClient], latest: &watch::Sender<Statuses>) -> Result<()> {
    let mut has_warned = false;
    loop {
        has_warned = warn_if_behind(&latest.borrow().answers(nodes), has_warned);
        sleep(POLL_EVERY).await;
        latest.send_replace(Statuses::fetch(nodes).await);
    }
}

/// Returns whether no node that answers is ready, and warns of that unless `has_warned`. A node that is cut off serves
/// its log as if it were whole.
fn warn_if_behind(answers: &[(&NodeClient, &Status)], has_warned: bool) -> bool {
    let problems: Option<Vec<_>> =
        answers.iter().map(|(node, status)| Some((node, status.problems.first()?))).collect();
    for (node, problem) in problems.iter().flatten().filter(|_| !has_warned) {
        tell(format!("warning: {node} is not ready, so its log may be behind: {}", problem.message));
    }
    problems.is_some_and(|problems| !problems.is_empty())
}

pub fn check_genesis(node: &NodeClient, status: &Status, genesis: Digest) -> Result<()> {
    ensure!(
        status.genesis == genesis,
        "{node} is of another network: its genesis is {}, not {genesis}",
        status.genesis
    );
    Ok(())
}
