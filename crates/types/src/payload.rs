use alloc::vec::Vec;
use core::iter;

use bytes::Bytes;

use crate::PayloadError;
use crate::codec::Blob;
use crate::ids::{TransactionId, transaction_ids};
use crate::limits::MAX_TRANSACTION_BYTES;
use crate::marker::{is_change, is_envelope};

/// Holds transactions, each after its length as 4 big-endian bytes.
///
/// Clients send this form, and vertices and the store keep it, so it is never re-encoded.
#[derive(Clone, Debug, Default)]
pub struct Payload {
    /// Holds only whole transactions of a valid length. None spans two of the blob's pieces.
    blob: Blob,
    /// Always equals the number of transactions in `blob`.
    count: usize,
    /// This is noted while the lengths are read anyway. A part inherits it from the whole, so it can name a marker that
    /// the part lacks, but never misses one.
    markers: Markers,
}

/// Says which markers the transactions of a payload may start with.
#[derive(Clone, Copy, Debug, Default)]
struct Markers {
    envelope: bool,
    change: bool,
}

impl Markers {
    fn or(self, other: Self) -> Self {
        Self { envelope: self.envelope || other.envelope, change: self.change || other.change }
    }

    fn with(self, transaction: &[u8]) -> Self {
        self.or(Self { envelope: is_envelope(transaction), change: is_change(transaction) })
    }
}

impl PartialEq for Payload {
    fn eq(&self, other: &Self) -> bool {
        self.blob == other.blob
    }
}

impl Eq for Payload {}

impl Payload {
    /// Checks the length of each transaction, and keeps the bytes without copying them.
    pub fn parse(bytes: Bytes) -> Result<Self, PayloadError> {
        let mut rest = &bytes[..];
        let mut index = 0;
        let mut markers = Markers::default();
        while !rest.is_empty() {
            let (length, tail) = rest.split_first_chunk().ok_or(PayloadError::Truncated { index })?;
            let length = u32::from_be_bytes(*length) as usize;
            check_length(index, length)?;
            let (transaction, tail) = tail.split_at_checked(length).ok_or(PayloadError::Truncated { index })?;
            rest = tail;
            markers = markers.with(transaction);
            index += 1;
        }
        Ok(Self { blob: bytes.into(), count: index, markers })
    }

    pub fn from_transactions<T: AsRef<[u8]>>(transactions: impl IntoIterator<Item = T>) -> Result<Self, PayloadError> {
        let mut bytes = Vec::new();
        let mut count = 0;
        let mut markers = Markers::default();
        for transaction in transactions {
            let transaction = transaction.as_ref();
            check_length(count, transaction.len())?;
            bytes.reserve(4 + transaction.len());
            bytes.extend_from_slice(&(transaction.len() as u32).to_be_bytes());
            bytes.extend_from_slice(transaction);
            count += 1;
            markers = markers.with(transaction);
        }
        Ok(Self { blob: Bytes::from(bytes).into(), count, markers })
    }

    pub fn count(&self) -> usize {
        self.count
    }

    /// Returns `false` only if no transaction is an envelope.
    pub fn may_hold_envelope(&self) -> bool {
        self.markers.envelope
    }

    /// Returns the transactions that start with the marker of a change.
    pub fn changes(&self) -> impl Iterator<Item = &[u8]> {
        self.markers.change.then(|| self.iter()).into_iter().flatten().filter(|transaction| is_change(transaction))
    }

    fn empty_part(&self) -> Self {
        Self { markers: self.markers, ..Self::default() }
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    /// Returns its size, with the length prefixes.
    pub fn byte_len(&self) -> usize {
        self.blob.len()
    }

    pub fn blob(&self) -> &Blob {
        &self.blob
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        self.blob.chunks().iter().flat_map(|chunk| transactions_in(chunk))
    }

    /// Hashes every transaction, and returns the ids in order.
    pub fn ids(&self) -> Vec<TransactionId> {
        transaction_ids(&self.iter().collect::<Vec<_>>())
    }

    pub fn append(&mut self, other: &Self) {
        self.blob.append(&other.blob);
        self.count += other.count;
        self.markers = self.markers.or(other.markers);
    }

    /// Returns the transactions for which `keep` holds, given each one's index and length. It shares their bytes.
    pub fn select(&self, mut keep: impl FnMut(usize, usize) -> bool) -> Self {
        let mut selected = self.empty_part();
        let mut index = 0;
        for chunk in self.blob.chunks() {
            let mut run_start = 0;
            let mut offset = 0;
            for transaction in transactions_in(chunk) {
                let end = offset + 4 + transaction.len();
                if keep(index, transaction.len()) {
                    selected.count += 1;
                } else {
                    selected.blob.push(chunk.slice(run_start..offset));
                    run_start = end;
                }
                offset = end;
                index += 1;
            }
            selected.blob.push(chunk.slice(run_start..offset));
        }
        debug_assert_eq!(index, self.count);
        selected
    }

    /// Cuts it, in order, into parts of at most `max_bytes` and `max_count`. A larger transaction stands alone.
    pub fn split(&self, max_bytes: usize, max_count: usize) -> Vec<Self> {
        if self.byte_len() <= max_bytes && self.count <= max_count {
            return Vec::from_iter((!self.is_empty()).then(|| self.clone()));
        }
        self.split_when(|_, count, bytes| bytes > max_bytes || count == max_count)
    }

    /// Cuts it, in order, into parts of a size that suits one request.
    pub fn batches(&self) -> Vec<Self> {
        self.split(2 << 20, 16_384)
    }

    /// Cuts it, in order, into parts of these many transactions. What is left over makes one more part.
    pub fn split_counts(&self, counts: &[usize]) -> Vec<Self> {
        self.split_when(|part, count, _| counts.get(part) == Some(&count))
    }

    /// Starts a new part whenever `is_full` holds. That gets a part's number, its count so far, and its size if it took
    /// the next transaction.
    fn split_when(&self, is_full: impl Fn(usize, usize, usize) -> bool) -> Vec<Self> {
        let mut parts = Vec::new();
        let mut part = self.empty_part();
        let mut part_bytes = 0;
        for chunk in self.blob.chunks() {
            let mut run_start = 0;
            let mut offset = 0;
            for transaction in transactions_in(chunk) {
                let bytes = 4 + transaction.len();
                if !part.is_empty() && is_full(parts.len(), part.count, part_bytes + bytes) {
                    part.blob.push(chunk.slice(run_start..offset));
                    parts.push(core::mem::replace(&mut part, self.empty_part()));
                    run_start = offset;
                    part_bytes = 0;
                }
                part.count += 1;
                part_bytes += bytes;
                offset += bytes;
            }
            part.blob.push(chunk.slice(run_start..offset));
        }
        parts.extend((!part.is_empty()).then_some(part));
        debug_assert_eq!(parts.iter().map(Self::count).sum::<usize>(), self.count);
        parts
    }

    /// Returns a copy in one piece, which keeps no larger buffer in memory.
    pub fn compact(&self) -> Self {
        Self { blob: Bytes::from(self.blob.chunks().concat()).into(), ..*self }
    }
}

fn check_length(index: usize, bytes: usize) -> Result<(), PayloadError> {
    match bytes {
        0 => Err(PayloadError::Empty { index }),
        1..=MAX_TRANSACTION_BYTES => Ok(()),
        _ => Err(PayloadError::TooLarge { index, bytes }),
    }
}

fn transactions_in(mut rest: &[u8]) -> impl Iterator<Item = &[u8]> {
    iter::from_fn(move || {
        let (length, tail) = rest.split_first_chunk()?;
        let (transaction, tail) = tail.split_at_checked(u32::from_be_bytes(*length) as usize)?;
        rest = tail;
        Some(transaction)
    })
}
