//! Reads a journal segment frame by frame, and tells a torn write at its end from corruption.

use crate::disk::{Kind, Name};
use crate::entry::Entry;
use crate::error::Result;
use crate::files::{BAD_CHECKSUM, BAD_ENCODING, Files, ReadAhead};
use crate::format::{Address, Extent, FrameHeader, FrameKind};

pub(crate) struct Scan<'a> {
    files: &'a Files,
    reader: ReadAhead<'a>,
    name: Name,
    size: u64,
    salt: u32,
    /// The valid frames so far end here.
    pub at: Address,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Tail {
    /// Nothing that is known to have been synced is missing.
    Whole,
    /// The file ends before the point to which it was synced.
    Cut,
}

impl<'a> Scan<'a> {
    pub fn new(files: &'a Files, from: Address, salt: u32) -> Result<Self> {
        let name = Kind::Journal.file(from.segment);
        let size = files.for_reading(name)?.size()?.min(u32::MAX.into());
        Ok(Self { files, reader: ReadAhead::new(files), name, size, salt, at: from })
    }

    /// Returns the next entry and its extent, or `None` at the first frame that is not whole.
    pub fn next_entry(&mut self) -> Result<Option<(Entry, Extent)>> {
        while let Some(FrameHeader { kind, body, .. }) = self.header_at(self.at)? {
            let bytes = self.reader.read(self.name, body.at.offset, body.bytes)?;
            if !body.holds(bytes) {
                break;
            }
            self.at = body.end();
            if kind == FrameKind::Entry {
                let entry = borsh::from_slice(bytes);
                return Ok(Some((entry.map_err(|_| self.files.corrupt_at(Kind::Journal, body, BAD_ENCODING))?, body)));
            }
        }
        Ok(None)
    }

    fn header_at(&mut self, at: Address) -> Result<Option<FrameHeader>> {
        Ok(FrameHeader::decode(self.reader.read(self.name, at.offset, FrameHeader::BYTES)?, at, self.salt))
    }

    /// Fails unless the valid frames end at `end`. It is for a segment whose length is known.
    pub fn expect_end(&self, end: u64) -> Result<()> {
        if u64::from(self.at.offset) == end {
            Ok(())
        } else {
            Err(self.files.corrupt(self.name, self.at.offset, BAD_CHECKSUM))
        }
    }

    /// Checks what follows the valid frames of the last segment. A bad frame is a torn write, unless the synced
    /// position or a later frame shows that it was synced. That a later frame exists shows nothing, since unsynced
    /// blocks reach the disk in any order.
    pub fn check_tail(&mut self, synced_offset: u32) -> Result<Tail> {
        if synced_offset <= self.at.offset && !self.is_synced_by_later_frame()? {
            return Ok(Tail::Whole);
        }
        let frame_end = self.header_at(self.at)?.map_or(self.at.plus(FrameHeader::BYTES), |frame| frame.body.end());
        if u64::from(frame_end.offset) > self.size {
            return Ok(Tail::Cut);
        }
        Err(self.files.corrupt(self.name, self.at.offset, "a frame that was synced does not match its checksum"))
    }

    /// Returns whether any later frame was written after the bytes at `at` had been synced.
    fn is_synced_by_later_frame(&mut self) -> Result<bool> {
        let mut at = self.at;
        while u64::from(at.offset) < self.size {
            at = match self.header_at(at)? {
                Some(frame) if frame.synced > self.at.offset => return Ok(true),
                Some(frame) => frame.body.end(),
                None => at.plus(1),
            };
        }
        Ok(false)
    }
}
