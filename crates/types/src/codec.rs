//! The encoding of messages and records: Borsh, then at most one blob of raw bytes that is shared, not copied.

use alloc::vec::Vec;

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

use crate::PayloadError;

/// Holds raw bytes in shared pieces, none of which is empty.
#[derive(Clone, Debug, Default)]
pub struct Blob(Vec<Bytes>);

impl Blob {
    pub fn chunks(&self) -> &[Bytes] {
        &self.0
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(Bytes::len).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn push(&mut self, chunk: Bytes) {
        if !chunk.is_empty() {
            self.0.push(chunk);
        }
    }

    pub fn append(&mut self, other: &Self) {
        self.0.extend_from_slice(&other.0);
    }

    /// Returns the bytes in one piece. It copies only if there are several.
    pub fn contiguous(&self) -> Bytes {
        match self.0.as_slice() {
            [only] => only.clone(),
            chunks => chunks.concat().into(),
        }
    }
}

impl From<Bytes> for Blob {
    fn from(chunk: Bytes) -> Self {
        let mut blob = Self::default();
        blob.push(chunk);
        blob
    }
}

impl PartialEq for Blob {
    fn eq(&self, other: &Self) -> bool {
        self.contiguous() == other.contiguous()
    }
}

impl Eq for Blob {}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    #[error("the bytes are not a valid encoding")]
    Malformed,
    #[error("{0} bytes follow the end of the encoding")]
    Trailing(usize),
    #[error(transparent)]
    Payload(#[from] PayloadError),
}

/// Encodes a value as Borsh, followed by its blob if it has one. The Borsh encoding must leave that blob out.
pub trait Framed: BorshSerialize + BorshDeserialize {
    /// Returns the blob that follows the Borsh encoding, if this value has one.
    fn blob(&self) -> Option<&Blob>;

    /// Takes the bytes that followed the Borsh encoding as this value's blob.
    fn set_blob(&mut self, rest: Bytes) -> Result<(), DecodeError>;

    /// Returns the encoding, without a length prefix. Its first piece is the Borsh part.
    fn encode(&self) -> Blob {
        let mut frame = Blob::from(Bytes::from(to_vec(self)));
        if let Some(blob) = self.blob() {
            frame.append(blob);
        }
        frame
    }

    fn encoded_len(&self) -> usize {
        borsh::object_length(self).unwrap_or(0) + self.blob().map_or(0, Blob::len)
    }

    fn decode(frame: Bytes) -> Result<Self, DecodeError> {
        let mut rest = &frame[..];
        let mut value = Self::deserialize(&mut rest).map_err(|_| DecodeError::Malformed)?;
        value.set_blob(frame.slice(frame.len() - rest.len()..))?;
        Ok(value)
    }
}

/// Fails unless `rest` is empty. A value without a blob calls it from [`Framed::attach`].
pub fn no_blob(rest: &Bytes) -> Result<(), DecodeError> {
    if rest.is_empty() { Ok(()) } else { Err(DecodeError::Trailing(rest.len())) }
}

/// Returns the Borsh encoding of `value`.
pub fn to_vec(value: &impl BorshSerialize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(256);
    // Writing to a vector fails only for a collection of over 2^32 items, which the limits rule out.
    let _ = value.serialize(&mut bytes);
    bytes
}
