//! `changes.json`: what leads from a folder's genesis to the latest era.

use std::path::Path;

use anyhow::{Result, ensure};
use rorqual_api::changes::{CHANGES_FILE, Changes, read_latest};
use rorqual_types::Chain;

use super::{GENESIS_FILE, replace};

pub fn read_chain(folder: &Path) -> Result<Chain> {
    let genesis = folder.join(GENESIS_FILE);
    ensure!(
        genesis.try_exists().unwrap_or(true),
        "{} does not exist; give the member its genesis with `rorqual join`",
        genesis.display()
    );
    read_latest(&genesis)
}

pub fn write_changes(folder: &Path, chain: &Chain) -> Result<()> {
    replace(&folder.join(CHANGES_FILE), &(serde_json::to_string_pretty(&Changes::all(chain))? + "\n"))
}
