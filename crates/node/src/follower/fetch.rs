//! Reads certified commits from the followed nodes, and passes them to the follower's writer.

use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use rorqual_api::certified::{Certified, Fault, Reader};
use tokio::sync::mpsc;

use crate::health::FollowerHealth;
use crate::latest_era::LatestEra;

/// Runs until the store has closed, an era cannot be stored, or no node will ever give the next commit. The reader
/// retries, and moves between nodes.
pub(super) async fn fetch(
    mut reader: Reader,
    latest_era: Arc<LatestEra>,
    health: Arc<FollowerHealth>,
    checked: mpsc::Sender<Certified>,
) -> Result<()> {
    let mut latest = None;
    loop {
        let report = |fault: &Fault| {
            tracing::warn!("{fault}");
            latest = Some(fault.to_string());
        };
        let certified = match reader.step(report).await {
            // Any client can send an envelope, so that must not end a follower. Its nodes may yet be upgraded.
            Err(_) if reader.awaits_vouchers() => None,
            stepped => stepped.map_err(|fault| anyhow!(fault.clone()).context(fault.advice()))?,
        };
        health.set_cut_off(latest.clone().filter(|_| reader.is_cut_off()));
        if reader.chain().era() > latest_era.current().era() {
            latest_era.advance(reader.chain().clone()).await?;
            tracing::info!("era {} begins at commit {}", reader.chain().era(), reader.chain().first_commit());
        }
        if let Some(certified) = certified {
            checked.send(certified).await.ok().context("the store has closed")?;
        }
    }
}
