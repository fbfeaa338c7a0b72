//! The errors of this crate.

use rorqual_api::fault::FaultKind;

/// Says what went wrong, as far as a program can act on it.
///
/// After any but `Invalid`, a transaction may still be ordered, and sending it again is safe.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A genesis, URL, token, certificate or transaction that was given is wrong.
    Invalid,
    /// No member answered in time.
    Unavailable,
    /// Every node refuses, as for a wrong token, or is of another network.
    Refused,
    /// No node keeps that commit.
    Pruned,
    /// Too few members vouch for a sealed transaction. See [`Client::trust_openings`](crate::Client::trust_openings).
    Unvouched,
    /// A node has lied, and no other gives the truth.
    Forged,
    /// The log does not go on from the commit that was given to [`Client::follow_after`](crate::Client::follow_after).
    Diverged,
}

/// An error of this crate. Its text names the node and the cause.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

impl Error {
    /// Returns what went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    pub(crate) fn invalid(cause: impl Into<anyhow::Error>) -> Self {
        Self { kind: ErrorKind::Invalid, message: format!("{:#}", cause.into()) }
    }

    pub(crate) fn diverged(index: u64) -> Self {
        let message = format!("commit {index} does not follow the one that was given; rebuild the state from this log");
        Self { kind: ErrorKind::Diverged, message }
    }

    pub(crate) fn of_node(kind: FaultKind, message: String) -> Self {
        let kind = match kind {
            FaultKind::Transient => ErrorKind::Unavailable,
            FaultKind::Refused => ErrorKind::Refused,
            FaultKind::Pruned => ErrorKind::Pruned,
            FaultKind::Unvouched => ErrorKind::Unvouched,
            FaultKind::Forged => ErrorKind::Forged,
        };
        Self { kind, message }
    }
}
