//! The latest era that a node knows of. It is stored before anything acts on it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use rorqual_types::Chain;
use tokio::sync::{Mutex, watch};

use crate::files::write_changes;
use crate::util::threads::blocking;

pub(crate) struct LatestEra {
    /// It is locked while an era is being stored.
    folder: Arc<Mutex<PathBuf>>,
    latest: watch::Sender<Arc<Chain>>,
}

impl LatestEra {
    pub fn new(folder: &Path, chain: Chain) -> Self {
        Self { folder: Arc::new(Mutex::new(folder.into())), latest: watch::Sender::new(chain.into()) }
    }

    pub fn current(&self) -> Arc<Chain> {
        Arc::clone(&self.latest.borrow())
    }

    /// Passes over a chain that does not go on from the current one.
    pub async fn advance(&self, chain: Chain) -> Result<()> {
        let folder = Arc::clone(&self.folder).lock_owned().await;
        let latest = self.latest.clone();
        blocking(move || {
            let known = latest.borrow().hash();
            if chain.eras().skip(1).any(|era| era.hash() == known) {
                write_changes(&folder, &chain)?;
                latest.send_replace(chain.into());
            }
            Ok(())
        })
        .await
    }

    /// Waits for a later era than this.
    pub async fn await_later_than(&self, chain: &Chain) {
        // The sender is this very struct, so it cannot be gone.
        let _ = self.latest.subscribe().wait_for(|latest| latest.era() > chain.era()).await;
    }
}
