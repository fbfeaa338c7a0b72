//! Waits for a signal to stop.

use std::io;

use tokio::signal::unix::{SignalKind, signal};

/// Takes over Ctrl-C and SIGTERM at once, and returns a future that ends when either comes.
pub fn stop_requested() -> io::Result<impl Future<Output = ()>> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}
