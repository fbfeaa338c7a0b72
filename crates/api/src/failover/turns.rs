//! Decides when a reader that is behind leaves a node for a faster one.
//!
//! The time that the reader waits for a node is cut into turns. Each turn measures that node's rate.

use std::time::Duration;

use rorqual_types::commit::CommitHeader;
use tokio::time::Instant;

/// A node is judged each time that the reader has waited for it this long in all.
const TURN: Duration = Duration::from_secs(2);
/// A turn doubles for each in a row that has brought no commit, so that a large one crosses a slow link in the end.
const MAX_DOUBLINGS: u32 = 5;
/// This many doublings take weeks, so the limit only keeps the arithmetic in range.
const UNLIMITED_DOUBLINGS: u32 = 20;
/// An older measurement counts as none, so that node is tried again.
const RATE_LIFETIME: Duration = Duration::from_secs(60);

/// Says how much of the log the nodes have.
pub struct Offers {
    /// Each entry is the length of one node's log, if that is known.
    pub commits: Vec<Option<u64>>,
    /// The reader believes that a log of this length is on offer.
    pub longest: u64,
}

pub(super) struct Turns {
    /// Each entry is one node's bytes a second in its last turn, and when that turn ended. It is `None` if the node has
    /// had no turn, or the reader was not behind in it.
    rates: Vec<Option<(u64, Instant)>>,
    /// The longest log on offer had this length as the turn began, and a reader that ends the turn short of it is
    /// behind. It is `None` from a change of node until the first wait for the new one.
    goal: Option<u64>,
    /// The reader has waited this long in this turn.
    waited: Duration,
    /// The checked commits of this turn have this many bytes.
    bytes: u64,
    /// This many turns in a row have left the reader behind and brought no commit. It is at most `max_doublings`.
    empty_turns: u32,
    max_doublings: u32,
}

impl Turns {
    pub fn new(nodes: usize) -> Self {
        let rates = vec![None; nodes];
        Self { rates, goal: None, waited: Duration::ZERO, bytes: 0, empty_turns: 0, max_doublings: MAX_DOUBLINGS }
    }

    pub fn lift_limit(&mut self) {
        self.max_doublings = UNLIMITED_DOUBLINGS;
    }

    /// Returns how much longer the reader may wait in this turn.
    pub fn left(&self) -> Duration {
        debug_assert!(self.empty_turns <= self.max_doublings);
        (TURN * (1 << self.empty_turns)).saturating_sub(self.waited)
    }

    pub fn note_wait(&mut self, wait: Duration) {
        self.waited += wait;
    }

    pub fn note_commit(&mut self, bytes: usize) {
        self.bytes += (bytes + size_of::<CommitHeader>()) as u64;
    }

    /// Begins a new turn, without judging the one under way.
    pub fn restart(&mut self) {
        self.goal = None;
        self.waited = Duration::ZERO;
        if std::mem::take(&mut self.bytes) > 0 {
            self.empty_turns = 0;
        }
    }

    /// Sets this turn's goal, unless it has one.
    pub fn ensure_goal(&mut self, offers: &dyn Fn() -> Offers) {
        self.goal.get_or_insert_with(|| offers().longest);
    }

    /// Returns whether that node has lately let a whole turn pass without the commit that was due.
    pub fn has_stalled(&self, node: usize) -> bool {
        self.rate(node) == 0
    }

    /// Returns a node's bytes a second. An untried node counts as the fastest.
    fn rate(&self, node: usize) -> u64 {
        self.rates[node].filter(|(_, at)| at.elapsed() < RATE_LIFETIME).map_or(u64::MAX, |(rate, _)| rate)
    }

    /// Ends a turn of `current`, and begins the next. If the reader is behind, it returns the best other node that has
    /// commit `next`, provided that one is untried or was over twice as fast, or that `current` has given nothing.
    pub fn end(&mut self, current: usize, next: u64, offers: &Offers, usable: &[bool]) -> Option<usize> {
        debug_assert_eq!(offers.commits.len(), self.rates.len());
        let is_behind = self.goal.is_some_and(|goal| next < goal);
        let own_rate = self.bytes.div_ceil(TURN.as_secs() << self.empty_turns);
        self.empty_turns = if is_behind && own_rate == 0 { self.max_doublings.min(self.empty_turns + 1) } else { 0 };
        self.rates[current] = is_behind.then(|| (own_rate, Instant::now()));
        self.restart();
        self.goal = Some(offers.longest);
        let rate = |node: usize| self.rate(node);
        // Among equals the last wins, so the one after `current` comes last.
        let others = (current + 1..self.rates.len()).chain(0..current).rev();
        let able = others.filter(|node| usable[*node] && offers.commits[*node] > Some(next));
        able.max_by_key(|node| rate(*node)).filter(|node| is_behind && (own_rate == 0 || rate(*node) > 2 * own_rate))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns offers in which every node claims this many commits, and 100 are proved.
    fn offers(nodes: usize, claimed: u64) -> Offers {
        Offers { commits: vec![Some(claimed); nodes], longest: 100 }
    }

    /// Returns the node of each turn, where each gives this many commits a turn.
    fn nodes_read(commits: &[usize], claimed: u64, next: u64) -> Vec<usize> {
        let offers = || offers(commits.len(), claimed);
        let mut turns = Turns::new(commits.len());
        turns.ensure_goal(&offers);
        let after = |&node: &usize| {
            (0..commits[node]).for_each(|_| turns.note_commit(100));
            turns.end(node, next, &offers(), &[true; 3]).or(Some(node))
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
        let mut turns = Turns::new(2);
        turns.ensure_goal(&|| offers(2, 100));
        assert_eq!(turns.end(0, 7, &offers(2, 100), &[true; 2]), Some(1));
        assert_eq!((turns.left(), turns.has_stalled(0), turns.has_stalled(1)), (2 * TURN, true, false));
        turns.note_commit(1);
        turns.restart();
        assert_eq!(turns.left(), TURN);
    }

    #[test]
    fn a_reader_at_the_proved_tip_stays_whatever_a_node_claims() {
        assert_eq!(nodes_read(&[0, 0], u64::MAX, 100), [0; 6]);
    }
}
