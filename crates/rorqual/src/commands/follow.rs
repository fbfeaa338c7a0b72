//! `rorqual follow` runs a follower.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::Result;
use rorqual_api::files::genesis::read_root;
use rorqual_node::files::FollowerFolder;
use rorqual_node::follower::{self, FollowOptions};

use crate::daemon::{self, LogArgs};
use crate::node_args::NodesArgs;
use crate::signals::stop_requested;

#[derive(clap::Args)]
pub struct Args {
    /// Where to keep the log. It is created if need be
    folder: PathBuf,
    /// The network's genesis.toml, from a source that you trust
    #[arg(long, value_name = "FILE")]
    genesis: PathBuf,
    #[command(flatten)]
    nodes: NodesArgs,
    /// Where to listen for clients
    #[arg(long, value_name = "IP:PORT", default_value = "127.0.0.1:7002")]
    api: SocketAddr,
    /// Fetch no commit before this one. If that leaves a gap, what is stored before it is deleted
    #[arg(long, value_name = "N", default_value_t = 0)]
    from: u64,
    /// Where a node has no proof of what sealed transactions open to, take its word
    #[arg(long)]
    trust_openings: bool,
    #[command(flatten)]
    log: LogArgs,
}

pub fn run(args: Args) -> Result<()> {
    args.log.start()?;
    let nodes = args.nodes.remotes()?;
    let options = FollowOptions { nodes, api_listen: args.api, from: args.from, trusts_openings: args.trust_openings };
    let folder = FollowerFolder::open(&args.folder, &read_root(&args.genesis)?)?;
    daemon::block_on(async { follower::run(folder, options, Box::pin(stop_requested()?)).await })
}
