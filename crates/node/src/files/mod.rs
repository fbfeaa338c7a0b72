//! The files that an operator keeps: the genesis, and each member's config and key.

mod access;
mod api;
mod card;
mod chain;
mod change;
mod config;
mod create;
#[cfg(feature = "hardware")]
pub(crate) mod evidence;
mod follower;
mod join;
mod key;
mod member;
mod reload;
#[cfg(test)]
mod tests;
mod write;

use std::path::{Path, PathBuf};

use rorqual_api::files::genesis::read_genesis;
use rorqual_api::files::{document, genesis};

pub(crate) use rorqual_api::changes::CHANGES_FILE;
pub use rorqual_api::changes::DATA_FOLDER;
pub use rorqual_store::Retention;

pub use api::ApiConfig;
pub use card::{Card, assemble, committee_of};
pub use chain::{read_chain, write_changes};
pub use change::{Proposal, Signed};
pub use config::{CollateralService, MemberConfig};
pub use create::{NewMember, create_member, create_network};
#[cfg(feature = "hardware")]
pub use evidence::read_evidence;
pub use follower::FollowerFolder;
pub use join::{Joined, Past, join};
pub use member::MemberFolder;
pub(crate) use reload::watch_policy;
pub(crate) use write::{has_own_file, write_own_file};
pub use write::{replace, write_new};

pub const GENESIS_FILE: &str = "genesis.toml";
pub const CARD_FILE: &str = "card.toml";
pub const CONFIG_FILE: &str = "config.toml";
pub const KEY_FILE: &str = "key.toml";
pub const COLLATERAL_FOLDER: &str = "collateral";

/// Returns where `init` puts a member of the network in `network`.
pub fn member_path(network: &Path, member: usize) -> PathBuf {
    network.join(format!("node-{member}"))
}
