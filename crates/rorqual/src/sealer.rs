//! Seals transactions to a key that the genesis vouches for.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use rorqual_api::proof::SealingKeyProof;
use rorqual_node::files::read_latest;
use rorqual_types::Digest;
use rorqual_types::envelope::{MAX_PLAINTEXT_BYTES, SealingKey};

use crate::http::{Node, Refused};

/// A new network has its key within a few message delays.
const PATIENCE: Duration = Duration::from_secs(10);
const RETRY_AFTER: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
pub struct Sealer {
    key: SealingKey,
    genesis: Digest,
}

impl Sealer {
    /// The member can hide no change of members that is stored beside the genesis.
    pub async fn fetch(node: &Node, genesis: &Path) -> Result<Self> {
        let (chain, began) = (read_latest(genesis)?, Instant::now());
        let answer = loop {
            match node.get("/v1/sealing-key").await {
                Err(error) if Refused::may_pass(&error) && began.elapsed() < PATIENCE => {
                    tokio::time::sleep(RETRY_AFTER).await
                }
                answer => break answer?,
            }
        };
        let key =
            serde_json::from_slice::<SealingKeyProof>(&answer).map_err(Into::into).and_then(|it| it.verify(&chain));
        let key = key.with_context(|| format!("{node}'s sealing key is not that of {}", genesis.display()))?;
        Ok(Self { key, genesis: chain.root() })
    }

    pub fn seal(&self, plaintext: &[u8]) -> Result<Vec<u8>> {
        let mut randomness = [0; 32];
        getrandom::fill(&mut randomness).map_err(|error| anyhow!("the system gives no randomness: {error}"))?;
        self.key.seal(&self.genesis, plaintext, &randomness).with_context(|| {
            format!("a sealed transaction has 1 to {MAX_PLAINTEXT_BYTES} bytes, and this has {}", plaintext.len())
        })
    }
}
