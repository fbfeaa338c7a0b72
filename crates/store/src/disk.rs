//! All that the store asks of a file system, so that tests can crash one.

use std::path::Path;
use std::sync::Arc;
use std::{fmt, io};

/// Lists the kinds of file in a store. The numbers are part of the format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Kind {
    Manifest = 0,
    NextManifest = 1,
    SyncedPosition = 2,
    Journal = 3,
    Commits = 4,
    HeaderIndex = 5,
    CertificateIndex = 6,
    OpeningIndex = 7,
    ProofIndex = 8,
}

impl Kind {
    const ALL: [Self; 9] = [
        Self::Manifest,
        Self::NextManifest,
        Self::SyncedPosition,
        Self::Journal,
        Self::Commits,
        Self::HeaderIndex,
        Self::CertificateIndex,
        Self::OpeningIndex,
        Self::ProofIndex,
    ];

    pub fn file(self, number: impl Into<u64>) -> Name {
        Name { kind: self, number: number.into() }
    }
}

/// Names a file by its kind and number. A kind with a single file uses number 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Name {
    pub kind: Kind,
    pub number: u64,
}

impl Name {
    pub const MANIFEST: Self = Self { kind: Kind::Manifest, number: 0 };
    pub const NEXT_MANIFEST: Self = Self { kind: Kind::NextManifest, number: 0 };
    pub const SYNCED_POSITION: Self = Self { kind: Kind::SyncedPosition, number: 0 };

    /// Parses a file's name, or returns `None` for a file that is not the store's.
    pub fn parse(text: &str) -> Option<Self> {
        let number = text.trim_matches(|c: char| !c.is_ascii_digit()).parse().unwrap_or(0u64);
        Kind::ALL.into_iter().map(|kind| kind.file(number)).find(|name| name.to_string() == text)
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.kind {
            Kind::Manifest => f.write_str("manifest"),
            Kind::NextManifest => f.write_str("manifest.next"),
            Kind::SyncedPosition => f.write_str("synced"),
            Kind::Journal => write!(f, "journal-{:010}.log", self.number),
            Kind::OpeningIndex => write!(f, "openings-{:010}.idx", self.number),
            Kind::ProofIndex => write!(f, "vouchers-{:010}.idx", self.number),
            Kind::Commits => write!(f, "commits-{:010}.log", self.number),
            Kind::HeaderIndex => write!(f, "headers-{:010}.idx", self.number),
            Kind::CertificateIndex => write!(f, "certificates-{:010}.idx", self.number),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    Read,
    /// Creates the file if there is none.
    Write,
    /// Writes past the page cache where that is possible. Writes are whole, aligned blocks.
    Direct,
}

/// Gives access to one folder. A new name is durable only after [`Disk::sync`].
pub(crate) trait Disk: Send + Sync {
    fn path(&self) -> &Path;
    fn open(&self, name: Name, access: Access) -> io::Result<Arc<dyn File>>;
    fn list(&self) -> io::Result<Vec<Name>>;
    fn rename(&self, from: Name, to: Name) -> io::Result<()>;
    fn remove(&self, name: Name) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
}

pub(crate) trait File: Send + Sync {
    fn size(&self) -> io::Result<u64>;
    /// Returns less than asked only at the end of the file.
    fn read(&self, offset: u64, bytes: usize) -> io::Result<Vec<u8>>;
    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    fn truncate(&self, size: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
    /// Makes the next reads come from the device.
    fn drop_cached(&self);
}
