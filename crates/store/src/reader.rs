//! Reads from any thread while the store is being written.

use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use rorqual_protocol::Archive;
use rorqual_protocol::opening_proof::OpeningProof;
use rorqual_protocol::record::Opening;
use rorqual_types::commit::{Certificate, CommitHeader, Tip};
use rorqual_types::{Digest, MemberId, Payload, Position, SignedVertex, Slot, TransactionId};

use crate::cache::{Cache, CachedCommit};
use crate::disk::{Access, Kind, Name};
use crate::entry::{Entry, StoredContent};
use crate::error::{ReadError, Result, StoreError};
use crate::files::{BAD_ENCODING, Files, ids_in};
use crate::format::{CertificateRow, Extent, HeaderRow, OpeningRow, ProofRow};
use crate::state::{Bounds, State};

/// Says which commits the log holds. The counts include commits that are not synced yet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LogRange {
    /// This is the first commit whose transactions are kept.
    pub first: u64,
    /// Counts all commits, the pruned ones included.
    pub commits: u64,
    /// Counts the commits that a stored certificate covers.
    pub certified: u64,
}

/// Holds one commit with its transactions.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LogEntry {
    pub header: CommitHeader,
    pub transactions: Payload,
}

/// Holds what the writer and the readers both use. None of these locks is held over I/O.
pub(crate) struct Shared {
    pub files: Files,
    /// Only the writer changes it.
    pub state: Mutex<State>,
    /// Copies the state's bounds, once the files hold all that lies within them.
    pub bounds: Mutex<Bounds>,
    pub cache: Mutex<Cache>,
    /// Holds the message of the first corruption that any read has met.
    pub corruption: OnceLock<String>,
}

impl Shared {
    fn vertex(&self, entry: Extent) -> Result<Arc<SignedVertex>> {
        self.read_vertex(entry, true)
    }

    /// Returns a vertex, whose payload may be left empty unless it is wanted.
    fn read_vertex(&self, entry: Extent, wants_payload: bool) -> Result<Arc<SignedVertex>> {
        if let Some(vertex) = self.cache.lock().vertex(entry) {
            return Ok(vertex);
        }
        let Entry::Vertex { mut vertex, payload } = self.files.value(Kind::Journal, entry)? else {
            return Err(self.files.corrupt_at(Kind::Journal, entry, BAD_ENCODING));
        };
        if wants_payload {
            Arc::make_mut(&mut vertex).payload = self.files.payload(&payload)?;
        }
        Ok(vertex)
    }

    /// Returns a commit's transactions, which are none if they were pruned before it was stored.
    pub fn transactions(&self, content: &StoredContent) -> Result<Payload> {
        let mut transactions = Payload::default();
        match content {
            StoredContent::Vertices(sources) => {
                for (source, entry) in sources {
                    transactions.append(&source.select(&self.vertex(*entry)?.payload));
                }
            }
            StoredContent::Fetched(extents) => transactions = self.files.payload(extents)?,
            StoredContent::Pruned(_) => {}
        }
        Ok(transactions)
    }

    fn commit(&self, index: u64) -> Result<LogEntry> {
        let cached = self.cache.lock().commit(index);
        let CachedCommit { header, content, fetched } = match cached {
            Some(commit) => commit,
            None => {
                let row: HeaderRow = self.files.row(index)?;
                match self.files.value(Kind::Journal, row.entry)? {
                    Entry::Commit { header, content } if header == row.header => {
                        CachedCommit { header, content, fetched: None }
                    }
                    _ => return Err(self.files.corrupt_at(Kind::Journal, row.entry, BAD_ENCODING)),
                }
            }
        };
        Ok(LogEntry { header, transactions: fetched.map_or_else(|| self.transactions(&content), Ok)? })
    }

    fn opening(&self, index: u64) -> Result<Option<Arc<Opening>>> {
        let Some(OpeningRow(entry)) = self.files.optional_row(index)? else { return Ok(None) };
        match self.files.value(Kind::Journal, entry)? {
            Entry::Opened(opening) if opening.commit == index => Ok(Some(opening)),
            _ => Err(self.files.corrupt_at(Kind::Journal, entry, BAD_ENCODING)),
        }
    }

    fn opening_proof(&self, index: u64) -> Result<Option<Arc<OpeningProof>>> {
        let Some(ProofRow(entry)) = self.files.optional_row(index)? else { return Ok(None) };
        match self.files.value(Kind::Journal, entry)? {
            Entry::OpeningProof(proof) if proof.opening.commit == index => Ok(Some(proof)),
            _ => Err(self.files.corrupt_at(Kind::Journal, entry, BAD_ENCODING)),
        }
    }

    /// Returns the first certificate that covers a commit.
    pub fn certificate_covering(&self, index: u64) -> Result<Certificate<Tip>> {
        self.files.value(Kind::Commits, self.files.row::<CertificateRow>(index)?.0)
    }
}

/// Reads the log and the vertices of a store, from any thread.
#[derive(Clone)]
pub struct Reader(pub(crate) Arc<Shared>);

impl Reader {
    pub fn log(&self) -> LogRange {
        let Bounds { first, commits, certified, .. } = self.bounds();
        LogRange { first, commits, certified }
    }

    /// Returns a commit if the cache holds all of it. It never touches the disk.
    pub fn cached_commit(&self, index: u64) -> Option<LogEntry> {
        self.check_kept(index).ok()?;
        let cache = self.0.cache.lock();
        let CachedCommit { header, content, fetched } = cache.commit(index)?;
        let StoredContent::Vertices(sources) = &*content else {
            return Some(LogEntry { header, transactions: fetched? });
        };
        let vertices: Vec<_> = sources.iter().map(|(_, entry)| cache.vertex(*entry)).collect::<Option<_>>()?;
        drop(cache);
        let mut transactions = Payload::default();
        for ((source, _), vertex) in sources.iter().zip(vertices) {
            transactions.append(&source.select(&vertex.payload));
        }
        Some(LogEntry { header, transactions })
    }

    pub fn read_commit(&self, index: u64) -> Result<LogEntry, ReadError> {
        self.read_kept(index, || self.0.commit(index))
    }

    /// Returns a commit's opening, or `None` if the commit has no envelope, or if the peers had pruned its opening.
    pub fn read_opening(&self, index: u64) -> Result<Option<Arc<Opening>>, ReadError> {
        self.read_kept(index, || self.0.opening(index))
    }

    pub fn read_opening_proof(&self, index: u64) -> Result<Option<Arc<OpeningProof>>, ReadError> {
        self.read_kept(index, || self.0.opening_proof(index))
    }

    /// Fails if the files that a restart begins from have lost their names, as when the folder is deleted.
    pub fn check_in_place(&self) -> Result<(), StoreError> {
        let segment = self.0.state.lock().segment;
        self.0.files.open(Name::MANIFEST, Access::Read)?;
        let journal = self.0.files.open(Kind::Journal.file(segment), Access::Read);
        if self.0.state.lock().segment == segment { journal.map(drop) } else { Ok(()) }
    }

    fn read_kept<T>(&self, index: u64, read: impl FnOnce() -> Result<T>) -> Result<T, ReadError> {
        self.check_kept(index)?;
        read().or_else(|error| {
            self.check_kept(index)?;
            Err(ReadError::Corrupt(self.report(&error)))
        })
    }

    /// Returns the message of the first corruption that any read has met.
    pub fn corruption(&self) -> Option<String> {
        self.0.corruption.get().cloned()
    }

    fn bounds(&self) -> Bounds {
        *self.0.bounds.lock()
    }

    fn check_kept(&self, index: u64) -> Result<(), ReadError> {
        match self.bounds() {
            Bounds { first, .. } if index < first => Err(ReadError::Pruned { first }),
            Bounds { commits, .. } if index >= commits => Err(ReadError::NotYet),
            _ => Ok(()),
        }
    }

    fn has_header(&self, index: u64) -> bool {
        let bounds = self.bounds();
        (bounds.start..bounds.commits).contains(&index)
    }

    /// Runs `read` if `is_kept` holds. A failure is no corruption if retention has overtaken the read, so `is_kept` is
    /// asked again.
    fn read<T>(&self, is_kept: impl Fn() -> bool, read: impl FnOnce() -> Result<T>) -> Option<T> {
        let result = is_kept().then(read)?;
        if let Err(error) = &result
            && is_kept()
        {
            self.report(error);
        }
        result.ok()
    }

    /// Returns the error's message, and records it if it is the first corruption.
    fn report(&self, error: &StoreError) -> String {
        let message = error.to_string();
        // A process that is short of descriptors cannot open a file that is sound.
        if !matches!(error, StoreError::Io { action: "open", .. }) {
            self.0.corruption.get_or_init(|| message.clone());
        }
        message
    }
}

impl Reader {
    fn read_vertex(&self, slot: Slot, wants_payload: bool) -> Option<Arc<SignedVertex>> {
        let find = || self.0.state.lock().vertices.get(&slot).map(|placed| placed.entry);
        let entry = find()?;
        self.read(|| find() == Some(entry), || self.0.read_vertex(entry, wants_payload))
    }
}

impl Archive for Reader {
    fn slots(&self, from: Position, limit: usize) -> Vec<Slot> {
        self.0.state.lock().vertices.range(from.of(MemberId(0))..).map(|(slot, _)| *slot).take(limit).collect()
    }

    fn vertex(&self, slot: Slot) -> Option<Arc<SignedVertex>> {
        self.read_vertex(slot, true)
    }

    fn digest(&self, slot: Slot) -> Option<Digest> {
        Some(self.read_vertex(slot, false)?.endorsement.digest())
    }

    fn first_commit(&self) -> u64 {
        self.bounds().first
    }

    fn header(&self, commit: u64) -> Option<CommitHeader> {
        self.read(|| self.has_header(commit), || Ok(self.0.files.row::<HeaderRow>(commit)?.header))
    }

    fn ids(&self, commit: u64) -> Option<Vec<TransactionId>> {
        let files = &self.0.files;
        let read = || Ok(ids_in(&files.extent(Kind::Commits, files.row::<HeaderRow>(commit)?.ids)?));
        self.read(|| self.has_header(commit), read)
    }

    fn transactions(&self, commit: u64) -> Option<Payload> {
        self.read_commit(commit).ok().map(|entry| entry.transactions)
    }

    fn next_certificate(&self, index: u64) -> Option<Certificate<Tip>> {
        let is_kept = || {
            let bounds = self.bounds();
            (bounds.start..bounds.certified).contains(&index)
        };
        self.read(is_kept, || self.0.certificate_covering(index))
    }

    /// Returns a commit's opening, which must have been synced.
    fn opening(&self, commit: u64) -> Option<Arc<Opening>> {
        self.read_opening(commit).ok()?
    }

    /// Returns the proof of a commit's opening. A row can outlive its entry through a crash, until the proof is written
    /// again, so this reports no corruption.
    fn opening_proof(&self, commit: u64) -> Option<Arc<OpeningProof>> {
        self.0.opening_proof(commit).ok()?
    }
}
