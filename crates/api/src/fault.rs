//! The ways in which a node can fail a client, and how grave each is.

use anyhow::Error;
use rorqual_types::Digest;

use crate::remote::Refused;
use crate::retry::is_transient;

/// A node has sent something invalid, which no correct node would.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Forged(pub &'static str);

/// A node has sent something that may be valid, but is for another release or another network.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Foreign {
    #[error("it has version {found}, and this program reads version {expected}")]
    Version { found: u32, expected: u32 },
    #[error("it is for genesis {found}, and this genesis is {expected}")]
    Genesis { found: Digest, expected: Digest },
}

/// A node has sent an opening without a proof, and too few members vouch for it. Both fields are weights.
#[derive(Debug, thiserror::Error)]
#[error(
    "it has no proof of what its sealed transactions open to, and members with weight {found} vouch for that, where \
     {needed} is needed; name more members, or choose to trust one node's openings"
)]
pub(crate) struct Unvouched {
    pub found: u32,
    pub needed: u32,
}

/// The kinds of failure are ordered from the least grave to the gravest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum FaultKind {
    /// The node is unreachable, busy or slow, so the same request may succeed later.
    Transient,
    /// The node rejects the request, fails the TLS check, or is of another release or network.
    Refused,
    /// The node no longer keeps the commit.
    Pruned,
    /// Too few members vouch for the node's opening.
    Unvouched,
    /// The node has lied.
    Forged,
}

impl FaultKind {
    /// Classifies the error of a request to a node, or of a check of its answer.
    pub fn of(error: &Error) -> Self {
        match Refused::status_of(error) {
            _ if error.is::<Foreign>() => Self::Refused,
            _ if error.is::<Forged>() => Self::Forged,
            _ if error.is::<Unvouched>() => Self::Unvouched,
            Some(410) => Self::Pruned,
            _ if is_transient(error) => Self::Transient,
            _ => Self::Refused,
        }
    }
}

/// Says why one node did not give the next commit.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("cannot take commit {commit} from {node}: {cause}")]
pub struct Fault {
    /// The node is named by its URL.
    pub node: String,
    pub commit: u64,
    pub kind: FaultKind,
    pub cause: String,
}

impl Fault {
    /// Returns what to tell the user of a command that ends with this fault.
    pub fn advice(&self) -> &'static str {
        match self.kind {
            FaultKind::Pruned => "no node keeps the next commit; name one that does, or pass over some with --from",
            FaultKind::Unvouched => "give --node for more members, or pass --trust-openings",
            _ => "no node gives the log",
        }
    }
}
