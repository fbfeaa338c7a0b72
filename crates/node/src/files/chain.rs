//! `changes.json`: what leads from a folder's genesis to the latest era.

use std::path::Path;

use anyhow::{Result, ensure};
use rorqual_api::changes::{CHANGES_FILE, Changes, read_latest};
use rorqual_types::Chain;

use super::{GENESIS_FILE, write_own_file};

/// Returns the latest era that the folder's genesis and changes lead to.
pub fn read_chain(folder: &Path) -> Result<Chain> {
    let genesis = folder.join(GENESIS_FILE);
    ensure!(
        genesis.try_exists().unwrap_or(true),
        "{} does not exist. If this key has run before, copy that file here from a backup or from any member, with \
         any {CHANGES_FILE}, and start the member: it fetches the log. Only for a key that has never run, use `rorqual \
         join`",
        genesis.display()
    );
    read_latest(&genesis)
}

pub fn write_changes(folder: &Path, chain: &Chain) -> Result<()> {
    write_own_file(folder, CHANGES_FILE, &(serde_json::to_string_pretty(&Changes::all(chain))? + "\n"))
}
