//! A link carries frames. Each is its length as 4 big-endian bytes, and then a whole message or one of the kinds here.
//! The first byte tells which, since no message starts with one so high.

use bytes::Bytes;
use rorqual_protocol::Message;
use rorqual_types::SignedVertex;
use rorqual_types::codec::{self, Blob, Framed};

/// A probe asks the receiver for its clock. Nothing follows this byte.
pub(crate) const PROBE: u8 = 0xf0;
/// A piece has an offset in the sender's stream of transactions, and the bytes from there on.
pub(crate) const PIECE: u8 = 0xf1;
/// A vertex frame has two offsets in the stream, and a vertex whose payload lies between them.
pub(crate) const VERTEX: u8 = 0xf2;
/// A fragment has a lane, the length of a message, and that message's next bytes.
pub(crate) const FRAGMENT: u8 = 0xf3;

/// Large messages travel in fragments. Each lane has at most one message under way on a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lane {
    /// This lane takes the member's transactions to its peers outside the stream.
    Direct = 0,
    /// This lane makes up for a peer's losses.
    Repair = 1,
}

impl Lane {
    /// Each lane is at the index that is its number.
    pub const ALL: [Self; 2] = [Self::Direct, Self::Repair];
}

/// A frame holds the bytes to write, its length included, in chunks that links share.
#[derive(Clone, Debug)]
pub struct Frame {
    /// The head starts with the 4 bytes of the length.
    head: Bytes,
    tail: Blob,
    /// This is the length of `head` and `tail` together.
    bytes: usize,
}

impl Frame {
    fn new(fields: &[&[u8]], tail: Blob) -> Self {
        let head_bytes: usize = fields.iter().map(|field| field.len()).sum();
        let length = head_bytes + tail.len();
        let mut head = Vec::with_capacity(4 + head_bytes);
        head.extend_from_slice(&(length as u32).to_be_bytes());
        fields.iter().for_each(|field| head.extend_from_slice(field));
        Self { head: head.into(), tail, bytes: 4 + length }
    }

    pub(crate) fn message(message: &Message) -> Self {
        Self::new(&[&codec::to_vec(message)], message.blob().cloned().unwrap_or_default())
    }

    pub(crate) fn probe() -> Self {
        Self { head: Bytes::from_static(&[0, 0, 0, 1, PROBE]), tail: Blob::default(), bytes: 5 }
    }

    pub(crate) fn piece(offset: u64, bytes: Blob) -> Self {
        Self::new(&[&[PIECE], &offset.to_be_bytes()], bytes)
    }

    pub(crate) fn vertex(from: u64, until: u64, vertex: &SignedVertex) -> Self {
        Self::new(&[&[VERTEX], &from.to_be_bytes(), &until.to_be_bytes(), &codec::to_vec(vertex)], Blob::default())
    }

    pub(crate) fn fragment(lane: Lane, message_bytes: usize, bytes: Blob) -> Self {
        Self::new(&[&[FRAGMENT, lane as u8], &(message_bytes as u32).to_be_bytes()], bytes)
    }

    /// Returns whether the frame is part of the stream, and so can be left out with no harm to the frames after it.
    pub(crate) fn is_of_stream(&self) -> bool {
        matches!(self.head.get(4), Some(&(PIECE | VERTEX)))
    }

    pub fn byte_len(&self) -> usize {
        self.bytes
    }

    /// Returns the memory that the frame takes in a queue, with the list of its chunks.
    pub(crate) fn memory_bytes(&self) -> usize {
        self.bytes + size_of::<Self>() + size_of_val(self.tail.chunks())
    }

    /// Returns the bytes to write, in order.
    pub fn chunks(&self) -> impl Iterator<Item = &Bytes> {
        [&self.head].into_iter().chain(self.tail.chunks())
    }
}
