use anyhow::Error;

use super::frame::Forged;
use super::vouching::Unvouched;
use crate::changes::Foreign;
use crate::remote::Refused;

/// From the least grave to the gravest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum FaultKind {
    /// It may pass.
    Away,
    Refused,
    Pruned,
    Unvouched,
    Forged,
}

impl FaultKind {
    pub fn of(error: &Error) -> Self {
        match error.downcast_ref::<Refused>() {
            _ if error.is::<Foreign>() => Self::Refused,
            _ if error.is::<Forged>() => Self::Forged,
            _ if error.is::<Unvouched>() => Self::Unvouched,
            Some(refused) if refused.status.as_u16() == 410 => Self::Pruned,
            _ if Refused::may_pass(error) => Self::Away,
            _ => Self::Refused,
        }
    }
}

/// Why one node did not give the next commit.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("cannot take commit {commit} from {node}: {cause}")]
pub struct Fault {
    pub node: String,
    pub commit: u64,
    pub kind: FaultKind,
    pub cause: String,
}

impl Fault {
    /// For a command that ends with it.
    pub fn advice(&self) -> &'static str {
        match self.kind {
            FaultKind::Pruned => "no node keeps the next commit; name one that does, or pass over some with --from",
            FaultKind::Unvouched => "give --node for more members, or pass --trust-openings",
            _ => "no node gives the log",
        }
    }
}
