//! The steps of a resumption that need a stopped member's store.

use std::path::Path;

use anyhow::{Context, Result};
use rorqual_protocol::Member;
use rorqual_store::Store;
use rorqual_types::crypto::Signature;
use rorqual_types::era::Succession;
use rorqual_types::{Genesis, MemberSet};

use crate::files::MemberFolder;
use crate::util::clock::Clock;

fn open(folder: &MemberFolder) -> Result<(Store, Member)> {
    Ok(Store::open(&folder.data, folder.config()?, folder.retention, Clock::start().now())?)
}

/// Fails if the member runs. Otherwise it cannot start until the result is dropped.
pub fn lock_stopped(folder: &Path) -> Result<impl Sized + use<>> {
    open(&MemberFolder::load(folder)?)
}

/// Returns an unsigned resumption, which goes on from this member's log with these parameters.
pub fn propose(folder: &MemberFolder, parameters: Genesis, drops_key: bool) -> Result<Succession> {
    let (store, member) = open(folder)?;
    member.propose_resumption(&store.reader(), parameters, drops_key).context("cannot propose this resumption")
}

/// Signs a resumption, and stores that it has. The member certifies nothing more in this era.
pub fn sign(folder: &MemberFolder, proposed: &Succession, earlier: MemberSet) -> Result<Signature> {
    let (mut store, member) = open(folder)?;
    let signed = member.sign_resumption(&store.reader(), proposed, earlier);
    let (write, signature) = signed.context("cannot sign this resumption")?;
    write.persist(|records, _| store.write(records, true))?;
    Ok(signature)
}
