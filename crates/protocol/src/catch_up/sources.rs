//! Which peer a member that catches up asks next, and for how much.
//!
//! Commits are appended in order, so the slowest peer that is asked sets the pace. One that is far slower than the
//! best is therefore not asked again, and a faulty one costs a single timeout.

use std::collections::BTreeMap;

use rorqual_types::limits::MAX_COMMIT_BYTES;
use rorqual_types::{MemberId, MemberSet};

/// A range is first small enough for a slow link. It doubles with each prompt answer, up to half a message.
const LEAST_RANGE_BYTES: usize = 128 << 10;
const MOST_RANGE_BYTES: usize = MAX_COMMIT_BYTES / 2;
/// A peer is asked while its last answer took at most this many times as long as the best peer's.
const SLOWEST_FACTOR: u64 = 3;

pub(super) struct Sources {
    /// How long each peer took over its last answer. It is `u64::MAX` for one that failed.
    took_us: BTreeMap<MemberId, u64>,
    /// The peers take turns, and this one had the last.
    last_asked: Option<MemberId>,
    /// How large the next range should be.
    range_bytes: usize,
}

impl Default for Sources {
    fn default() -> Self {
        Self { took_us: BTreeMap::new(), last_asked: None, range_bytes: LEAST_RANGE_BYTES }
    }
}

impl Sources {
    pub fn range_bytes(&self) -> usize {
        self.range_bytes
    }

    /// Returns the longest that a peer which is still asked may have taken.
    pub fn usual_us(&self) -> u64 {
        self.took_us.values().filter(|took_us| **took_us < u64::MAX).min().map_or(0, |best_us| SLOWEST_FACTOR * best_us)
    }

    /// Returns the peer to ask next. Those that are fast enough or untried take turns, and a `busy` one goes last.
    pub fn choose(&mut self, among: MemberSet, busy: MemberSet) -> Option<MemberId> {
        let best_us = among.iter().filter_map(|peer| self.took_us.get(&peer).copied()).min().unwrap_or(0);
        let limit_us = best_us.saturating_mul(SLOWEST_FACTOR);
        let fast = among.filter(|peer| self.took_us.get(&peer).is_none_or(|took_us| *took_us <= limit_us));
        self.last_asked = Some((fast - busy).next_after(self.last_asked).or(fast.next_after(self.last_asked))?);
        self.last_asked
    }

    /// Notes an answer with a whole range of commits. If it came within `prompt_us`, the next range is larger.
    pub fn note_answer(&mut self, peer: MemberId, took_us: u64, prompt_us: u64) {
        self.took_us.insert(peer, took_us);
        if took_us <= prompt_us {
            self.range_bytes = MOST_RANGE_BYTES.min(2 * self.range_bytes);
        }
    }

    /// Notes an answer that did not come in time, or held less than was asked for.
    pub fn note_failure(&mut self, peer: MemberId) {
        self.took_us.insert(peer, u64::MAX);
        self.range_bytes = LEAST_RANGE_BYTES.max(self.range_bytes / 2);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn turns(sources: &mut Sources) -> [u16; 4] {
        [(); 4].map(|()| sources.choose((1..4).map(MemberId).collect(), MemberSet::EMPTY).unwrap().0)
    }

    #[test]
    fn a_peer_that_is_far_slower_than_the_best_gets_no_turn() {
        let mut sources = Sources::default();
        sources.note_answer(MemberId(1), 100, 0);
        sources.note_answer(MemberId(2), 301, 0);
        assert_eq!(turns(&mut sources), [1, 3, 1, 3]);
    }

    #[test]
    fn once_all_have_failed_all_are_asked_again() {
        let mut sources = Sources::default();
        (1..4).for_each(|peer| sources.note_failure(MemberId(peer)));
        assert_eq!(turns(&mut sources), [1, 2, 3, 1]);
    }
}
