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
        /// For a resumption that this member cannot confirm: the signatures of those that could
        #[arg(long, value_name = "SIGNATURE", num_args = 1..)]
        after: Vec<PathBuf>,
    },
    /// Have a signed change ordered, and wait until it is in force
    Submit(submit::Args),
    /// Give a stopped member a signed resumption
    Resume {
        #[command(flatten)]
        signed: SignedChange,
        /// Go on although a member that stays has not signed. A commit that it alone holds as certified is lost
        #[arg(long)]
        allow_missing: bool,
    },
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
    /// What `change sign` wrote, from a quorum of the present members. A resumption also needs each that stays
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
        Command::Sign { change, out, after } => sign(&change, &out, &after),
        Command::Submit(args) => submit::run(&args).await,
        Command::Resume { signed, allow_missing } => resume(&signed, allow_missing),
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

fn sign(change: &Change, out: &Path, after: &[PathBuf]) -> Result<()> {
    // First, since signing a resumption cannot be undone.
    ensure!(out.symlink_metadata().is_err(), "{} already exists; choose another name", out.display());
    let (folder, (chain, proposal)) = (MemberFolder::load(&change.folder)?, change.read()?);
    let (config, hash) = (folder.config()?, proposal.hash(&chain));
    ensure!(
        folder.has_true_coin_part(proposal.terms()),
        "this change deals member {} a false part of the coin; do not sign it, and have another operator propose it",
        config.me
    );
    let signature = match &proposal {
        Proposal::Ordered(_) => config.signer.sign(&hash),
        Proposal::Resumed(succession) => {
            resumption::sign(&folder, succession, proposal.signatures(&chain, after)?.into_keys().collect())?
        }
    };
    write_new(out, &Signed { change: hash, key: config.signer.identity().signing, signature }.render())?;
    show(&chain, &proposal)?;
    print(&format!("Member {} has signed it, in {}.", config.me, out.display()))
}

fn resume(SignedChange { change, signatures }: &SignedChange, allows_missing: bool) -> Result<()> {
    let (chain, proposal) = change.read()?;
    let resumed_by = proposal.quorum(&chain, signatures)?;
    let stayers = proposal.terms().committee.seats().iter().filter_map(|it| chain.member_with(&it.identity.signing));
    let missing: Vec<_> =
        stayers.filter(|it| resumed_by.iter().all(|(signer, _)| signer != it)).map(|it| it.0).collect();
    let Proposal::Resumed(succession) = proposal else { bail!("this is no resumption; use `change submit`") };
    ensure!(
        allows_missing || missing.is_empty(),
        "members {missing:?} stay and have not signed, and may hold a later certified commit; have them sign, or \
         pass --allow-missing"
    );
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
