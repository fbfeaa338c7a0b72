//! The latest era that a node knows of. It is stored before anything acts on it.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use anyhow::Result;
use rorqual_types::Chain;
use rorqual_types::sync::lock;
use tokio::sync::watch;

use crate::files::write_changes;

pub(crate) struct Lineage {
    folder: Mutex<PathBuf>,
    latest: watch::Sender<Arc<Chain>>,
}

impl Lineage {
    pub fn new(folder: &Path, chain: Chain) -> Self {
        Self { folder: Mutex::new(folder.into()), latest: watch::Sender::new(chain.into()) }
    }

    pub fn current(&self) -> Arc<Chain> {
        Arc::clone(&self.latest.borrow())
    }

    /// Passes over a chain that does not go on from the current one. It blocks for a write, once in each era.
    pub fn learn(&self, chain: Chain) -> Result<()> {
        let folder = lock(&self.folder);
        let known = self.current().hash();
        if chain.eras().skip(1).any(|era| era.hash() == known) {
            write_changes(&folder, &chain)?;
            self.latest.send_replace(chain.into());
        }
        Ok(())
    }

    /// Waits for a later era than this.
    pub async fn passes(&self, chain: &Chain) {
        // The sender is this very struct, so it cannot be gone.
        let _ = self.latest.subscribe().wait_for(|latest| latest.era() > chain.era()).await;
    }
}
