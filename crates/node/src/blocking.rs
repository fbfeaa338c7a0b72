//! Runs work that a hung disk can block, away from the tasks that must still answer.

use anyhow::{Context, Result};

/// The work goes on if the caller stops waiting.
pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await.context("the node is stopping")?
}
