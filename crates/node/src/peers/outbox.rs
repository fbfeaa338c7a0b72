//! What waits to be written to one link.

use std::convert::Infallible;
use std::io;
use std::sync::Mutex;

use bytes::Buf;
use rorqual_protocol::Message;
use rorqual_types::sync::lock;
use rorqual_types::{MemberId, MemberSet};
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::sync::Notify;

use crate::chunks::Chunks;

/// More is dropped: the protocol repairs any loss. All links share the bytes of a vertex.
const MAX_QUEUED_BYTES: usize = 32 << 20;

#[derive(Default)]
pub(crate) struct Outbox {
    /// `None` while there is no link.
    queued: Mutex<Option<Chunks>>,
    filled: Notify,
}

impl Outbox {
    pub fn open(&self) {
        *lock(&self.queued) = Some(Chunks::default());
    }

    /// Returns whether it was open.
    pub fn close(&self) -> bool {
        lock(&self.queued).take().is_some()
    }

    pub fn push(&self, frame: &Chunks) {
        if let Some(queued) = lock(&self.queued).as_mut().filter(|queued| queued.memory_bytes() < MAX_QUEUED_BYTES) {
            queued.append(frame);
        }
        self.filled.notify_one();
    }

    pub fn is_congested(&self) -> bool {
        lock(&self.queued).as_ref().is_none_or(|queued| queued.memory_bytes() > MAX_QUEUED_BYTES / 2)
    }

    pub async fn drain_into(&self, stream: &mut (impl AsyncWrite + Unpin)) -> io::Result<Infallible> {
        loop {
            let mut chunks = lock(&self.queued).as_mut().map(std::mem::take).unwrap_or_default();
            if chunks.has_remaining() {
                stream.write_all_buf(&mut chunks).await?;
                stream.flush().await?;
            } else {
                self.filled.notified().await;
            }
        }
    }
}

pub(crate) struct Outboxes(Vec<Outbox>);

impl Outboxes {
    pub fn new(members: usize) -> Self {
        Self((0..members).map(|_| Outbox::default()).collect())
    }

    pub fn of(&self, peer: MemberId) -> &Outbox {
        &self.0[peer.index()]
    }

    pub fn send(&self, to: MemberSet, message: &Message) {
        let frame = Chunks::frame(message);
        to.iter().for_each(|peer| self.of(peer).push(&frame));
    }
}
