//! The reasons for which a member stops signing and ordering for the rest of an era.

use std::fmt;
use std::sync::Arc;

use crate::message::Equivocation;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Halt {
    /// An enclave has signed two vertices for one slot.
    BrokenEnclave(Arc<Equivocation>),
    /// A quorum certified another log than this member's, which has `commits` commits.
    Diverged { commits: u64 },
    /// Its operator has signed a resumption.
    Superseded,
}

impl fmt::Display for Halt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::BrokenEnclave(proof) => {
                let slot = proof.slot();
                write!(f, "member {}'s enclave is broken: it signed two vertices in {}", slot.author, slot.position)
            }
            Self::Diverged { commits } => {
                write!(f, "the committee certified a log that differs from this member's {commits} commits")
            }
            Self::Superseded => f.write_str("its operator has signed a resumption, and it waits for that"),
        }
    }
}
