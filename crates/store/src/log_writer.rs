//! Writes the log's own files: ids and certificates, and the indexes that find a commit by its number.

use std::marker::PhantomData;
use std::ops::Range;

use rorqual_types::commit::{Certificate, CommitHeader, Tip};
use rorqual_types::{TransactionId, codec};

use crate::disk::{Access, Kind};
use crate::entry::Entry;
use crate::error::Result;
use crate::files::{Files, Handle};
use crate::format::{Address, CertificateRow, Extent, FileHeader, HeaderRow, OpeningRow, ProofRow, Row, checksum};
use crate::state::Bounds;

/// Derives the log's files from the entries of the journal's last segment.
pub(crate) struct LogWriter {
    /// This is the commits file of `segment`, which holds ids and certificates.
    commits: BufferedFile,
    segment: u32,
    headers: Index<HeaderRow>,
    certificates: Index<CertificateRow>,
    openings: Index<OpeningRow>,
    proofs: Index<ProofRow>,
}

impl LogWriter {
    /// Starts the segment's commits file afresh. Rows are written over whatever a crash left in their place.
    pub fn create(files: &Files, segment: u32) -> Result<Self> {
        let commits = BufferedFile::new(files.create(Kind::Commits.file(segment))?, FileHeader::BYTES.into());
        Ok(Self {
            commits,
            segment,
            headers: Index::new(),
            certificates: Index::new(),
            openings: Index::new(),
            proofs: Index::new(),
        })
    }

    /// Returns the size of the commits file.
    pub fn bytes(&self) -> u64 {
        self.commits.end()
    }

    /// Adds what the entry at `at` means for the log's files. `before` is the log's bounds before the entry, and `ids`
    /// are a commit's.
    pub fn derive(
        &mut self,
        files: &Files,
        entry: &Entry,
        at: Extent,
        before: Bounds,
        ids: &[TransactionId],
    ) -> Result<()> {
        match entry {
            Entry::Commit { header, .. } => self.commit(files, *header, at, ids),
            Entry::Certificate(certificate) => {
                self.certificate(files, certificate, before.certified.max(before.start)..certificate.statement.commits)
            }
            Entry::Opened(opening) => self.openings.put(files, opening.commit, &OpeningRow(at)),
            Entry::OpeningProof(proof) => self.proofs.put(files, proof.opening.commit, &ProofRow(at)),
            _ => Ok(()),
        }
    }

    fn commit(&mut self, files: &Files, header: CommitHeader, entry: Extent, ids: &[TransactionId]) -> Result<()> {
        let ids = self.append(|bytes| ids.iter().for_each(|id| bytes.extend_from_slice(&id.0)));
        self.headers.put(files, header.index, &HeaderRow { header, entry, ids })
    }

    fn certificate(&mut self, files: &Files, certificate: &Certificate<Tip>, mut covers: Range<u64>) -> Result<()> {
        let row = CertificateRow(self.append(|bytes| bytes.extend(codec::to_vec(certificate))));
        covers.try_for_each(|commit| self.certificates.put(files, commit, &row))
    }

    fn append(&mut self, fill: impl FnOnce(&mut Vec<u8>)) -> Extent {
        let at = Address { segment: self.segment, offset: self.commits.end() as u32 };
        let start = self.commits.bytes.len();
        fill(&mut self.commits.bytes);
        let bytes = &self.commits.bytes[start..];
        Extent { at, bytes: bytes.len() as u32, crc: checksum([bytes]) }
    }

    fn files(&mut self) -> impl Iterator<Item = &mut BufferedFile> {
        [
            Some(&mut self.commits),
            self.headers.current.as_mut(),
            self.certificates.current.as_mut(),
            self.openings.current.as_mut(),
            self.proofs.current.as_mut(),
        ]
        .into_iter()
        .flatten()
    }

    pub fn flush(&mut self) -> Result<()> {
        self.files().try_for_each(BufferedFile::flush)
    }

    pub fn sync(&mut self) -> Result<()> {
        self.files().try_for_each(BufferedFile::sync)
    }
}

/// Gathers bytes for one write to a file.
struct BufferedFile {
    file: Handle,
    /// The first of `bytes` belongs at this offset.
    offset: u64,
    bytes: Vec<u8>,
}

impl BufferedFile {
    fn new(file: Handle, offset: u64) -> Self {
        Self { file, offset, bytes: Vec::new() }
    }

    fn end(&self) -> u64 {
        self.offset + self.bytes.len() as u64
    }

    fn flush(&mut self) -> Result<()> {
        if !self.bytes.is_empty() {
            self.file.write(self.offset, &self.bytes)?;
            self.offset = self.end();
            self.bytes.clear();
            self.bytes.shrink_to(1 << 20);
        }
        Ok(())
    }

    fn sync(&mut self) -> Result<()> {
        self.flush()?;
        self.file.sync()
    }
}

/// Writes the rows of one index.
struct Index<R> {
    /// Holds the file that took the last row. Any that it wrote before has been synced.
    current: Option<BufferedFile>,
    row: PhantomData<R>,
}

impl<R: Row> Index<R> {
    fn new() -> Self {
        Self { current: None, row: PhantomData }
    }

    fn put(&mut self, files: &Files, commit: u64, row: &R) -> Result<()> {
        let (name, offset) = R::place(commit);
        if let Some(mut full) = self.current.take_if(|current| current.file.name != name) {
            full.sync()?;
        }
        let current = match &mut self.current {
            Some(current) => current,
            none => {
                let file = files.open(name, Access::Write)?;
                file.write(0, &FileHeader::encode(name, files.owner))?;
                none.insert(BufferedFile::new(file, offset))
            }
        };
        if current.end() != offset {
            current.flush()?;
            current.offset = offset;
        }
        current.bytes.extend(row.encode(commit));
        debug_assert_eq!(current.end(), offset + R::BYTES as u64);
        Ok(())
    }
}
