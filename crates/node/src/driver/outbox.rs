//! What waits to be written to the enclave.

use std::convert::Infallible;
use std::io;

use bytes::Buf;
use parking_lot::Mutex;
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::sync::Notify;

use crate::util::frames::Chunks;

/// Further requests are dropped, and the protocol makes them again on the next connection.
const MAX_QUEUED_BYTES: usize = 32 << 20;

#[derive(Default)]
pub(crate) struct Outbox {
    /// It is `None` while there is no link, and requests are then dropped.
    queued: Mutex<Option<Chunks>>,
    filled: Notify,
}

impl Outbox {
    pub fn open(&self) {
        *self.queued.lock() = Some(Chunks::default());
    }

    /// Drops what is queued, and returns whether the outbox was open.
    pub fn close(&self) -> bool {
        self.queued.lock().take().is_some()
    }

    pub fn push(&self, frame: &Chunks) {
        if let Some(queued) = self.queued.lock().as_mut().filter(|queued| queued.memory_bytes() < MAX_QUEUED_BYTES) {
            queued.append(frame);
        }
        self.filled.notify_one();
    }

    /// Writes requests to the stream as they come, until a write fails.
    pub async fn drain_into(&self, stream: &mut (impl AsyncWrite + Unpin)) -> io::Result<Infallible> {
        loop {
            let mut chunks = self.queued.lock().as_mut().map(std::mem::take).unwrap_or_default();
            if chunks.has_remaining() {
                stream.write_all_buf(&mut chunks).await?;
                stream.flush().await?;
            } else {
                self.filled.notified().await;
            }
        }
    }
}
