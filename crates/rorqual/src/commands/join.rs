//! `rorqual join` gives a member's folder its genesis and the changes of members so far.

use std::path::PathBuf;

use anyhow::{Context, Result};
use rorqual_api::changes::fetch_changes;
use rorqual_api::files::genesis::read_root;
use rorqual_node::files::{DATA_FOLDER, Joined, Past, join};
use rorqual_types::crypto::PublicKey;

use crate::node_args::OptionalNodeArgs;
use crate::node_client::NodeClient;
use crate::stderr::tell;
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
    /// The key is from a backup and may have signed before, so the member must recover from its peers
    #[arg(long)]
    restored: bool,
}

pub async fn run(args: Args) -> Result<()> {
    let mut chain = read_root(&args.genesis)?;
    let mut status = None;
    if let Some(node) = args.member.remote()?.map(NodeClient::from) {
        chain = fetch_changes(&node, &chain).await.with_context(|| format!("cannot learn the changes from {node}"))?;
        status = node.status().await.ok().filter(|status| status.era == chain.era());
    }
    let may_have_run = |key: &PublicKey| {
        let latest_round = chain.member_with(key).and_then(|member| status?.members.get(member.index())?.round);
        args.restored || latest_round.is_some()
    };
    let Joined { chain, seat, past } = join(&args.folder, &chain, may_have_run)?;
    print(&format!("Joined the genesis {}.", chain.root()))?;
    print(&match seat {
        Some(member) => format!("This is member {member} of {}.", chain.committee().size()),
        None => {
            format!("This key has no seat in era {}. Once it runs, it waits for a change that adds it.", chain.era())
        }
    })?;
    match past {
        Past::Known => {}
        Past::Presumed => tell(format!(
            "warning: this records that the key has never signed. If it has, remove {} before the member starts, and \
             the member will recover from its peers",
            quoted(&args.folder.join(DATA_FOLDER))
        )),
        Past::Lost => print("This key may have signed before, so the member starts as one that has lost its data.")?,
    }
    print(&format!("Start it with: {} run {}", program(), quoted(&args.folder)))
}
