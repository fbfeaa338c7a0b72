//! The options of `rorqual tail`.

use std::path::PathBuf;

use crate::node_args::NodesArgs;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pub(super) nodes: NodesArgs,
    /// The first commit to print [default: the first that a node keeps]
    #[arg(long, value_name = "N")]
    pub(super) from: Option<u64>,
    /// Go on as the log grows, through restarts of the nodes
    #[arg(long, short)]
    pub(super) follow: bool,
    /// Print only commits that a quorum has signed. Without --genesis, that is the node's word
    #[arg(long)]
    pub(super) certified: bool,
    /// Check each commit's certificate against this genesis.toml, from a source that you trust. Implies --certified
    #[arg(long, value_name = "FILE")]
    pub(super) genesis: Option<PathBuf>,
    /// Where a node has no proof of what sealed transactions open to, take its word
    #[arg(long, requires = "genesis")]
    pub(super) trust_openings: bool,
    /// Print a commit a line, as the API gives it
    #[arg(long)]
    pub(super) json: bool,
}
