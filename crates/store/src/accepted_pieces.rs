//! Finds payload bytes that are in the journal already, by their address in memory.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;

use crate::format::{Extent, checksum};

const PIECE_OVERHEAD_BYTES: usize = 64;

/// The pieces of recently accepted batches.
pub(crate) struct AcceptedPieces {
    /// By the address of their first byte.
    pieces: BTreeMap<usize, Piece>,
    oldest_first: VecDeque<usize>,
    bytes: usize,
    max_bytes: usize,
}

struct Piece {
    /// While this is held, the address can mean no other bytes.
    bytes: Bytes,
    batch: u64,
    extent: Extent,
}

pub(crate) struct Found {
    pub extent: Extent,
    /// The accepted piece that it is part of.
    pub whole: Extent,
}

impl AcceptedPieces {
    pub fn new(max_bytes: usize) -> Self {
        Self { pieces: BTreeMap::new(), oldest_first: VecDeque::new(), bytes: 0, max_bytes }
    }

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

    pub fn find(&self, bytes: &[u8]) -> Option<Found> {
        let address = bytes.as_ptr().addr();
        let (start, piece) = self.pieces.range(..=address).next_back()?;
        let (skipped, whole) = (address - start, piece.extent);
        (skipped + bytes.len() <= piece.bytes.len()).then(|| {
            let crc = if bytes.len() == piece.bytes.len() { whole.crc } else { checksum([bytes]) };
            Found { extent: Extent { at: whole.at.plus(skipped as u32), bytes: bytes.len() as u32, crc }, whole }
        })
    }

    /// The segments of other batches may be deleted, so nothing new may refer to them.
    pub fn keep_batches(&mut self, is_live: impl Fn(u64) -> bool) {
        self.pieces.retain(|_, piece| is_live(piece.batch));
        self.oldest_first.retain(|address| self.pieces.contains_key(address));
        self.bytes = self.pieces.values().map(|piece| piece.bytes.len() + PIECE_OVERHEAD_BYTES).sum();
    }
}
