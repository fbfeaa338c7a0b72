//! How much of the log clients may see.

use rorqual_api::model::TakenBack;
use rorqual_protocol::Halt;
use rorqual_types::era::Era;
use serde::Deserialize;
use utoipa::ToSchema;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Finality {
    #[default]
    Ordered,
    Certified,
}

/// Says how much of the log clients may see. Each count is of commits, from the genesis.
#[derive(Clone, Debug, Default)]
pub(crate) struct VisibleLog {
    /// This many are on disk and opened.
    pub commits: u64,
    /// This many of those are certified.
    pub certified: u64,
    /// This many have every proof of an opening that they will get.
    pub proved: u64,
    /// Says why the member has halted, if it has.
    pub halt: Option<Halt>,
    /// The member runs in this era. An index above `certified` can name another commit in the next one. It stays 0 at a
    /// follower, which shows only what is certified.
    pub era: Era,
    /// These commits were visible before this era began, and were then taken back.
    pub taken_back: Option<TakenBack>,
}

impl VisibleLog {
    /// Returns how many commits have this finality. A member that has halted may have ordered a fork, so it shows only
    /// what is certified.
    pub fn commits(&self, finality: Finality) -> u64 {
        if finality == Finality::Ordered && self.halt.is_none() { self.commits } else { self.certified }
    }

    /// Returns whether the commit has every proof of its opening that it will get. A member that has halted gathers no
    /// more.
    pub fn proves(&self, commit: u64) -> bool {
        commit < self.proved || self.halt.is_some()
    }
}
