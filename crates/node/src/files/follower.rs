//! A follower's folder: its copy of the genesis, the changes, its store, and any settings.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use rorqual_api::changes::read_changes;
use rorqual_api::files::document::Section;
use rorqual_api::files::genesis;
use rorqual_types::Chain;

use super::config::read_retention;
use super::{ApiConfig, CONFIG_FILE, GENESIS_FILE, KEY_FILE, Retention, read_chain, replace};

pub struct FollowerFolder {
    pub(crate) path: PathBuf,
    pub(crate) chain: Chain,
    pub(crate) api: ApiConfig,
    pub(crate) retention: Retention,
}

impl FollowerFolder {
    /// Reads the folder, and creates what is missing.
    pub fn open(path: &Path, root: &Chain) -> Result<Self> {
        ensure!(!path.join(KEY_FILE).exists(), "{} is a member's folder; give a follower its own", path.display());
        fs::create_dir_all(path).with_context(|| format!("cannot create {}", path.display()))?;
        if !path.join(GENESIS_FILE).exists() {
            // A read-only folder does without the copy, since the store too knows its genesis.
            let _ = replace(&path.join(GENESIS_FILE), &genesis::render(root.genesis()));
        }
        let chain =
            if path.join(GENESIS_FILE).exists() { read_chain(path)? } else { read_changes(root.clone(), path)? };
        ensure!(
            chain.root() == root.root(),
            "{} follows the genesis {}, and this genesis is {}; choose another folder",
            path.display(),
            chain.root(),
            root.root()
        );
        let config = path.join(CONFIG_FILE);
        let mut api = ApiConfig::default();
        let mut retention = Retention::default();
        if config.symlink_metadata().is_ok() {
            let mut file = Section::open(&config, &["api", "retention"])?;
            api = ApiConfig::read(&mut file)?;
            retention = read_retention(&mut file)?;
        }
        Ok(Self { path: path.into(), chain, api, retention })
    }
}
