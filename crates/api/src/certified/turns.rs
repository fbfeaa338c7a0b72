//! Decides when a reader that is behind leaves a node for a faster one.

use std::time::Duration;

use rorqual_types::commit::CommitHeader;
use tokio::time::Instant;

use super::survey::Survey;

/// A node is judged each time that the reader has waited for it this long in all.
const TURN: Duration = Duration::from_secs(2);
/// A turn doubles for each in a row that has brought no commit, so that a large one crosses a slow link in the end.
const MAX_DOUBLINGS: u32 = 5;
/// An older measurement counts as none, so that node is tried again.
const RATE_LIFETIME: Duration = Duration::from_secs(60);

pub(super) struct Turns {
    /// By node: the bytes a second of its last turn with the reader behind, and when that turn ended.
    rates: Vec<Option<(u64, Instant)>>,
    /// The longest log that was proved and on offer as this turn began. A reader that ends it short of that is behind.
    goal: u64,
    waited: Duration,
    /// Of the commits that this turn has brought. Only what has been checked counts, or junk would pass for speed.
    bytes: u64,
    empty_turns: u32,
}

impl Turns {
    pub fn new(nodes: usize) -> Self {
        Self { rates: vec![None; nodes], goal: 0, waited: Duration::ZERO, bytes: 0, empty_turns: 0 }
    }

    /// How much longer the reader may wait in this turn.
    pub fn left(&self) -> Duration {
        (TURN * (1 << self.empty_turns)).saturating_sub(self.waited)
    }

    pub fn note_wait(&mut self, wait: Duration) {
        self.waited += wait;
    }

    pub fn note_commit(&mut self, bytes: usize) {
        self.bytes += (bytes + size_of::<CommitHeader>()) as u64;
    }

    pub fn begin(&mut self, survey: &Survey) {
        self.goal = survey.longest().unwrap_or(0).min(survey.proved_commits);
        self.waited = Duration::ZERO;
        if std::mem::take(&mut self.bytes) > 0 {
            self.empty_turns = 0;
        }
    }

    /// Whether that node has lately let a whole turn pass without the commit that was due.
    pub fn has_stalled(&self, node: usize) -> bool {
        self.rate(node) == 0
    }

    /// An untried node counts as the fastest.
    fn rate(&self, node: usize) -> u64 {
        self.rates[node].filter(|(_, at)| at.elapsed() < RATE_LIFETIME).map_or(u64::MAX, |(rate, _)| rate)
    }

    /// Ends a turn of `current`, and begins the next. If the reader is behind, it returns the best other node that has
    /// commit `next`, provided that one is untried or was over twice as fast, or that `current` has given nothing.
    pub fn end(
        &mut self,
        current: usize,
        next: u64,
        survey: &Survey,
        is_usable: impl Fn(usize) -> bool,
    ) -> Option<usize> {
        let is_behind = next < self.goal;
        let own_rate = self.bytes.div_ceil(TURN.as_secs() << self.empty_turns);
        self.empty_turns = if is_behind && own_rate == 0 { MAX_DOUBLINGS.min(self.empty_turns + 1) } else { 0 };
        self.rates[current] = is_behind.then(|| (own_rate, Instant::now()));
        self.begin(survey);
        let rate = |node: usize| self.rate(node);
        // Among equals the last wins, so the one after `current` comes last.
        let others = (current + 1..self.rates.len()).chain(0..current).rev();
        let able = others.filter(|node| is_usable(*node) && survey.commits[*node] > Some(next));
        able.max_by_key(|node| rate(*node)).filter(|node| is_behind && (own_rate == 0 || rate(*node) > 2 * own_rate))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the node of each turn, where each gives this many commits a turn and 100 are proved.
    fn nodes_read(commits: &[usize], claimed: u64, next: u64) -> Vec<usize> {
        let mut survey = Survey::new(commits.len());
        survey.commits.fill(Some(claimed));
        survey.proved_commits = 100;
        let mut turns = Turns::new(commits.len());
        turns.begin(&survey);
        let after = |&node: &usize| {
            (0..commits[node]).for_each(|_| turns.note_commit(100));
            turns.end(node, next, &survey, |_| true).or(Some(node))
        };
        std::iter::successors(Some(0), after).take(6).collect()
    }

    #[test]
    fn a_reader_that_is_behind_tries_each_node_once_and_stays_with_a_fast_one() {
        assert_eq!(nodes_read(&[10, 1000, 10], 100, 7), [0, 1, 2, 1, 1, 1]);
        assert_eq!(nodes_read(&[10, 15, 10], 100, 7), [0, 1, 2, 2, 2, 2]);
        assert_eq!(nodes_read(&[0, 0], 100, 7), [0, 1, 0, 1, 0, 1]);
    }

    #[test]
    fn a_stalled_node_is_remembered_and_does_not_lengthen_turns_after_a_commit() {
        let mut survey = Survey::new(2);
        survey.commits.fill(Some(100));
        survey.proved_commits = 100;
        let mut turns = Turns::new(2);
        turns.begin(&survey);
        assert_eq!(turns.end(0, 7, &survey, |_| true), Some(1));
        assert_eq!((turns.left(), turns.has_stalled(0), turns.has_stalled(1)), (2 * TURN, true, false));
        turns.note_commit(1);
        turns.begin(&survey);
        assert_eq!(turns.left(), TURN);
    }

    #[test]
    fn a_reader_at_the_proved_tip_stays_whatever_a_node_claims() {
        assert_eq!(nodes_read(&[0, 0], u64::MAX, 100), [0; 6]);
    }
}
