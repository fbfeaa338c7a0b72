//! Appends frames to the journal's last segment.

use memmap2::MmapMut;

use crate::disk::{Access, Kind, Name};
use crate::error::{Result, StoreError};
use crate::files::{Files, Handle};
use crate::format::{
    Address, Extent, FileHeader, FrameHeader, FrameKind, MAX_FRAME_BYTES, checksum, decode_checksummed,
    encode_checksummed,
};

/// Direct I/O wants offsets and lengths in multiples of the device's block, which is at most this.
const BLOCK_BYTES: usize = 4096;
/// The buffer is one huge page, which a device takes as one piece rather than as 512.
const BUFFER_BYTES: usize = 2 << 20;

/// Writes the last segment. Its addresses all lie in that segment, and `synced <= flushed <= end`.
pub(crate) struct Journal {
    file: Handle,
    /// This file holds the synced position, and is rewritten after each sync.
    synced_file: Handle,
    salt: u32,
    /// Holds the segment from the start of the block in which `flushed` lies.
    buffer: Buffer,
    /// Counts the bytes of `buffer` that are in use. They reach up to `end`.
    buffered: usize,
    /// The next frame starts here.
    end: Address,
    /// The bytes before this have been written to the file.
    flushed: Address,
    /// The bytes before this are durable.
    synced: Address,
}

impl Journal {
    /// Continues a segment at `end`, and drops whatever lies beyond: a stale frame there could otherwise come to follow
    /// a new one.
    pub fn resume(files: &Files, end: Address, salt: u32) -> Result<Self> {
        let name = Kind::Journal.file(end.segment);
        let file = files.open(name, Access::Write)?;
        if file.size()? != u64::from(end.offset) {
            file.truncate(end.offset.into())?;
        }
        // The last process may have died between a write and its sync, and this one acts on what it wrote.
        file.sync()?;
        let mut buffer = Buffer::new().map_err(|error| StoreError::Io {
            action: "get memory to write",
            path: files.folder(),
            error,
        })?;
        let buffered = end.offset as usize % BLOCK_BYTES;
        let tail = file.read(u64::from(end.offset) - buffered as u64, buffered)?;
        buffer.bytes()[..tail.len()].copy_from_slice(&tail);
        file.drop_cached();

        let synced_file = files.open(Name::SYNCED_POSITION, Access::Write)?;
        synced_file.write(0, &FileHeader::encode(Name::SYNCED_POSITION, files.owner))?;
        let file = files.open(name, Access::Direct)?;
        Ok(Self { file, synced_file, salt, buffer, buffered, end, flushed: end, synced: end })
    }

    /// Continues in the next segment, which has only its header. The last one must be synced.
    pub fn switch(&mut self, files: &Files, segment: u32) -> Result<()> {
        debug_assert_eq!(self.synced, self.end);
        debug_assert_eq!(segment, self.end.segment + 1);
        let name = Kind::Journal.file(segment);
        let header = FileHeader::encode(name, files.owner);
        self.file = files.open(name, Access::Direct)?;
        self.buffer.bytes()[..header.len()].copy_from_slice(&header);
        self.buffered = header.len();
        self.end = Address::start_of(segment);
        self.flushed = self.end;
        self.synced = self.end;
        Ok(())
    }

    pub fn end(&self) -> Address {
        self.end
    }

    /// Returns the address before which readers find the bytes in the file.
    pub fn flushed(&self) -> Address {
        self.flushed
    }

    /// Returns where these bytes will be if they are appended next.
    pub fn locate(&self, bytes: &[u8]) -> Result<Extent> {
        let length = u32::try_from(bytes.len()).ok().filter(|&length| length <= MAX_FRAME_BYTES);
        let length = length.ok_or(StoreError::BadRecord("a record of over 64 MiB"))?;
        Ok(Extent { at: self.end.plus(FrameHeader::BYTES), bytes: length, crc: checksum([bytes]) })
    }

    /// Appends a frame, and returns where its body is.
    pub fn append(&mut self, kind: FrameKind, bytes: &[u8]) -> Result<Extent> {
        let body = self.locate(bytes)?;
        self.push(&FrameHeader { kind, body, synced: self.synced.offset }.encode(self.end, self.salt))?;
        self.push(bytes)?;
        Ok(body)
    }

    fn push(&mut self, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            let (part, rest) = bytes.split_at(bytes.len().min(BUFFER_BYTES - self.buffered));
            self.buffer.bytes()[self.buffered..][..part.len()].copy_from_slice(part);
            self.buffered += part.len();
            self.end = self.end.plus(part.len() as u32);
            if self.buffered == BUFFER_BYTES {
                self.flush()?;
            }
            bytes = rest;
        }
        Ok(())
    }

    /// Writes the buffer to the file. The last block is padded with zeros, and written again as it fills. Its old bytes
    /// do not change, so tearing that write cannot harm them.
    pub fn flush(&mut self) -> Result<()> {
        debug_assert!(self.synced <= self.flushed && self.flushed <= self.end);
        debug_assert_eq!(self.buffered % BLOCK_BYTES, self.end.offset as usize % BLOCK_BYTES);
        if self.flushed == self.end {
            return Ok(());
        }
        let blocks = &mut self.buffer.bytes()[..self.buffered.next_multiple_of(BLOCK_BYTES)];
        blocks[self.buffered..].fill(0);
        self.file.write(u64::from(self.end.offset) - self.buffered as u64, blocks)?;
        let tail = self.buffered % BLOCK_BYTES;
        blocks.copy_within(self.buffered - tail..self.buffered, 0);
        self.buffered = tail;
        self.flushed = self.end;
        Ok(())
    }

    /// Makes all frames so far durable.
    pub fn sync(&mut self) -> Result<()> {
        if self.synced == self.end {
            return Ok(());
        }
        self.flush()?;
        self.file.sync()?;
        self.synced = self.end;
        // No later frame shows yet that the last group was synced. The synced position does, and needs no sync itself:
        // an old one still holds.
        self.synced_file.write(FileHeader::BYTES.into(), &encode_checksummed(&self.synced, &self.salt.to_le_bytes()))
    }
}

/// Returns an address up to which the journal is known to have been synced.
pub(crate) fn read_synced_position(files: &Files, salt: u32) -> Result<Option<Address>> {
    let Some(file) = files.try_open(Name::SYNCED_POSITION, Access::Read)? else { return Ok(None) };
    Ok(decode_checksummed(&file.read(FileHeader::BYTES.into(), 12)?, &salt.to_le_bytes()))
}

/// Holds [`BUFFER_BYTES`] of memory that is aligned for direct I/O.
struct Buffer(MmapMut);

impl Buffer {
    fn new() -> std::io::Result<Self> {
        // The mapping has twice the size, so that it holds an aligned page. The rest is never touched.
        let memory = MmapMut::map_anon(2 * BUFFER_BYTES)?;
        #[cfg(all(target_os = "linux", not(test)))]
        let _ = memory.advise(memmap2::Advice::HugePage);
        Ok(Self(memory))
    }

    fn bytes(&mut self) -> &mut [u8] {
        let start = self.0.as_ptr().addr().wrapping_neg() % BUFFER_BYTES;
        &mut self.0[start..start + BUFFER_BYTES]
    }
}
