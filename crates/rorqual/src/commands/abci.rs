use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};
use rorqual_api::changes::read_latest;
use rorqual_api::files::genesis::parse_root;
use rorqual_types::Chain;
use tokio::time::sleep;

use crate::abci::{Address, Beginning, Complaint, Driver, RETRY_AFTER};
use crate::daemon::Log;
use crate::http::{Node, Refused};
use crate::node_args::NodesArgs;
use crate::signals::stop_requested;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    nodes: NodesArgs,
    /// The application's ABCI socket: HOST:PORT, or unix:PATH
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:26658")]
    app: Address,
    /// The network's genesis.toml, from a source that you trust [default: take a node's word for it]
    #[arg(long, value_name = "FILE")]
    genesis: Option<PathBuf>,
    /// Where a node has no proof of what sealed transactions open to, take its word, as is done without --genesis
    #[arg(long)]
    trust_openings: bool,
    /// For InitChain [default: rorqual- and the first 16 digits of the genesis hash]
    #[arg(long, value_name = "ID")]
    chain_id: Option<String>,
    /// For InitChain: a file whose bytes are the application's first state
    #[arg(long, value_name = "FILE")]
    app_state: Option<PathBuf>,
    #[command(flatten)]
    log: Log,
}

pub async fn run(args: Args) -> Result<()> {
    args.log.start()?;
    let stop = stop_requested()?;
    tokio::select! {
        () = stop => Ok(()),
        failed = drive(args) => failed,
    }
}

async fn drive(args: Args) -> Result<()> {
    let nodes: Vec<_> = args.nodes.remotes()?.into_iter().map(Node::from).collect();
    let read = |path: &PathBuf| fs::read(path).with_context(|| format!("cannot read {}", path.display()));
    let app_state = args.app_state.as_ref().map(read).transpose()?.unwrap_or_default().into();
    let chain = match &args.genesis {
        Some(path) => read_latest(path)?,
        None => fetch_genesis(&nodes).await?,
    };
    let chain_id = args.chain_id.unwrap_or_else(|| format!("rorqual-{}", hex::encode(&chain.root().0[..8])));
    let trusts_openings = args.trust_openings || args.genesis.is_none();
    Driver { nodes, chain, trusts_openings, app: args.app, beginning: Beginning { chain_id, app_state } }.run().await
}

/// From the first that answers.
async fn fetch_genesis(nodes: &[Node]) -> Result<Chain> {
    let mut complaint = Complaint::default();
    loop {
        let mut causes = Vec::new();
        for node in nodes {
            match node.get("/v1/genesis").await.and_then(|text| parse_root(&format!("the genesis at {node}"), &text)) {
                Ok(chain) => return Ok(chain),
                Err(error) => causes.push(error),
            }
        }
        match causes.iter().find(|error| Refused::may_pass(error)) {
            Some(error) => complaint.make(format!("{error:#}")),
            None => return Err(causes.swap_remove(0)),
        }
        sleep(RETRY_AFTER).await;
    }
}
