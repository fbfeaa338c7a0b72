//! Checked reads, and errors that name the file.

use std::collections::VecDeque;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use borsh::BorshDeserialize;
use parking_lot::Mutex;
use rorqual_types::{Digest, Payload, TransactionId};

use crate::disk::{Access, Disk, File, Kind, Name};
use crate::error::{Result, StoreError};
use crate::format::{Extent, FileHeader, MAGIC, MAX_FRAME_BYTES, Owner, Row, VERSION, decode_checksummed};

const MAX_OPEN_FOR_READING: usize = 32;
const READ_AHEAD_BYTES: usize = 256 << 10;

pub(crate) const BAD_CHECKSUM: &str = "the bytes there do not match their checksum";
pub(crate) const BAD_ENCODING: &str = "the bytes there are not what the store wrote";

/// Wraps an open file, so that its errors name it.
#[derive(Clone)]
pub(crate) struct Handle {
    file: Arc<dyn File>,
    pub name: Name,
    path: Arc<PathBuf>,
}

impl Handle {
    pub fn size(&self) -> Result<u64> {
        self.file.size().map_err(self.failed("read"))
    }

    pub fn read(&self, offset: u64, bytes: usize) -> Result<Vec<u8>> {
        self.file.read(offset, bytes).map_err(self.failed("read"))
    }

    pub fn write(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.file.write(offset, bytes).map_err(self.failed("write"))
    }

    pub fn truncate(&self, size: u64) -> Result<()> {
        self.file.truncate(size).map_err(self.failed("write"))
    }

    pub fn sync(&self) -> Result<()> {
        self.file.sync().map_err(self.failed("sync"))
    }

    pub fn drop_cached(&self) {
        self.file.drop_cached();
    }

    fn failed(&self, action: &'static str) -> impl FnOnce(io::Error) -> StoreError {
        move |error| StoreError::Io { action, path: self.path.to_path_buf(), error }
    }
}

/// Opens the files of one store, and checks their headers and checksums.
pub(crate) struct Files {
    disk: Arc<dyn Disk>,
    pub owner: Owner,
    /// Holds at most [`MAX_OPEN_FOR_READING`] files, whose headers have been checked. The most recently used comes
    /// last.
    reading: Mutex<VecDeque<Handle>>,
}

impl Files {
    pub fn new(disk: Arc<dyn Disk>, owner: Owner) -> Self {
        Self { disk, owner, reading: Mutex::default() }
    }

    pub fn folder(&self) -> PathBuf {
        self.disk.path().into()
    }

    fn path(&self, name: Name) -> PathBuf {
        self.disk.path().join(name.to_string())
    }

    pub fn corrupt(&self, name: Name, offset: impl Into<u64>, what: &'static str) -> StoreError {
        StoreError::Corrupt { path: self.path(name), offset: offset.into(), what }
    }

    pub fn corrupt_at(&self, kind: Kind, extent: Extent, what: &'static str) -> StoreError {
        self.corrupt(kind.file(extent.at.segment), extent.at.offset, what)
    }

    pub fn list(&self) -> Result<Vec<Name>> {
        self.disk.list().map_err(|error| StoreError::Io { action: "list", path: self.folder(), error })
    }

    pub fn sync_folder(&self) -> Result<()> {
        self.disk.sync().map_err(|error| StoreError::Io { action: "sync", path: self.folder(), error })
    }

    pub fn rename(&self, from: Name, to: Name) -> Result<()> {
        self.disk.rename(from, to).map_err(|error| StoreError::Io { action: "replace", path: self.path(to), error })
    }

    pub fn remove(&self, name: Name) -> Result<()> {
        self.reading.lock().retain(|file| file.name != name);
        self.disk.remove(name).map_err(|error| StoreError::Io { action: "delete", path: self.path(name), error })
    }

    /// Opens a file, or returns `None` if it is to be read and does not exist.
    pub fn try_open(&self, name: Name, access: Access) -> Result<Option<Handle>> {
        match self.disk.open(name, access) {
            Ok(file) => Ok(Some(Handle { file, name, path: Arc::new(self.path(name)) })),
            Err(error) if error.kind() == io::ErrorKind::NotFound && access == Access::Read => Ok(None),
            Err(error) => Err(StoreError::Io { action: "open", path: self.path(name), error }),
        }
    }

    pub fn open(&self, name: Name, access: Access) -> Result<Handle> {
        self.try_open(name, access)?.ok_or_else(|| self.corrupt(name, 0u32, "the file is missing"))
    }

    /// Creates or empties a file, and writes its header.
    pub fn create(&self, name: Name) -> Result<Handle> {
        let file = self.open(name, Access::Write)?;
        file.truncate(0)?;
        file.write(0, &FileHeader::encode(name, self.owner))?;
        Ok(file)
    }

    /// Checks that the header is this file's and this owner's, and returns the version of the file's format.
    pub fn check_header(&self, file: &Handle) -> Result<u16> {
        let name = file.name;
        let path = self.path(file.name);
        let expected = self.owner;
        let header = decode_checksummed::<FileHeader>(&file.read(0, FileHeader::BYTES as usize)?, &[]);
        let header = header.filter(|header| header.magic == MAGIC);
        let header = header.ok_or_else(|| self.corrupt(name, 0u32, "the file has no valid header"))?;
        if !(1..=VERSION).contains(&header.version) {
            Err(StoreError::LaterFormat { path, found: header.version })
        } else if header.owner.genesis != expected.genesis {
            Err(StoreError::OtherGenesis { path, found: header.owner.genesis, expected: expected.genesis })
        } else if header.owner.member != expected.member {
            Err(StoreError::OtherMember { path, found: header.owner.member, expected: expected.member })
        } else if (header.kind, header.number) != (name.kind as u8, name.number) {
            Err(self.corrupt(name, 0u32, "the header is another file's"))
        } else {
            Ok(header.version)
        }
    }

    /// Returns a file whose header has been checked, and keeps it open for later reads.
    pub fn for_reading(&self, name: Name) -> Result<Handle> {
        self.try_for_reading(name)?.ok_or_else(|| self.corrupt(name, 0u32, "the file is missing"))
    }

    fn try_for_reading(&self, name: Name) -> Result<Option<Handle>> {
        let mut reading = self.reading.lock();
        let known = reading.iter().rposition(|file| file.name == name).and_then(|place| reading.remove(place));
        let file = match known {
            Some(file) => file,
            None => {
                let Some(file) = self.try_open(name, Access::Read)? else { return Ok(None) };
                // The writer has just created it, and has written nothing yet.
                if file.size()? == 0 {
                    return Ok(None);
                }
                self.check_header(&file)?;
                file
            }
        };
        if reading.len() == MAX_OPEN_FOR_READING {
            reading.pop_front();
        }
        reading.push_back(file.clone());
        debug_assert!(reading.len() <= MAX_OPEN_FOR_READING);
        Ok(Some(file))
    }

    /// Reads the bytes of an extent, and checks them against its checksum.
    pub fn extent(&self, kind: Kind, extent: Extent) -> Result<Vec<u8>> {
        let file = self.for_reading(kind.file(extent.at.segment))?;
        for _ in 0..2 {
            let bytes = file.read(extent.at.offset.into(), extent.bytes.min(MAX_FRAME_BYTES) as usize)?;
            if extent.holds(&bytes) {
                return Ok(bytes);
            }
            // A read that raced with a direct write can leave a stale page behind.
            file.drop_cached();
        }
        Err(self.corrupt_at(kind, extent, BAD_CHECKSUM))
    }

    /// Reads an extent, and decodes it.
    pub fn value<T: BorshDeserialize>(&self, kind: Kind, extent: Extent) -> Result<T> {
        borsh::from_slice(&self.extent(kind, extent)?).map_err(|_| self.corrupt_at(kind, extent, BAD_ENCODING))
    }

    /// Reads a payload from the journal, with one piece for each extent.
    pub fn payload(&self, extents: &[Extent]) -> Result<Payload> {
        let mut payload = Payload::default();
        for &extent in extents {
            let piece = Payload::parse(self.extent(Kind::Journal, extent)?.into());
            payload.append(&piece.map_err(|_| self.corrupt_at(Kind::Journal, extent, BAD_ENCODING))?);
        }
        Ok(payload)
    }

    /// Reads a commit's row from an index that has one for each commit.
    pub fn row<R: Row>(&self, commit: u64) -> Result<R> {
        let (name, offset) = R::place(commit);
        let bytes = self.for_reading(name)?.read(offset, R::BYTES)?;
        R::decode(&bytes, commit).ok_or_else(|| self.corrupt(name, offset, BAD_CHECKSUM))
    }

    /// Reads a commit's row from an index in which most commits have none. The place of such a commit holds zeros, or
    /// is beyond the end.
    pub fn optional_row<R: Row>(&self, commit: u64) -> Result<Option<R>> {
        let (name, offset) = R::place(commit);
        let Some(file) = self.try_for_reading(name)? else { return Ok(None) };
        let bytes = file.read(offset, R::BYTES)?;
        if bytes.iter().all(|byte| *byte == 0) {
            return Ok(None);
        }
        R::decode(&bytes, commit).map(Some).ok_or_else(|| self.corrupt(name, offset, BAD_CHECKSUM))
    }
}

pub(crate) fn ids_in(bytes: &[u8]) -> Vec<TransactionId> {
    bytes.as_chunks().0.iter().copied().map(Digest).collect()
}

/// Reads ahead, for going through files in order.
pub(crate) struct ReadAhead<'a> {
    files: &'a Files,
    name: Name,
    start: u64,
    /// Holds the contents of the file `name`, from offset `start` on.
    bytes: Vec<u8>,
    /// Says whether `bytes` ends where the file does.
    reaches_end: bool,
}

impl<'a> ReadAhead<'a> {
    pub fn new(files: &'a Files) -> Self {
        Self { files, name: Name::MANIFEST, start: 0, bytes: Vec::new(), reaches_end: false }
    }

    /// Returns less than asked only at the end of the file.
    pub fn read(&mut self, name: Name, offset: impl Into<u64>, bytes: u32) -> Result<&[u8]> {
        let offset = offset.into();
        let bytes = bytes.min(MAX_FRAME_BYTES) as usize;
        let covered = self.reaches_end || offset + bytes as u64 <= self.start + self.bytes.len() as u64;
        if name != self.name || offset < self.start || !covered {
            let wanted = bytes.max(READ_AHEAD_BYTES);
            self.bytes = self.files.for_reading(name)?.read(offset, wanted)?;
            self.name = name;
            self.start = offset;
            self.reaches_end = self.bytes.len() < wanted;
        }
        let rest = self.bytes.get((offset - self.start) as usize..).unwrap_or_default();
        Ok(&rest[..bytes.min(rest.len())])
    }
}
