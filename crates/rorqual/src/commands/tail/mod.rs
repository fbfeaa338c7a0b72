mod unverified;
mod verified;

use std::fmt::Write;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, anyhow};
use futures_util::future::join_all;
use rorqual_api::changes::read_latest;
use rorqual_api::commit::Commit;
use rorqual_api::model::Status;
use tokio::time::{sleep, timeout};

use crate::http::Node;
use crate::node_args::NodesArgs;
use crate::stderr::tell;
use crate::terminal::write;

/// For a status, where there is another node to turn to.
const PATIENCE: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    nodes: NodesArgs,
    /// The first commit to print [default: the first that a node keeps]
    #[arg(long, value_name = "N")]
    from: Option<u64>,
    /// Go on as the log grows, through restarts of the nodes
    #[arg(long, short)]
    follow: bool,
    /// Print only commits that a quorum has signed. Without --genesis, that is the node's word
    #[arg(long)]
    certified: bool,
    /// Check each commit's certificate against this genesis.toml, from a source that you trust. Implies --certified
    #[arg(long, value_name = "FILE")]
    genesis: Option<PathBuf>,
    /// Where a node has no proof of what sealed transactions open to, take its word
    #[arg(long, requires = "genesis")]
    trust_openings: bool,
    /// Print a commit a line, as the API gives it
    #[arg(long)]
    json: bool,
}

pub async fn run(args: Args) -> Result<()> {
    let chain = args.genesis.as_deref().map(read_latest).transpose()?;
    let nodes: Vec<_> = args.nodes.remotes()?.into_iter().map(Node::from).collect();
    let mut statuses = statuses(&nodes).await;
    let answers: Vec<_> =
        nodes.iter().zip(&statuses).filter_map(|(node, it)| Some((node, it.as_ref().ok()?))).collect();
    let Some(first) = answers.iter().map(|(_, status)| status.first_commit).min() else {
        return statuses.swap_remove(0).map(drop);
    };
    let genesis = chain.as_ref().map_or(answers[0].1.genesis, |chain| chain.root());
    let mut checks = answers.iter().map(|(node, status)| unverified::check_genesis(node, status, genesis));
    match &chain {
        // Here one node of this network is enough, since no other can pass anything off.
        Some(_) => checks.reduce(Result::or).unwrap_or(Ok(()))?,
        None => checks.try_for_each(|check| check)?,
    }
    if args.from.is_none() && first > 0 {
        tell(format!("the commits before {first} have been pruned"));
    }
    if args.certified && chain.is_none() {
        tell("warning: no certificate is checked, so this is the node's word; give --genesis to check each");
    }
    let from = args.from.unwrap_or(first);
    let mut was_behind = warn_if_behind(&nodes, &statuses, false);
    let read = async {
        match chain {
            Some(chain) => verified::read(&args, &nodes, chain, from).await,
            None => unverified::read(&args, &nodes, &statuses, genesis, from).await,
        }
    };
    let watch = async {
        loop {
            sleep(PATIENCE).await;
            was_behind = warn_if_behind(&nodes, &self::statuses(&nodes).await, was_behind);
        }
    };
    tokio::select! {
        ended = read => ended,
        never = watch => never,
    }
}

/// A node that is cut off serves its log as if it were whole. Returns whether no node that answers is ready.
fn warn_if_behind(nodes: &[Node], statuses: &[Result<Status>], has_warned: bool) -> bool {
    let problems = nodes.iter().zip(statuses).filter_map(|(node, it)| Some((node, it.as_ref().ok()?.problems.first())));
    let problems: Option<Vec<_>> = problems.map(|(node, problem)| Some((node, problem?))).collect();
    for (node, problem) in problems.iter().flatten().filter(|_| !has_warned) {
        tell(format!("warning: {node} is not ready, so its log may be behind: {}", problem.message));
    }
    problems.is_some_and(|problems| !problems.is_empty())
}

async fn statuses(nodes: &[Node]) -> Vec<Result<Status>> {
    let patience = if nodes.len() > 1 { PATIENCE } else { Duration::MAX };
    let ask = async |node: &Node| {
        timeout(patience, node.status()).await.map_err(|_| anyhow!("{node} did not answer within {PATIENCE:?}"))?
    };
    join_all(nodes.iter().map(ask)).await
}

fn print_commit(commit: Commit, as_json: bool) -> Result<()> {
    if as_json { commit.json_line().try_for_each(|piece| write(&piece)) } else { write(describe(&commit).as_bytes()) }
}

/// A line for each transaction: its commit and position, then its text in quotes or else its hex.
fn describe(commit: &Commit) -> String {
    let mut lines = String::new();
    for (position, transaction) in commit.transactions.iter().enumerate() {
        let text = str::from_utf8(transaction)
            .ok()
            .filter(|text| text.chars().all(|it| !it.is_control() || it.is_whitespace()));
        let shown = text.map_or_else(|| format!("0x{}", hex::encode(transaction)), |text| format!("{text:?}"));
        let shown = match commit.sealed_at(position) {
            Some(sealed) if sealed.is_void => "(sealed, void)".into(),
            Some(_) => format!("{shown}  (sealed)"),
            None => shown,
        };
        let _ = writeln!(lines, "{}.{position}  {shown}", commit.index);
    }
    lines
}
