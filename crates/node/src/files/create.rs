//! Writes the files of a new network or member.

use std::fs::{self, DirBuilder};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use rorqual_api::files::units::parse_address;
use rorqual_api::sealer::random;
use rorqual_store::Store;
use rorqual_types::coin::{Coin, ThresholdBls};
use rorqual_types::crypto::{Curve25519, Identity, Scheme};
use rorqual_types::{Committee, Genesis, MemberId, Order, Seat, Setting};

use super::key::Secrets;
use super::write::{sync_folder, write_with_mode};
use super::{
    CARD_FILE, CONFIG_FILE, Card, DATA_FOLDER, GENESIS_FILE, KEY_FILE, MemberConfig, genesis, member_path, write_new,
};

pub struct NewMember {
    /// The others dial it at this `HOST:PORT`.
    pub address: String,
    pub config: MemberConfig,
}

/// Makes a key for each member, and writes the genesis and the members' folders into `network`. It overwrites
/// nothing, and removes what it wrote if it fails. `adjust` changes the default genesis.
pub fn create_network(
    network: &Path,
    members: &[NewMember],
    order: Order,
    adjust: impl FnOnce(&mut Genesis),
) -> Result<Genesis> {
    let seeds = members.iter().map(|_| random()).collect::<Result<Vec<_>>>()?;
    let seats = members.iter().zip(&seeds).map(|(member, seed)| {
        Ok(Seat { identity: Curve25519.signer(seed).identity(), weight: 1, address: parse_address(&member.address)? })
    });
    let mut genesis = Genesis::new(*random()?, Committee::new(seats.collect::<Result<_>>()?)?);
    adjust(&mut genesis);
    let mut secrets: Vec<_> = seeds.into_iter().map(|seed| Secrets { seed, coin: Vec::new() }).collect();
    if order == Order::Bullshark {
        let dealing = ThresholdBls.deal(&genesis.committee, &*random()?).context("cannot deal the coin")?;
        for (member, secrets) in genesis.committee.members().zip(&mut secrets) {
            secrets.coin = dealing.secrets_of(&genesis.committee, member);
        }
        genesis.set(Setting::Bullshark { coin_key: dealing.key });
    }
    genesis.validate()?;

    for path in (0..members.len()).map(|index| member_path(network, index)).chain([network.join(GENESIS_FILE)]) {
        refuse_existing(&path)?;
    }
    let mut created = Vec::new();
    if let Err(error) = write_network(network, &genesis, members, &secrets, &mut created) {
        for folder in created {
            let _ = fs::remove_dir_all(folder);
        }
        return Err(error);
    }
    Ok(genesis)
}

fn write_network(
    network: &Path,
    genesis: &Genesis,
    members: &[NewMember],
    secrets: &[Secrets],
    created: &mut Vec<PathBuf>,
) -> Result<()> {
    fs::create_dir_all(network).with_context(|| format!("cannot create {}", network.display()))?;
    let genesis_text = genesis::render(genesis);
    for (index, (member, secrets)) in members.iter().zip(secrets).enumerate() {
        let folder = member_path(network, index);
        DirBuilder::new().mode(0o700).create(&folder).with_context(|| format!("cannot create {}", folder.display()))?;
        created.push(folder.clone());
        write_with_mode(&folder.join(KEY_FILE), &secrets.render(), 0o600)?;
        write_new(&folder.join(CONFIG_FILE), &member.config.render())?;
        write_new(&folder.join(GENESIS_FILE), &genesis_text)?;
        Store::create(&folder.join(DATA_FOLDER), genesis.hash(), MemberId(index as u16))?;
        sync_folder(&folder)?;
    }
    // This comes last, so that a folder with a genesis holds a whole network.
    write_new(&network.join(GENESIS_FILE), &genesis_text)?;
    sync_folder(network)
}

/// Writes one operator's key, settings and card. `card` is given the new identity.
pub fn create_member(folder: &Path, config: &MemberConfig, card: impl FnOnce(Identity) -> Card) -> Result<Card> {
    for path in [KEY_FILE, CONFIG_FILE, CARD_FILE, GENESIS_FILE, DATA_FOLDER].map(|name| folder.join(name)) {
        refuse_existing(&path)?;
    }
    let secrets = Secrets { seed: random()?, coin: Vec::new() };
    let card = card(Curve25519.signer(&secrets.seed).identity());
    let created = DirBuilder::new().recursive(true).mode(0o700).create(folder);
    created.with_context(|| format!("cannot create {}", folder.display()))?;
    write_with_mode(&folder.join(KEY_FILE), &secrets.render(), 0o600)?;
    write_new(&folder.join(CONFIG_FILE), &config.render())?;
    write_new(&folder.join(CARD_FILE), &card.render())?;
    sync_folder(folder).map(|()| card)
}

fn refuse_existing(path: &Path) -> Result<()> {
    ensure!(
        path.symlink_metadata().is_err(),
        "{} already exists, and keys are never overwritten; choose another folder",
        path.display()
    );
    Ok(())
}
