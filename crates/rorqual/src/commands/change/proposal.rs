//! Names, reads and prints a proposed change, for all the steps that take one.

use std::path::PathBuf;

use anyhow::Result;
use rorqual_node::files::{Proposal, read_chain};
use rorqual_types::Chain;

use crate::parameters::describe_change;
use crate::terminal::print;

#[derive(clap::Args)]
pub struct ChangeArgs {
    /// A member's folder
    pub folder: PathBuf,
    /// What `change propose` wrote
    #[arg(value_name = "CHANGE")]
    pub file: PathBuf,
}

#[derive(clap::Args)]
pub struct SignedChangeArgs {
    #[command(flatten)]
    pub change: ChangeArgs,
    /// What `change sign` wrote, from a quorum of the present members. A resumption also needs each that stays
    #[arg(required = true, value_name = "SIGNATURE")]
    pub signatures: Vec<PathBuf>,
}

impl ChangeArgs {
    /// Returns the member's present era, and the proposal to end it.
    pub fn read(&self) -> Result<(Chain, Proposal)> {
        let chain = read_chain(&self.folder)?;
        let proposal = Proposal::read(&self.file, &chain)?;
        Ok((chain, proposal))
    }
}

/// Prints what the proposal would change, and its hash.
pub fn show(chain: &Chain, proposal: &Proposal) -> Result<()> {
    print(&match proposal {
        Proposal::Ordered(_) => format!("A change that ends era {}:", chain.era()),
        Proposal::Resumed(it) => match it.last_commit() {
            Some(last) => format!("A resumption that ends era {} after commit {}:", chain.era(), last.index),
            None => format!("A resumption that ends era {} before the first commit:", chain.era()),
        },
    })?;
    print(&describe_change(chain.genesis(), proposal.parameters()).join("\n"))?;
    print(&format!("\nIts hash is {}", proposal.hash(chain)))
}
