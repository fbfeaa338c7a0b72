//! `rorqual tail` prints the log, checked against a genesis or on the nodes' word.

mod args;
mod print;
mod statuses;
mod unverified;
mod verified;

use anyhow::Result;
use rorqual_api::changes::read_latest;
use tokio::sync::watch;

use crate::node_client::NodeClient;
use crate::stderr::tell;
pub use args::Args;
use statuses::{Statuses, check_genesis};

pub async fn run(args: Args) -> Result<()> {
    let chain = args.genesis.as_deref().map(read_latest).transpose()?;
    let nodes: Vec<_> = args.nodes.remotes()?.into_iter().map(NodeClient::from).collect();
    let mut statuses = Statuses::fetch(&nodes).await;
    let answers = statuses.answers(&nodes);
    let Some(first) = answers.iter().map(|(_, status)| status.first_commit).min() else {
        return statuses.by_node.swap_remove(0).map(drop);
    };
    let genesis = chain.as_ref().map_or(answers[0].1.genesis, |chain| chain.root());
    let mut checks = answers.iter().map(|(node, status)| check_genesis(node, status, genesis));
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
    let latest = watch::Sender::new(statuses);
    let read = async {
        match chain {
            Some(chain) => verified::read(&args, &nodes, chain, from).await,
            None => unverified::read(&args, &nodes, latest.subscribe(), genesis, from).await,
        }
    };
    // The poll goes first, so that its warning comes before the first commit.
    tokio::select! {
        biased;
        never = statuses::poll(&nodes, &latest) => never,
        ended = read => ended,
    }
}
