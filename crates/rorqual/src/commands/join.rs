use std::path::PathBuf;

use anyhow::{Context, Result};
use rorqual_api::changes::fetch_changes;
use rorqual_api::files::genesis::read_root;
use rorqual_node::files::join;

use crate::node_args::OptionalNodeArgs;
use crate::terminal::{print, program, quoted};

#[derive(clap::Args)]
pub struct Args {
    /// The folder that keygen made
    folder: PathBuf,
    /// The network's first genesis.toml. Compare its hash with the other operators
    #[arg(long, value_name = "FILE")]
    genesis: PathBuf,
    #[command(flatten)]
    member: OptionalNodeArgs,
}

pub async fn run(args: Args) -> Result<()> {
    let mut chain = read_root(&args.genesis)?;
    if let Some(node) = args.member.remote()? {
        chain = fetch_changes(&node, &chain).await.with_context(|| format!("cannot learn the changes from {node}"))?;
    }
    let (chain, seat) = join(&args.folder, &chain)?;
    print(&format!("Joined the genesis {}.", chain.root()))?;
    print(&match seat {
        Some(member) => format!("This is member {member} of {}.", chain.committee().size()),
        None => {
            format!("This key has no seat in era {}. Once it runs, it waits for a change that adds it.", chain.era())
        }
    })?;
    print(&format!("Start it with: {} run {}", program(), quoted(&args.folder)))
}
