//! The reasons for which a node can be not ready.

use std::time::Duration;

/// A node checks its own health this often, whether or not anyone asks.
pub(crate) const CHECK_EVERY: Duration = Duration::from_secs(1);

macro_rules! codes {
    ($($code:ident = $name:literal,)*) => {
        /// Names a kind of problem. The variants run from the gravest to the least grave.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub(crate) enum Code {
            $($code,)*
        }

        impl Code {
            pub const ALL: &[Self] = &[$(Self::$code,)*];

            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$code => $name,)*
                }
            }
        }
    };
}

codes! {
    Halted = "halted",
    DiskHung = "disk_hung",
    DiskLost = "disk_lost",
    DiskFull = "disk_full",
    Unresponsive = "unresponsive",
    DuplicateKey = "duplicate_key",
    AwaitingSeat = "awaiting_seat",
    Leaving = "leaving",
    Frozen = "frozen",
    NoQuorum = "no_quorum",
    CutOff = "cut_off",
    CatchingUp = "catching_up",
    Recovering = "recovering",
    Unheard = "unheard",
    AwaitingKey = "awaiting_key",
    Stalled = "stalled",
    Stale = "stale",
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Problem {
    pub code: Code,
    pub message: String,
}

impl Code {
    /// Returns a problem of this kind, with a message for the operator.
    pub fn because(self, message: impl Into<String>) -> Problem {
        Problem { code: self, message: message.into() }
    }
}
