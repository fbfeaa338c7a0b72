//! Turns the frames of one connection back into messages.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::{Buf, Bytes, TryGetError};
use rorqual_protocol::Message;
use rorqual_types::codec::{DecodeError, Framed};
use rorqual_types::limits::{MAX_FRAME_BYTES, MAX_PAYLOAD_BYTES};
use rorqual_types::{Payload, SignedVertex};

use crate::frame::{FRAGMENT, PIECE, PROBE, VERTEX};
use crate::stream::MAX_UNNAMED_BYTES;

/// A correct sender's pieces are large enough that its unnamed bytes fit in fewer.
const MAX_PIECES: usize = 32_768;
/// Smaller pieces are copied into one, so that a sender cannot make a payload costly to keep and to store.
const LEAST_SHARED_BYTES: usize = 16 << 10;

/// No correct member sends a malformed frame, so the link that it came on should be dropped.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("a malformed message: {0}")]
    Message(#[from] DecodeError),
    #[error("a malformed frame: {0}")]
    Frame(&'static str),
}

impl From<TryGetError> for Malformed {
    fn from(_: TryGetError) -> Self {
        Self::Frame("it is cut short")
    }
}

/// This is what one frame amounts to.
#[derive(Debug)]
#[expect(clippy::large_enum_variant, reason = "it is never stored")]
pub enum Received {
    Message(Message),
    /// The sender wants the receiver's clock at once, for [`crate::Uplink::on_echo`].
    Probe,
    /// The frame completed no message.
    Nothing,
}

/// This is the receiving end of one connection. It holds at most 12 MiB of the stream, and one unfinished message in
/// each of two lanes.
#[derive(Default)]
pub struct Inbound {
    /// These are the stream's bytes from `start` to `end`, with no gap, in at most `MAX_PIECES` pieces.
    pieces: VecDeque<Bytes>,
    start: u64,
    end: u64,
    /// The last vertex's range ended at this offset. No byte is named twice, or a small frame could cost the work of a
    /// large vertex again and again.
    named: u64,
    /// Each lane has the bytes so far of its unfinished message, at the index that is its number.
    unfinished: [Vec<u8>; 2],
}

impl Inbound {
    /// Takes the next frame, without its 4 bytes of length.
    pub fn receive(&mut self, mut frame: Bytes) -> Result<Received, Malformed> {
        let Some(&kind @ (PROBE | PIECE | VERTEX | FRAGMENT)) = frame.first() else {
            return Ok(Received::Message(Message::decode(frame)?));
        };
        frame.advance(1);
        let message = match kind {
            PIECE => self.on_piece(frame).map(|()| None)?,
            VERTEX => self.on_vertex(frame)?,
            FRAGMENT => self.on_fragment(frame)?,
            _ => return Ok(Received::Probe),
        };
        Ok(message.map_or(Received::Nothing, Received::Message))
    }

    fn on_piece(&mut self, mut frame: Bytes) -> Result<(), Malformed> {
        let offset = frame.try_get_u64()?;
        let end = offset.checked_add(frame.len() as u64).filter(|_| frame.len() <= MAX_PAYLOAD_BYTES);
        let end = end.ok_or(Malformed::Frame("its piece is too large"))?;
        // A sender leaves out what a slow link could not take.
        if offset != self.end {
            self.pieces.clear();
            self.start = offset;
        }
        self.end = end;
        self.pieces.push_back(frame);
        self.forget_before(end.saturating_sub(MAX_UNNAMED_BYTES));
        if self.pieces.len() > MAX_PIECES {
            self.start += self.pieces.pop_front().map_or(0, |piece| piece.len() as u64);
        }
        Ok(())
    }

    /// Drops whole pieces only, so that `start` stays the offset of a piece's first byte.
    fn forget_before(&mut self, offset: u64) {
        while let Some(piece) = self.pieces.pop_front_if(|piece| self.start + piece.len() as u64 <= offset) {
            self.start += piece.len() as u64;
        }
    }

    /// Returns a range, which must be here. A part of a piece is copied, or it would keep the whole piece in memory.
    fn read(&self, from: u64, until: u64) -> Vec<Bytes> {
        let mut parts = Vec::new();
        let mut offset = self.start;
        for piece in &self.pieces {
            if offset >= until {
                break;
            }
            let length = piece.len() as u64;
            let part = &piece[from.saturating_sub(offset).min(length) as usize..(until - offset).min(length) as usize];
            parts.push(if part.len() == piece.len() { piece.clone() } else { Bytes::copy_from_slice(part) });
            offset += length;
        }
        parts
    }

    /// Gives a vertex the payload that it names. A vertex whose bytes are not here is lost, as any message may be.
    fn on_vertex(&mut self, mut frame: Bytes) -> Result<Option<Message>, Malformed> {
        let from = frame.try_get_u64()?;
        let until = frame.try_get_u64()?;
        let mut vertex = SignedVertex::decode(frame)?;
        if from >= until || !vertex.payload.is_empty() {
            return Err(Malformed::Frame("its vertex names no range, or has a payload too"));
        }
        if from < self.start.max(self.named) || until > self.end {
            return Ok(None);
        }
        self.forget_before(from);
        vertex.payload = join(self.read(from, until)).map_err(DecodeError::from)?;
        self.forget_before(until);
        self.named = until;
        Ok(Some(Message::Vertex(Arc::new(vertex))))
    }

    /// Returns the message that this fragment completes, if it completes one.
    fn on_fragment(&mut self, mut frame: Bytes) -> Result<Option<Message>, Malformed> {
        let lane = usize::from(frame.try_get_u8()?);
        let message_bytes = frame.try_get_u32()? as usize;
        let unfinished = self.unfinished.get_mut(lane).ok_or(Malformed::Frame("it names no lane"))?;
        if message_bytes > MAX_FRAME_BYTES || unfinished.len() + frame.len() > message_bytes {
            return Err(Malformed::Frame("its message is too long"));
        }
        if unfinished.is_empty() && frame.len() == message_bytes {
            return Ok(Some(Message::decode(frame)?));
        }
        unfinished.reserve_exact(message_bytes - unfinished.len());
        unfinished.extend_from_slice(&frame);
        if unfinished.len() < message_bytes {
            return Ok(None);
        }
        // A payload must keep no more memory than its size, or it would slip past the protocol's quotas.
        let whole = std::mem::take(unfinished).into_boxed_slice();
        Ok(Some(Message::decode(whole.into())?))
    }
}

/// Makes one payload of the pieces. It shares their memory only if they are large and hold whole transactions.
fn join(pieces: Vec<Bytes>) -> Result<Payload, rorqual_types::PayloadError> {
    let mut payload = Payload::default();
    let bytes: usize = pieces.iter().map(Bytes::len).sum();
    let is_shared = pieces.len() * LEAST_SHARED_BYTES <= bytes
        && pieces.iter().all(|piece| Payload::parse(piece.clone()).map(|part| payload.append(&part)).is_ok());
    if is_shared { Ok(payload) } else { Payload::parse(pieces.concat().into()) }
}
