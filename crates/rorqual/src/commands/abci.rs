//! `rorqual abci` feeds the log to an ABCI application.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use rorqual_api::changes::read_latest;
use rorqual_api::failover::Failover;
use rorqual_api::fault::FaultKind;
use rorqual_api::files::genesis::parse_root;
use rorqual_types::Chain;

use crate::abci::{Address, Driver, InitChainArgs, WarnOnce};
use crate::daemon::LogArgs;
use crate::node_args::NodesArgs;
use crate::node_client::NodeClient;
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
    log: LogArgs,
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
    let nodes: Vec<_> = args.nodes.remotes()?.into_iter().map(NodeClient::from).collect();
    let read = |path: &PathBuf| fs::read(path).with_context(|| format!("cannot read {}", path.display()));
    let app_state = args.app_state.as_ref().map(read).transpose()?.unwrap_or_default().into();
    let chain = match &args.genesis {
        Some(path) => read_latest(path)?,
        None => fetch_genesis(&nodes).await?,
    };
    let chain_id = args.chain_id.unwrap_or_else(|| format!("rorqual-{}", hex::encode(&chain.root().0[..8])));
    let trusts_openings = args.trust_openings || args.genesis.is_none();
    Driver { nodes, chain, trusts_openings, app: args.app, init_chain: InitChainArgs { chain_id, app_state } }
        .run()
        .await
}

/// Returns the genesis from the first node that gives one. It waits for as long as any node may yet do so.
async fn fetch_genesis(nodes: &[NodeClient]) -> Result<Chain> {
    let mut failover = Failover::new(nodes.len());
    let mut warning = WarnOnce::default();
    while let Some(nth) = failover.next_try().await {
        let node = &nodes[nth];
        match node.get("/v1/genesis").await.and_then(|text| parse_root(&format!("the genesis at {node}"), &text)) {
            Ok(chain) => return Ok(chain),
            Err(error) => failover.fail(&error),
        };
        let transient = failover.failures().find(|(_, failure)| failure.kind == FaultKind::Transient);
        if let Some((_, failure)) = transient.filter(|_| failover.have_all_failed()) {
            warning.warn(failure.cause.clone());
        }
    }
    bail!("{}", failover.failure(0).map_or("no node gives a genesis", |failure| &failure.cause))
}
