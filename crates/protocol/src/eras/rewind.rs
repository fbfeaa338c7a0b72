//! After a halt, takes back the uncertified commits that a broken enclave may have forked.

use std::ops::Range;

use rorqual_types::change::Change;
use rorqual_types::commit::CommitHeader;
use rorqual_types::era::Succession;
use rorqual_types::{Chain, Payload};

use crate::Archive;

/// The commits to take back.
pub(crate) struct Rewind {
    /// This range is never empty, and holds no certified commit.
    pub commits: Range<u64>,
    /// The last commit that stays, if any does.
    pub last: Option<CommitHeader>,
}

impl Rewind {
    /// Returns what to take back of a log of `commits` commits, for the era that begins where `ended` says.
    ///
    /// What is certified stays, and so does all that the log shares with the next era. If it does not reach that era's
    /// start, or differs there, only what was `fetched` in a catch-up is known to be shared. But in an era that a
    /// recovery has ended, a shorter log is always a prefix.
    pub fn plan(archive: &dyn Archive, ended: &Succession, commits: u64, certified: u64, fetched: u64) -> Option<Self> {
        let agreed = ended.tip().commits;
        let is_shared = ended.last_commit().is_none_or(|last| archive.header(last.index) == Some(last))
            || (ended.is_recovery() && commits < agreed);
        let kept = certified.max(if is_shared { agreed } else { fetched });
        let last = match kept.checked_sub(1) {
            Some(index) => Some(archive.header(index)?),
            None => None,
        };
        (kept < commits && archive.header(kept).is_some()).then_some(Self { commits: kept..commits, last })
    }
}

/// Returns the transactions of a commit that is taken back. A faulty member can have foreseen this era and left an
/// invalid change for it, so such changes are left out.
pub(crate) fn transactions_to_promise_again(chain: &Chain, payload: &Payload) -> Payload {
    Payload::from_transactions(payload.iter().filter(|transaction| !Change::names(chain, transaction)))
        .unwrap_or_default()
}
