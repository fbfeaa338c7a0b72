//! The latest era that a node knows of. It is stored before anything acts on it.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result};
use rorqual_types::Chain;
use tokio::sync::watch;

use crate::api::changes::Changes;
use crate::files::write_changes;
use crate::lock;
use crate::remote::Remote;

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

/// The latest era that a node can prove.
pub async fn fetch_changes(node: &Remote, known: &Chain) -> Result<Chain> {
    let mut chain = known.clone();
    loop {
        let page = node.get(&format!("/v1/changes?from={}", chain.era())).await?;
        let page = serde_json::from_slice::<Changes>(&page).map_err(Into::into);
        let next = page.and_then(|page| page.extend(&chain));
        let next = next.with_context(|| format!("{node} does not follow this genesis"))?;
        if next.era() == chain.era() {
            return Ok(chain);
        }
        chain = next;
    }
}
