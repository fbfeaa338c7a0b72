//! Whether a node can keep its promises now, and if not, why. `docs/operations.md` says what to do in each case.

mod contacts;
mod disk;
mod follower;
mod member;

use std::time::Duration;

pub(crate) use contacts::Contacts;
pub(crate) use disk::{DiskHealth, check_writable};
pub(crate) use follower::FollowerHealth;
pub(crate) use member::{Examination, MemberHealth};

/// How often a node looks at itself, whether or not anyone asks.
const LOOK_EVERY: Duration = Duration::from_secs(1);

macro_rules! codes {
    ($($code:ident = $name:literal,)*) => {
        /// From the gravest to the least grave.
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
    pub fn because(self, message: impl Into<String>) -> Problem {
        Problem { code: self, message: message.into() }
    }
}

/// Logs each problem as it comes and as it goes.
#[derive(Default)]
struct ProblemLog {
    /// It is `None` before the first look.
    codes: Option<Vec<Code>>,
    has_logged_damage: bool,
}

impl ProblemLog {
    fn note(&mut self, problems: &[Problem], damage: Option<String>) {
        let codes: Vec<_> = problems.iter().map(|problem| problem.code).collect();
        let before = self.codes.replace(codes.clone());
        let was_there = |code: &Code| before.as_ref().is_some_and(|before| before.contains(code));
        for Problem { code, message } in problems.iter().filter(|problem| !was_there(&problem.code)) {
            tracing::warn!("not ready ({}): {message}", code.name());
        }
        if codes.is_empty() && before.is_none_or(|before| !before.is_empty()) {
            tracing::info!("ready");
        }
        if let Some(damage) = damage.filter(|_| !self.has_logged_damage) {
            tracing::error!("a read has met damage: {damage}");
            self.has_logged_damage = true;
        }
    }
}
