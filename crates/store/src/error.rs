use std::io;
use std::path::PathBuf;

use rorqual_protocol::RecoveryError;
use rorqual_types::{Digest, MemberId};

use crate::format::VERSION;

pub(crate) type Result<T, E = StoreError> = std::result::Result<T, E>;

const START_AFRESH: &str = "Check the disk, then move all but changes.json out of the data folder and start the \
                            member again: it fetches the log from its peers";

/// Says why the store could not be opened or written, and what the operator can do.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StoreError {
    #[error("cannot {action} {path:?}: {error}. {}", advice(error))]
    Io { action: &'static str, path: PathBuf, error: io::Error },
    #[error("{path:?} is damaged at offset {offset}: {what}. {START_AFRESH}")]
    Corrupt { path: PathBuf, offset: u64, what: &'static str },
    #[error("the member cannot resume from the store in {path:?}: {error}. {START_AFRESH}")]
    Rejected { path: PathBuf, error: RecoveryError },
    #[error("{path:?} belongs to genesis {found}, not {expected}. Use that genesis, or another data folder")]
    OtherGenesis { path: PathBuf, found: Digest, expected: Digest },
    #[error("{path:?} belongs to member {found}, not member {expected}. Use this member's own data folder")]
    OtherMember { path: PathBuf, found: MemberId, expected: MemberId },
    #[error("{path:?} has format {found}, and this build reads up to format {VERSION}. Run a newer rorqual")]
    LaterFormat { path: PathBuf, found: u16 },
    #[error("{path:?} already holds a store. Choose another folder")]
    Exists { path: PathBuf },
    #[error("another process has the store in {path:?} open. Stop it first")]
    InUse { path: PathBuf },
    #[error("the store refused {0}. This is a fault in Rorqual; please report it")]
    BadRecord(&'static str),
    #[error("the store takes no more writes after one has failed. Start the member again")]
    Failed,
}

fn advice(error: &io::Error) -> &'static str {
    match error.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => {
            "The disk is full. Free some space, then start the member again: nothing that it promised is lost"
        }
        io::ErrorKind::PermissionDenied | io::ErrorKind::ReadOnlyFilesystem => {
            "The member must be able to read and write its data folder"
        }
        _ => "Check the disk and the folder, then start the member again",
    }
}

/// Says why a commit could not be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ReadError {
    #[error("this commit has been pruned; the log here starts at {first}")]
    Pruned { first: u64 },
    #[error("this commit is not in the log yet")]
    NotYet,
    /// A file is corrupt or could not be read. The text names it.
    #[error("{0}")]
    Corrupt(String),
}
