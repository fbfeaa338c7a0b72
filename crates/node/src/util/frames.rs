//! Reads and writes frames: bodies that each follow their length.

use std::collections::VecDeque;
use std::io::{self, IoSlice};

use bytes::{Buf, BufMut, Bytes, BytesMut};
use rorqual_link::Frame;
use rorqual_types::codec::Framed;
use rorqual_types::limits::MAX_FRAME_BYTES;
use tokio::io::{AsyncRead, AsyncReadExt};

/// Holds frames on their way to a socket, as shared pieces that one vectored write takes.
#[derive(Clone, Default)]
pub(crate) struct Chunks {
    pieces: VecDeque<Bytes>,
    /// This is the sum of the lengths of `pieces`.
    bytes: usize,
}

impl Chunks {
    /// Encodes `value` after its length, which takes 4 big-endian bytes.
    pub fn frame(value: &impl Framed) -> Self {
        let body = value.encode();
        let prefix = Bytes::copy_from_slice(&(body.len() as u32).to_be_bytes());
        Self { pieces: [prefix].into_iter().chain(body.chunks().iter().cloned()).collect(), bytes: 4 + body.len() }
    }

    pub fn of_frames(frames: &[Frame]) -> Self {
        let bytes = frames.iter().map(Frame::byte_len).sum();
        Self { pieces: frames.iter().flat_map(Frame::chunks).cloned().collect(), bytes }
    }

    pub fn append(&mut self, other: &Self) {
        self.pieces.extend(other.pieces.iter().cloned());
        self.bytes += other.bytes;
    }

    /// Returns its length, plus the memory that it takes to list the pieces.
    pub fn memory_bytes(&self) -> usize {
        self.bytes + self.pieces.len() * 2 * size_of::<Bytes>()
    }
}

impl Buf for Chunks {
    fn remaining(&self) -> usize {
        self.bytes
    }

    fn chunk(&self) -> &[u8] {
        self.pieces.front().map_or(&[], |piece| piece)
    }

    fn chunks_vectored<'a>(&'a self, slices: &mut [IoSlice<'a>]) -> usize {
        slices.iter_mut().zip(&self.pieces).map(|(slice, piece)| *slice = IoSlice::new(piece)).count()
    }

    fn advance(&mut self, mut bytes: usize) {
        self.bytes -= bytes;
        while let Some(piece) = self.pieces.pop_front_if(|piece| piece.len() <= bytes) {
            bytes -= piece.len();
        }
        if let Some(piece) = self.pieces.front_mut() {
            piece.advance(bytes);
        }
        debug_assert!(self.bytes == 0 || !self.pieces.is_empty(), "bytes are counted that no piece holds");
    }
}

/// Reads a frame's length, and fails if that is over the limit.
pub(crate) async fn read_length(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<usize> {
    match stream.read_u32().await? as usize {
        length @ ..=MAX_FRAME_BYTES => Ok(length),
        length => Err(io::Error::new(
            io::ErrorKind::InvalidData,
            format!("a message of {length} bytes; the limit is {MAX_FRAME_BYTES}"),
        )),
    }
}

/// Reads a frame's body into a buffer of its own, so that a payload keeps nothing else in memory.
pub(crate) async fn read_body(stream: &mut (impl AsyncRead + Unpin), length: usize) -> io::Result<Bytes> {
    let mut body = BytesMut::with_capacity(length).limit(length);
    while body.has_remaining_mut() {
        if stream.read_buf(&mut body).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    Ok(body.into_inner().freeze())
}
