//! Runs work that a hung disk can block, away from the tasks that must still answer.

use std::thread;

use anyhow::{Context, Result};
use tokio::sync::oneshot;

/// The work goes on if the caller stops waiting.
pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await.context("the node is stopping")?
}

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
