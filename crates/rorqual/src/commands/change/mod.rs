//! Each step takes a member's folder, which knows the present era.

mod propose;
mod submit;

use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use rorqual_node::files::{MemberFolder, Proposal, Signed, read_chain, write_changes, write_new};
use rorqual_node::resumption;
use rorqual_types::Chain;
use rorqual_types::era::Succession;

use crate::terminal::{print, program, quoted};
use crate::terms::describe_change;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Write a change for the operators to sign
    Propose(propose::Args),
    /// Print what a change would do, and its hash
    Show(Change),
    /// Sign a change with a member's key, offline
    Sign {
        #[command(flatten)]
        change: Change,
        /// Where to write the signature
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
    },
    /// Have a signed change ordered, and wait until it is in force
    Submit(submit::Args),
    /// Give a stopped member a signed resumption
    Resume(SignedChange),
}

#[derive(clap::Args)]
pub struct Change {
    /// A member's folder
    folder: PathBuf,
    /// What `change propose` wrote
    #[arg(value_name = "CHANGE")]
    file: PathBuf,
}

#[derive(clap::Args)]
pub struct SignedChange {
    #[command(flatten)]
    change: Change,
    /// What `change sign` wrote, from a quorum of the present members
    #[arg(required = true, value_name = "SIGNATURE")]
    signatures: Vec<PathBuf>,
}

impl Change {
    fn read(&self) -> Result<(Chain, Proposal)> {
        let chain = read_chain(&self.folder)?;
        let proposal = Proposal::read(&self.file, &chain)?;
        Ok((chain, proposal))
    }
}

pub async fn run(command: Command) -> Result<()> {
    match command {
        Command::Propose(args) => propose::run(&args),
        Command::Show(change) => change.read().and_then(|(chain, proposal)| show(&chain, &proposal)),
        Command::Sign { change, out } => sign(&change, &out),
        Command::Submit(args) => submit::run(&args).await,
        Command::Resume(signed) => resume(&signed),
    }
}

fn show(chain: &Chain, proposal: &Proposal) -> Result<()> {
    print(&match proposal {
        Proposal::Ordered(_) => format!("A change that ends era {}:", chain.era()),
        Proposal::Resumed(it) => format!("A resumption that ends era {} after commit {}:", chain.era(), it.last.index),
    })?;
    print(&describe_change(chain.genesis(), proposal.terms()).join("\n"))?;
    print(&format!("\nIts hash is {}", proposal.hash(chain)))
}

fn sign(change: &Change, out: &Path) -> Result<()> {
    // First, since signing a resumption cannot be undone.
    ensure!(out.symlink_metadata().is_err(), "{} already exists; remove it, or choose another name", out.display());
    let (folder, (chain, proposal)) = (MemberFolder::load(&change.folder)?, change.read()?);
    let (config, hash) = (folder.config()?, proposal.hash(&chain));
    let signature = match &proposal {
        Proposal::Ordered(_) => config.signer.sign(&hash),
        Proposal::Resumed(succession) => resumption::sign(&folder, succession)?,
    };
    write_new(out, &Signed { change: hash, key: config.signer.identity().signing, signature }.render())?;
    show(&chain, &proposal)?;
    print(&format!("Member {} has signed it, in {}.", config.me, out.display()))
}

fn resume(SignedChange { change, signatures }: &SignedChange) -> Result<()> {
    let (chain, proposal) = change.read()?;
    let resumed_by = proposal.signatures(&chain, signatures)?;
    let Proposal::Resumed(succession) = proposal else { bail!("this is no resumption; use `change submit`") };
    let next = chain.follow(Succession { resumed_by, ..*succession })?;
    let _stopped = resumption::hold(&change.folder)?;
    write_changes(&change.folder, &next)?;
    print(&format!(
        "Era {} begins at commit {}. The others learn it from this member.",
        next.era(),
        next.first_commit()
    ))?;
    print(&format!("Start it with: {} run {}", program(), quoted(&change.folder)))
}
