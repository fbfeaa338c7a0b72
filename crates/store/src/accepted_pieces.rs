//! Finds payload bytes that are in the journal already, by their address in memory.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;

use crate::format::{Extent, checksum};

const PIECE_OVERHEAD_BYTES: usize = 64;

/// Remembers the pieces of recently accepted batches, so that a vertex can refer to their bytes and not write them
/// again.
pub(crate) struct AcceptedPieces {
    /// This is keyed by the address in memory of each piece's first byte.
    pieces: BTreeMap<usize, Piece>,
    /// Holds each key of `pieces` once, in the order in which they are dropped.
    oldest_first: VecDeque<usize>,
    /// Sums the pieces' sizes with their overhead. It is at most `max_bytes` between calls.
    bytes: usize,
    max_bytes: usize,
}

struct Piece {
    /// While this is held, the address can mean no other bytes.
    bytes: Bytes,
    batch: u64,
    /// Says where the journal holds these bytes.
    extent: Extent,
}

pub(crate) struct Found {
    /// Says where the journal holds the bytes that were looked for.
    pub extent: Extent,
    /// Says where it holds the accepted piece that they are part of.
    pub whole: Extent,
}

impl AcceptedPieces {
    pub fn new(max_bytes: usize) -> Self {
        Self { pieces: BTreeMap::new(), oldest_first: VecDeque::new(), bytes: 0, max_bytes }
    }

    /// Remembers a batch's pieces, each with its extent, and forgets the oldest to make room.
    pub fn add(&mut self, batch: u64, pieces: &[Bytes], extents: &[Extent]) {
        debug_assert_eq!(pieces.len(), extents.len());
        for (bytes, &extent) in pieces.iter().zip(extents) {
            let address = bytes.as_ptr().addr();
            self.bytes += bytes.len() + PIECE_OVERHEAD_BYTES;
            match self.pieces.insert(address, Piece { bytes: bytes.clone(), batch, extent }) {
                Some(replaced) => self.bytes -= replaced.bytes.len() + PIECE_OVERHEAD_BYTES,
                None => self.oldest_first.push_back(address),
            }
        }
        while self.bytes > self.max_bytes
            && let Some(oldest) = self.oldest_first.pop_front().and_then(|address| self.pieces.remove(&address))
        {
            self.bytes -= oldest.bytes.len() + PIECE_OVERHEAD_BYTES;
        }
        debug_assert_eq!(self.pieces.len(), self.oldest_first.len());
        debug_assert!(self.bytes <= self.max_bytes);
    }

    /// Returns where the journal holds `bytes`, if they lie in memory within a remembered piece.
    pub fn find(&self, bytes: &[u8]) -> Option<Found> {
        let address = bytes.as_ptr().addr();
        let (start, piece) = self.pieces.range(..=address).next_back()?;
        let skipped = address - start;
        let whole = piece.extent;
        (skipped + bytes.len() <= piece.bytes.len()).then(|| {
            let crc = if bytes.len() == piece.bytes.len() { whole.crc } else { checksum([bytes]) };
            Found { extent: Extent { at: whole.at.plus(skipped as u32), bytes: bytes.len() as u32, crc }, whole }
        })
    }

    /// Forgets all but the live batches. The segments of the others may be deleted, so nothing new may refer to them.
    pub fn keep_batches(&mut self, is_live: impl Fn(u64) -> bool) {
        self.pieces.retain(|_, piece| is_live(piece.batch));
        self.oldest_first.retain(|address| self.pieces.contains_key(address));
        self.bytes = self.pieces.values().map(|piece| piece.bytes.len() + PIECE_OVERHEAD_BYTES).sum();
    }
}
