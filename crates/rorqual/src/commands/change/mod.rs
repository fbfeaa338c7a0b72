//! `rorqual change` proposes, signs and applies changes of members. Each step takes a member's folder, which knows the
//! present era.

mod proposal;
mod propose;
mod submit;

use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use rorqual_api::files::genesis::refuse_weak_keys;
use rorqual_node::files::{MemberFolder, Proposal, Signed, write_changes, write_new};
use rorqual_node::resumption;
use rorqual_types::era::Succession;

use crate::terminal::{print, program, quoted};
use proposal::{ChangeArgs, SignedChangeArgs, show};

#[derive(clap::Subcommand)]
pub enum ChangeCommand {
    /// Write a change for the operators to sign
    Propose(propose::Args),
    /// Print what a change would do, and its hash
    Show(ChangeArgs),
    /// Sign a change with a member's key, offline
    Sign {
        #[command(flatten)]
        change: ChangeArgs,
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
        signed: SignedChangeArgs,
        /// Go on although a member that stays has not signed. A commit that it alone holds as certified is lost
        #[arg(long)]
        allow_missing: bool,
    },
}

pub async fn run(command: ChangeCommand) -> Result<()> {
    match command {
        ChangeCommand::Propose(args) => propose::run(&args),
        ChangeCommand::Show(change) => change.read().and_then(|(chain, proposal)| show(&chain, &proposal)),
        ChangeCommand::Sign { change, out, after } => sign(&change, &out, &after),
        ChangeCommand::Submit(args) => submit::run(&args).await,
        ChangeCommand::Resume { signed, allow_missing } => resume(&signed, allow_missing),
    }
}

fn sign(change: &ChangeArgs, out: &Path, after: &[PathBuf]) -> Result<()> {
    // This is checked first, since signing a resumption cannot be undone.
    ensure!(out.symlink_metadata().is_err(), "{} already exists; choose another name", out.display());
    let folder = MemberFolder::load(&change.folder)?;
    let (chain, proposal) = change.read()?;
    refuse_weak_keys(&proposal.parameters().committee)?;
    let config = folder.config()?;
    let hash = proposal.hash(&chain);
    ensure!(
        folder.has_valid_coin_part(proposal.parameters()),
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

fn resume(SignedChangeArgs { change, signatures }: &SignedChangeArgs, allows_missing: bool) -> Result<()> {
    let (chain, proposal) = change.read()?;
    let resumed_by = proposal.quorum(&chain, signatures)?;
    let stayers =
        proposal.parameters().committee.seats().iter().filter_map(|it| chain.member_with(&it.identity.signing));
    let missing: Vec<_> =
        stayers.filter(|it| resumed_by.iter().all(|(signer, _)| signer != it)).map(|it| it.0).collect();
    let Proposal::Resumed(succession) = proposal else { bail!("this is no resumption; use `change submit`") };
    ensure!(
        allows_missing || missing.is_empty(),
        "members {missing:?} stay and have not signed, and may hold a later certified commit; have them sign, or \
         pass --allow-missing"
    );
    let next = chain.follow(Succession { resumed_by, ..*succession })?;
    let _stopped = resumption::lock_stopped(&change.folder)?;
    write_changes(&change.folder, &next)?;
    print(&format!(
        "Era {} begins at commit {}. The others learn it from this member.",
        next.era(),
        next.first_commit()
    ))?;
    print(&format!("Start it with: {} run {}", program(), quoted(&change.folder)))
}
