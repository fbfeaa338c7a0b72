//! `changes.json`: what leads from a folder's genesis to the latest era.

use std::path::Path;
use std::{fs, io};

use anyhow::{Context, Result, ensure};
use rorqual_api::changes::Changes;
use rorqual_api::files::genesis::read_root;
use rorqual_types::Chain;

use super::{CHANGES_FILE, GENESIS_FILE, replace};

pub fn read_chain(folder: &Path) -> Result<Chain> {
    let genesis = folder.join(GENESIS_FILE);
    ensure!(
        genesis.try_exists().unwrap_or(true),
        "{} does not exist; give the member its genesis with `rorqual join`",
        genesis.display()
    );
    read_latest(&genesis)
}

/// A genesis, and any changes beside it. Every change is checked again, so that file needs no trust.
pub fn read_latest(genesis: &Path) -> Result<Chain> {
    let (first, path) = (read_root(genesis)?, genesis.with_file_name(CHANGES_FILE));
    let bytes = match fs::read(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(first),
        read => read.with_context(|| format!("cannot read {}", path.display()))?,
    };
    let chain = serde_json::from_slice::<Changes>(&bytes).map_err(Into::into).and_then(|it| it.extend(&first));
    chain.with_context(|| format!("{} is wrong; copy another member's over it", path.display()))
}

pub fn write_changes(folder: &Path, chain: &Chain) -> Result<()> {
    replace(&folder.join(CHANGES_FILE), &(serde_json::to_string_pretty(&Changes::all(chain))? + "\n"))
}
