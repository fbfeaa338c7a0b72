//! Runs work that can block, as on a hung disk, apart from the tasks that must still answer.

use std::thread;

use anyhow::{Context, Result};
use tokio::sync::oneshot;

/// Runs `work` on tokio's pool for blocking work. It goes on if the caller stops waiting.
pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await.context("the node is stopping")?
}

/// Runs `work` on a named thread of its own. The thread goes on if the receiver of its result is dropped.
pub(crate) fn spawn_thread<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<oneshot::Receiver<T>> {
    let (answer, answered) = oneshot::channel();
    thread::Builder::new()
        .name(name.into())
        .spawn(move || drop(answer.send(work())))
        .context("cannot start a thread")?;
    Ok(answered)
}
