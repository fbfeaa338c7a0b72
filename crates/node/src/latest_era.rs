//! The latest era that a node knows of. It is stored before anything acts on it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use rorqual_types::Chain;
use tokio::sync::{Mutex, watch};

use crate::files::write_changes;
use crate::util::threads::blocking;

/// Tracks the latest era, which never goes back. Both the protocol and a peer's greeting can advance it.
pub(crate) struct LatestEra {
    /// This lock is held while an era is being stored, so that eras reach the disk in order.
    folder: Arc<Mutex<PathBuf>>,
    /// Holds only what is on disk already.
    latest: watch::Sender<Arc<Chain>>,
}

impl LatestEra {
    pub fn new(folder: &Path, chain: Chain) -> Self {
        Self { folder: Arc::new(Mutex::new(folder.into())), latest: watch::Sender::new(chain.into()) }
    }

    pub fn current(&self) -> Arc<Chain> {
        Arc::clone(&self.latest.borrow())
    }

    /// Stores `chain` and then makes it the latest. It ignores a chain that does not go on from the current one.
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

    /// Waits until a later era than `chain`'s is known.
    pub async fn await_later_than(&self, chain: &Chain) {
        // The sender is this very struct, so it cannot be gone.
        let _ = self.latest.subscribe().wait_for(|latest| latest.era() > chain.era()).await;
    }
}
