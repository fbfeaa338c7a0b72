//! The fixed-size parts of the format. Each is a Borsh encoding followed by a CRC-32.

use borsh::{BorshDeserialize, BorshSerialize};
use rorqual_types::commit::CommitHeader;
use rorqual_types::{Digest, MemberId, codec};

use crate::disk::{Kind, Name};

/// Format 2 adds the proofs of openings, so a file of format 1 is read as it is.
pub(crate) const VERSION: u16 = 2;
pub(crate) const MAGIC: [u8; 15] = *b"rorqual store\0\0";

/// Bounds a frame's body, at four times the largest batch.
pub(crate) const MAX_FRAME_BYTES: u32 = 64 << 20;

/// Returns the encoding of `value` and then a checksum. That also covers `context`, so the bytes are valid only where
/// they were written.
pub(crate) fn encode_checksummed(value: &impl BorshSerialize, context: &[u8]) -> Vec<u8> {
    let mut bytes = codec::to_vec(value);
    bytes.extend(checksum([context, &bytes]).to_le_bytes());
    bytes
}

/// Decodes what [`encode_checksummed`] gave for the same context, or returns `None` if the bytes are corrupt.
pub(crate) fn decode_checksummed<T: BorshDeserialize>(bytes: &[u8], context: &[u8]) -> Option<T> {
    let (body, crc) = bytes.split_last_chunk()?;
    (checksum([context, body]).to_le_bytes() == *crc).then(|| borsh::from_slice(body).ok())?
}

pub(crate) fn checksum(chunks: impl IntoIterator<Item = impl AsRef<[u8]>>) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    chunks.into_iter().for_each(|chunk| hasher.update(chunk.as_ref()));
    hasher.finalize()
}

/// Says whose store it is: the hash of the first genesis, and the member's number in that.
#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub(crate) struct Owner {
    pub genesis: Digest,
    pub member: MemberId,
}

/// Begins every file. No version may change this layout, as it is how a build learns that it is too old.
#[derive(Debug, BorshSerialize, BorshDeserialize)]
pub(crate) struct FileHeader {
    pub magic: [u8; 15],
    pub version: u16,
    pub kind: u8,
    pub number: u64,
    pub owner: Owner,
}

impl FileHeader {
    pub const BYTES: u32 = 64;

    pub fn encode(name: Name, owner: Owner) -> Vec<u8> {
        encode_checksummed(
            &Self { magic: MAGIC, version: VERSION, kind: name.kind as u8, number: name.number, owner },
            &[],
        )
    }
}

/// Names a byte of a journal segment, or of that segment's commits file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub(crate) struct Address {
    pub segment: u32,
    pub offset: u32,
}

impl Address {
    /// Returns the first address after a segment's file header.
    pub fn start_of(segment: u32) -> Self {
        Self { segment, offset: FileHeader::BYTES }
    }

    pub fn plus(self, bytes: u32) -> Self {
        Self { offset: self.offset.saturating_add(bytes), ..self }
    }
}

/// Names some bytes in a segment. It carries their checksum, so part of a frame can be read without the rest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct Extent {
    pub at: Address,
    pub bytes: u32,
    pub crc: u32,
}

impl Extent {
    pub fn end(&self) -> Address {
        self.at.plus(self.bytes)
    }

    /// Returns whether `bytes` have this extent's length and checksum.
    pub fn holds(&self, bytes: &[u8]) -> bool {
        bytes.len() == self.bytes as usize && checksum([bytes]) == self.crc
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FrameKind {
    /// Holds transactions, to which later entries refer.
    Data,
    /// Holds one encoded entry.
    Entry,
}

impl FrameKind {
    fn tag(self) -> [u8; 4] {
        match self {
            Self::Data => *b"DATA",
            Self::Entry => *b"NTRY",
        }
    }
}

/// Comes before each body in the journal.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FrameHeader {
    pub kind: FrameKind,
    pub body: Extent,
    /// The segment was synced up to this offset before this frame was written.
    pub synced: u32,
}

impl FrameHeader {
    pub const BYTES: u32 = 20;

    pub fn encode(&self, at: Address, salt: u32) -> Vec<u8> {
        encode_checksummed(
            &(self.kind.tag(), self.body.bytes, self.body.crc, self.synced),
            Self::context(at, salt).as_flattened(),
        )
    }

    pub fn decode(bytes: &[u8], at: Address, salt: u32) -> Option<Self> {
        let kind = [FrameKind::Data, FrameKind::Entry].into_iter().find(|kind| bytes.starts_with(&kind.tag()))?;
        let (_, bytes, crc, synced): ([u8; 4], u32, u32, u32) =
            decode_checksummed(bytes, Self::context(at, salt).as_flattened())?;
        let body = Extent { at: at.plus(Self::BYTES), bytes, crc };
        (bytes <= MAX_FRAME_BYTES).then_some(Self { kind, body, synced })
    }

    /// Returns what a header's checksum also covers. Clients do not know the salt, so a transaction cannot pose as a
    /// frame when a torn tail is searched.
    fn context(at: Address, salt: u32) -> [[u8; 4]; 3] {
        [salt, at.segment, at.offset].map(u32::to_le_bytes)
    }
}

pub(crate) const ROWS_PER_FILE: u64 = 4096;

/// An index holds one such row for a commit. The commit's number alone gives the row's place.
pub(crate) trait Row: BorshSerialize + BorshDeserialize {
    const KIND: Kind;
    /// A row has this size, with its checksum.
    const BYTES: usize;

    /// Returns the file and the offset of a commit's row.
    fn place(commit: u64) -> (Name, u64) {
        let offset = u64::from(FileHeader::BYTES) + commit % ROWS_PER_FILE * Self::BYTES as u64;
        (Self::KIND.file(commit / ROWS_PER_FILE), offset)
    }

    fn encode(&self, commit: u64) -> Vec<u8> {
        encode_checksummed(self, &commit.to_le_bytes())
    }

    fn decode(bytes: &[u8], commit: u64) -> Option<Self> {
        decode_checksummed(bytes, &commit.to_le_bytes())
    }
}

#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub(crate) struct HeaderRow {
    pub header: CommitHeader,
    /// Says where the journal holds the commit's entry.
    pub entry: Extent,
    /// Says where a commits file holds the commit's ids.
    pub ids: Extent,
}

impl Row for HeaderRow {
    const KIND: Kind = Kind::HeaderIndex;
    const BYTES: usize = 176;
}

/// Says where a commits file holds the first certificate that covers the commit.
#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub(crate) struct CertificateRow(pub Extent);

impl Row for CertificateRow {
    const KIND: Kind = Kind::CertificateIndex;
    const BYTES: usize = 20;
}

/// Says where the journal holds the commit's opening. A commit without envelopes has no row.
#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub(crate) struct OpeningRow(pub Extent);

impl Row for OpeningRow {
    const KIND: Kind = Kind::OpeningIndex;
    const BYTES: usize = 20;
}

/// Says where the journal holds the proof of the commit's opening. A commit without one has no row.
#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub(crate) struct ProofRow(pub Extent);

impl Row for ProofRow {
    const KIND: Kind = Kind::ProofIndex;
    const BYTES: usize = 20;
}
