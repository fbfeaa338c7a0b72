//! The files that an operator keeps: the genesis, and each member's config and key.

mod card;
mod chain;
mod change;
mod config;
mod create;
pub(crate) mod evidence;
mod follower;
mod guard;
mod key;
mod member;
#[cfg(test)]
mod tests;
mod write;

use std::path::{Path, PathBuf};

pub(crate) use rorqual_api::changes::CHANGES_FILE;
use rorqual_api::files::genesis::read_genesis;
use rorqual_api::files::{document, genesis};
pub use rorqual_store::Retention;

pub use card::{Card, assemble, committee_of};
pub use chain::{read_chain, write_changes};
pub use change::{Proposal, Signed};
pub use config::{CollateralService, MemberConfig};
pub use create::{NewMember, create_member, create_network, join};
pub use evidence::read_evidence;
pub use follower::FollowerFolder;
pub use guard::GuardConfig;
pub use member::MemberFolder;
pub use write::{replace, write_new};

pub const GENESIS_FILE: &str = "genesis.toml";
pub const CARD_FILE: &str = "card.toml";
pub const CONFIG_FILE: &str = "config.toml";
pub const KEY_FILE: &str = "key.toml";
pub const COLLATERAL_FOLDER: &str = "collateral";
pub const DATA_FOLDER: &str = "data";

/// Where `init` puts a member of the network in `network`.
pub fn member_path(network: &Path, member: usize) -> PathBuf {
    network.join(format!("node-{member}"))
}
