//! Gives a member's folder its network.

use std::fs;
use std::path::Path;

use anyhow::{Result, ensure};
use rorqual_api::changes::Changes;
use rorqual_store::Store;
use rorqual_types::crypto::{Curve25519, PublicKey, Scheme};
use rorqual_types::{Chain, MemberId};

use super::member::read_config;
use super::{
    CARD_FILE, CHANGES_FILE, DATA_FOLDER, GENESIS_FILE, KEY_FILE, genesis, key, read_chain, replace, write_changes,
};

/// Says what the folder knows of its key's past. A key that has signed, and starts with an empty store, could sign
/// twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Past {
    /// Its store says what the key has signed.
    Known,
    /// Its new store says that the key has never signed, though this is not the folder in which the key was made.
    Presumed,
    /// It has no store, so the member starts as one that has lost its data.
    Lost,
}

pub struct Joined {
    /// This is the latest era that is known.
    pub chain: Chain,
    /// This is the key's number in that era, if it has a seat.
    pub seat: Option<MemberId>,
    pub past: Past,
}

/// Writes the genesis and the changes into the folder, and makes a store if the key has never run. It also takes later
/// changes of a network that the folder has joined.
pub fn join(folder: &Path, chain: &Chain, may_have_run: impl FnOnce(&PublicKey) -> bool) -> Result<Joined> {
    read_config(folder)?;
    let key = Curve25519.signer(&key::read(&folder.join(KEY_FILE))?.seed).identity().signing;
    let founder = chain.first().member_with(&key);
    let number = founder.unwrap_or(Store::NEWCOMER);
    let data = folder.join(DATA_FOLDER);
    let known = folder.join(GENESIS_FILE).exists().then(|| read_chain(folder)).transpose()?;
    let mut latest = chain.clone();
    let mut past = if Store::exists(&data) { Past::Known } else { Past::Lost };
    let may_have_run = may_have_run(&key);
    match &known {
        Some(known) if known.root() == chain.root() => latest = Changes::all(chain).extend(known)?,
        Some(known) => {
            ensure!(
                Store::is_unused(&data, known.root())?,
                "{} {} run with the genesis {}, and a key serves one network; make another with `rorqual keygen`",
                folder.display(),
                if past == Past::Lost { "may have" } else { "has" },
                known.root()
            );
            Store::reassign_unused(&data, chain.root(), number)?;
            for stale in [folder, &data].map(|it| it.join(CHANGES_FILE)).into_iter().filter(|it| it.exists()) {
                fs::remove_file(stale)?;
            }
        }
        // An empty store says that the member has never signed.
        None if !Store::exists(&data) && !may_have_run => {
            Store::create(&data, chain.root(), number)?;
            past = if folder.join(CARD_FILE).exists() { Past::Known } else { Past::Presumed };
        }
        None => {}
    }
    // An earlier `join` has claimed that the key never signed. A store that a member has open is not unused.
    if may_have_run && Store::is_unused(&data, chain.root()).unwrap_or(false) {
        Store::remove_unused(&data, chain.root())?;
        past = Past::Lost;
    }
    if known.is_none_or(|known| known.root() != chain.root()) {
        replace(&folder.join(GENESIS_FILE), &genesis::render(chain.first().genesis()))?;
    }
    if founder.is_none() || latest.era() > 0 {
        write_changes(folder, &latest)?;
    }
    Ok(Joined { seat: latest.member_with(&key), chain: latest, past })
}
