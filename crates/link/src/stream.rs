//! The stream holds the transactions that this member sends ahead of the vertices that will carry them.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;
use rorqual_types::Payload;
use rorqual_types::codec::Blob;
use rorqual_types::limits::MAX_PAYLOAD_BYTES;

/// Both ends keep this much of a stream that no vertex has named: one vertex that is being signed, and the next.
pub(crate) const MAX_UNNAMED_BYTES: u64 = 2 * MAX_PAYLOAD_BYTES as u64;

/// Offsets count bytes from the stream's start.
#[derive(Default)]
pub(crate) struct Stream {
    /// These are the chunks that a vertex may still name, each after its offset. They span at most
    /// [`MAX_UNNAMED_BYTES`].
    unnamed: VecDeque<(u64, Bytes)>,
    /// These are the bytes from `released` to `end`.
    unreleased: VecDeque<Bytes>,
    /// All before this offset has been given to the links. It never passes `end`.
    released: u64,
    end: u64,
}

impl Stream {
    /// Returns the offset before which all has been given to the links.
    pub fn released(&self) -> u64 {
        self.released
    }

    pub fn unreleased_bytes(&self) -> usize {
        (self.end - self.released) as usize
    }

    pub fn push(&mut self, payload: &Payload) {
        for chunk in payload.blob().chunks() {
            self.unnamed.push_back((self.end, chunk.clone()));
            self.unreleased.push_back(chunk.clone());
            self.end += chunk.len() as u64;
        }
        while self.unnamed.pop_front_if(|(offset, _)| self.end - *offset > MAX_UNNAMED_BYTES).is_some() {}
    }

    /// Takes up to `most_bytes`, and returns them after their offset.
    pub fn release(&mut self, most_bytes: usize) -> (u64, Blob) {
        let offset = self.released;
        let bytes = take_front(&mut self.unreleased, most_bytes);
        self.released += bytes.len() as u64;
        debug_assert!(self.released <= self.end);
        (offset, bytes)
    }

    /// Returns where a payload lies in the stream, if it does. Nothing up to its end can be named again.
    ///
    /// Chunks are compared by address. That is sound because those held here keep their memory from being reused.
    pub fn name(&mut self, payload: &Payload) -> Option<Range<u64>> {
        let chunks = payload.blob().chunks();
        let is_same = |(held, chunk): (&(u64, Bytes), &Bytes)| std::ptr::eq(&held.1[..], &chunk[..]);
        let mut starts = 0..=self.unnamed.len().checked_sub(chunks.len())?;
        let first = starts.find(|first| self.unnamed.range(first..).zip(chunks).all(is_same))?;
        let (from, _) = *self.unnamed.get(first)?;
        self.unnamed.drain(..first + chunks.len());
        Some(from..from + payload.byte_len() as u64)
    }
}

/// Takes whole chunks while they fit, since a receiver need not copy those. It cuts one only to fill over half.
pub(crate) fn take_front(chunks: &mut VecDeque<Bytes>, most_bytes: usize) -> Blob {
    let mut taken = Blob::default();
    let mut room_bytes = most_bytes;
    while let Some(chunk) = chunks.pop_front_if(|chunk| chunk.len() <= room_bytes) {
        room_bytes -= chunk.len();
        taken.push(chunk);
    }
    if let Some(chunk) = chunks.front_mut().filter(|_| room_bytes > most_bytes / 2) {
        taken.push(chunk.split_to(room_bytes));
    }
    taken
}
