//! The files that an operator keeps: the genesis, and each member's config and key.

mod config;
mod create;
mod credentials;
mod document;
mod enclaves;
pub(crate) mod evidence;
mod genesis;
mod guard;
mod key;
#[cfg(test)]
mod tests;
pub mod text;
pub mod units;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use rorqual_protocol::Tuning;
pub use rorqual_store::Retention;
use rorqual_types::coin::CoinSecret;
use rorqual_types::crypto::{Curve25519, Scheme};
use rorqual_types::{Genesis, MemberId};
use zeroize::Zeroizing;

pub use config::{CollateralService, MemberConfig};
pub use create::{NewMember, create_network};
pub use credentials::{read_certificates, read_token};
pub use enclaves::render_enclave;
pub use evidence::read_evidence;
pub use genesis::read_genesis;
pub use guard::GuardConfig;

pub const GENESIS_FILE: &str = "genesis.toml";
pub const CONFIG_FILE: &str = "config.toml";
pub const KEY_FILE: &str = "key.toml";
pub const COLLATERAL_FOLDER: &str = "collateral";
pub const DATA_FOLDER: &str = "data";

/// Where `init` puts a member of the network in `network`.
pub fn member_path(network: &Path, member: usize) -> PathBuf {
    network.join(format!("node-{member}"))
}

/// All that one member needs. It names nothing outside itself, so it can be moved to another machine.
pub struct MemberFolder {
    pub path: PathBuf,
    pub data: PathBuf,
    pub genesis: Genesis,
    pub member: MemberId,
    pub seed: Zeroizing<[u8; 32]>,
    pub coin_secrets: Vec<CoinSecret>,
    pub has_enclave: bool,
    pub peer_listen: SocketAddr,
    pub api_listen: SocketAddr,
    pub guard: GuardConfig,
    pub tuning: Tuning,
    pub retention: Retention,
    pub collateral_service: Option<CollateralService>,
}

impl MemberFolder {
    pub fn load(path: &Path) -> Result<Self> {
        let config_path = path.join(CONFIG_FILE);
        if let Ok(false) = config_path.try_exists() {
            let first = member_path(path, 0);
            ensure!(!first.is_dir(), "{} holds a network; name one member, as in {}", path.display(), first.display());
            bail!("{} does not exist; name a member's folder, which `rorqual init` makes", config_path.display());
        }
        let MemberConfig { peer_listen, api_listen, guard, enclave, tuning, retention, collateral_service } =
            MemberConfig::read(&config_path)?;

        let genesis_path = path.join(GENESIS_FILE);
        let genesis = read_genesis(&genesis_path)?;
        check_against_original(path, &genesis)?;

        let key_path = path.join(KEY_FILE);
        let secrets = key::read(&key_path)?;
        let identity = Curve25519.signer(&secrets.seed).identity();
        let member =
            genesis.committee.seats().iter().position(|seat| seat.identity == identity).with_context(|| {
                format!(
                    "{}: `secret_key` belongs to no member of {}; restore this member's key, or list it there with \
                 signing_key = \"{}\" and exchange_key = \"{}\"",
                    key_path.display(),
                    genesis_path.display(),
                    hex::encode(identity.signing.0),
                    hex::encode(identity.exchange.0),
                )
            })?;

        let (path, data, member) = (path.to_owned(), path.join(DATA_FOLDER), MemberId(member as u16));
        ensure!(
            secrets.fit_coin(&genesis, member),
            "{}: `coin_secrets` is not member {member}'s part of the `coin_key` in {}; restore both as they were \
             dealt, with the same weights",
            key_path.display(),
            genesis_path.display(),
        );
        let key::Secrets { seed, coin: coin_secrets } = secrets;
        let has_enclave = enclave && genesis.broadcast().uses_enclaves();
        Ok(Self {
            path,
            data,
            genesis,
            member,
            seed,
            coin_secrets,
            has_enclave,
            peer_listen,
            api_listen,
            guard,
            tuning,
            retention,
            collateral_service,
        })
    }
}

/// A member reads its own copy of the genesis, so an edit to the original beside its folder would pass unnoticed.
fn check_against_original(folder: &Path, copy: &Genesis) -> Result<()> {
    let Some(network) = folder.parent() else { return Ok(()) };
    let original = network.join(GENESIS_FILE);
    let is_same_network =
        document::read_text(&original).is_ok_and(|text| text.to_ascii_lowercase().contains(&hex::encode(copy.nonce)));
    ensure!(
        !is_same_network || read_genesis(&original)? == *copy,
        "{} differs from {}; all members need the same genesis, so copy the right one over the other",
        folder.join(GENESIS_FILE).display(),
        original.display(),
    );
    Ok(())
}
