//! A member's folder, read whole.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use rorqual_protocol::{Config, Tuning};
use rorqual_types::coin::CoinSecret;
use rorqual_types::crypto::{Curve25519, Scheme, Signer};
use rorqual_types::{Chain, Genesis, MemberId};
use zeroize::Zeroizing;

use super::{
    ApiConfig, CHANGES_FILE, CONFIG_FILE, CollateralService, DATA_FOLDER, GENESIS_FILE, KEY_FILE, MemberConfig,
    Retention, document, has_own_file, key, member_path, read_chain, read_genesis,
};

/// Holds all that one member needs. The folder names nothing outside itself, so it can be moved to another machine.
pub struct MemberFolder {
    pub path: PathBuf,
    pub data: PathBuf,
    /// This is the genesis of the first era.
    pub genesis: Genesis,
    /// This is the latest era that was stored when the folder was loaded.
    pub chain: Chain,
    pub seed: Zeroizing<[u8; 32]>,
    signer: Arc<dyn Signer>,
    /// These come from the key file, and serve a genesis that does not hold them.
    coin_secrets: Vec<CoinSecret>,
    wants_enclave: bool,
    pub peer_listen: SocketAddr,
    pub api_listen: SocketAddr,
    pub api: ApiConfig,
    pub tuning: Tuning,
    pub retention: Retention,
    pub collateral_service: Option<CollateralService>,
}

impl MemberFolder {
    pub fn load(path: &Path) -> Result<Self> {
        let MemberConfig { peer_listen, api_listen, api, enclave, tuning, retention, collateral_service } =
            read_config(path)?;
        let chain = read_chain(path)?;
        let genesis = chain.first().genesis().clone();
        check_against_original(path, &genesis)?;

        let key_path = path.join(KEY_FILE);
        let genesis_path = path.join(GENESIS_FILE);
        let secrets = key::read(&key_path)?;
        let signer: Arc<dyn Signer> = Curve25519.signer(&secrets.seed).into();
        let identity = signer.identity();
        match genesis.committee.seats().iter().position(|seat| seat.identity == identity) {
            Some(member) => ensure!(
                secrets.has_valid_coin_part(&genesis, MemberId(member as u16)),
                "{}: `coin_secrets` is not member {member}'s part of the `coin_key` in {}; restore both as they were \
                 dealt, with the same weights",
                key_path.display(),
                genesis_path.display(),
            ),
            // `join` leaves that file to a newcomer, which tells it from a member with the wrong key.
            None => ensure!(
                has_own_file(path, CHANGES_FILE),
                "{}: `secret_key` belongs to no member of {}; restore this member's key. If it was added later, copy \
                 any member's {CHANGES_FILE} here. Only before a network's first start can the genesis be edited to \
                 list it, with signing_key = \"{}\" and exchange_key = \"{}\"",
                key_path.display(),
                genesis_path.display(),
                hex::encode(identity.signing.0),
                hex::encode(identity.exchange.0),
            ),
        }
        Ok(Self {
            path: path.to_owned(),
            data: path.join(DATA_FOLDER),
            genesis,
            chain,
            seed: secrets.seed,
            signer,
            coin_secrets: secrets.coin,
            wants_enclave: enclave,
            peer_listen,
            api_listen,
            api,
            tuning,
            retention,
            collateral_service,
        })
    }

    pub fn seat_in(&self, era: &Chain) -> Option<MemberId> {
        era.member_with(&self.signer.identity().signing)
    }

    /// Returns whether its part of the coin that these parameters deal is valid. Without a seat there it has no part,
    /// which counts as valid.
    pub fn has_valid_coin_part(&self, parameters: &Genesis) -> bool {
        parameters.committee.member_with(&self.signer.identity().signing).is_none_or(|me| {
            parameters.is_coin_part(
                &Curve25519,
                me,
                &parameters.coin_secrets(me, self.signer.as_ref()).unwrap_or_default(),
            )
        })
    }

    /// Returns whether its config and that era's broadcast give it an enclave, even if a conviction forbids one now.
    pub fn wants_enclave_in(&self, era: &Chain) -> bool {
        self.wants_enclave && era.genesis().broadcast().uses_enclaves()
    }

    pub(crate) fn has_enclave_in(&self, era: &Chain) -> bool {
        self.wants_enclave_in(era) && self.seat_in(era).is_none_or(|me| era.allows_enclave(me))
    }

    /// Returns the protocol's config for an era, if the member has a seat in it.
    pub fn config_in(&self, era: &Chain) -> Option<Config> {
        let me = self.seat_in(era)?;
        let mut config = Config::new(Arc::new(era.clone()), me, Arc::clone(&self.signer));
        config.has_enclave = self.has_enclave_in(era);
        config.tuning = self.tuning;
        let dealt = era.genesis().coin_secrets(me, self.signer.as_ref());
        config.set_coin_secrets(dealt.unwrap_or_else(|| self.coin_secrets.clone()));
        Some(config)
    }

    /// Returns the protocol's config for `chain`, and fails if the member has no seat there.
    pub fn config(&self) -> Result<Config> {
        let config = self.config_in(&self.chain);
        config.with_context(|| format!("the key in {} has no seat in era {}", self.path.display(), self.chain.era()))
    }
}

pub(super) fn read_config(folder: &Path) -> Result<MemberConfig> {
    let path = folder.join(CONFIG_FILE);
    if let Ok(false) = path.try_exists() {
        let first = member_path(folder, 0);
        ensure!(!first.is_dir(), "{} holds a network; name one member, as in {}", folder.display(), first.display());
        ensure!(
            !folder.join(KEY_FILE).exists(),
            "{} does not exist; restore it, or write one with `version = 1`, `peer_listen` and `api_listen`",
            path.display()
        );
        bail!("{} does not exist; name a member's folder, which `rorqual init` or `keygen` makes", path.display());
    }
    MemberConfig::read(&path)
}

/// Fails if the genesis beside the folder is of the same network and differs. A member reads its own copy, so an edit
/// to the original would otherwise pass unnoticed.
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
