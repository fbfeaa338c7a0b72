//! Writes the files of a new network.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use rorqual_store::Store;
use rorqual_types::coin::{Coin, ThresholdBls};
use rorqual_types::crypto::{Curve25519, Scheme};
use rorqual_types::{Committee, Genesis, MemberId, Order, Seat, Setting};
use zeroize::Zeroizing;

use super::key::Secrets;
use super::units::parse_address;
use super::{CONFIG_FILE, DATA_FOLDER, GENESIS_FILE, KEY_FILE, MemberConfig, genesis, member_path};

pub struct NewMember {
    /// `HOST:PORT`, where the others dial it.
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
        ensure!(
            path.symlink_metadata().is_err(),
            "{} already exists, and keys are never overwritten; choose another folder",
            path.display()
        );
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
        write_new(&folder.join(KEY_FILE), &secrets.render(), 0o600)?;
        write_new(&folder.join(CONFIG_FILE), &member.config.render(), 0o644)?;
        write_new(&folder.join(GENESIS_FILE), &genesis_text, 0o644)?;
        Store::create(&folder.join(DATA_FOLDER), genesis.hash(), MemberId(index as u16))?;
        sync_folder(&folder)?;
    }
    // Last, so that a folder with a genesis holds a whole network.
    write_new(&network.join(GENESIS_FILE), &genesis_text, 0o644)?;
    sync_folder(network)
}

fn write_new(path: &Path, text: &str, mode: u32) -> Result<()> {
    let file = OpenOptions::new().write(true).create_new(true).mode(mode).open(path);
    file.and_then(|mut file| file.write_all(text.as_bytes()).and_then(|()| file.sync_all()))
        .with_context(|| format!("cannot write {}", path.display()))
}

fn sync_folder(path: &Path) -> Result<()> {
    File::open(path).and_then(|folder| folder.sync_all()).with_context(|| format!("cannot sync {}", path.display()))
}

fn random() -> Result<Zeroizing<[u8; 32]>> {
    let mut bytes = Zeroizing::new([0; 32]);
    getrandom::fill(bytes.as_mut()).map_err(|error| anyhow!("the system gives no randomness: {error}"))?;
    Ok(bytes)
}
