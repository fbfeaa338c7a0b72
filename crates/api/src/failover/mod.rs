//! Decides which of several nodes to ask next, when to ask it, and when to give up.
//!
//! The rules are the same for every client:
//!
//! 1. The client stays with a node while that node serves it, and after a failure goes to the next in the list.
//! 2. A node that has failed is skipped during its own [`Backoff`], so its `Retry-After` delays no other node.
//! 3. A node that has lied is never asked again.
//! 4. The client gives up once every node has failed permanently. Until then, even those that have are asked again.
//! 5. A reader of the log that is behind leaves a slow node for a faster one.
//!
//! [`Failover`] makes no request itself. The caller does, and reports the outcome:
//!
//! ```no_run
//! # use rorqual_api::{failover::Failover, remote::Remote};
//! # async fn example(nodes: &[Remote]) -> Option<bytes::Bytes> {
//! let mut failover = Failover::new(nodes.len());
//! while let Some(node) = failover.next_try().await {
//!     match nodes[node].get("/v1/status").await {
//!         Ok(answer) => return Some(answer),
//!         Err(error) => failover.fail(&error),
//!     };
//! }
//! # None }
//! ```

#[cfg(test)]
mod tests;
mod turns;

use std::time::Duration;

use anyhow::Error;
use tokio::time::{Instant, sleep, sleep_until};

use crate::fault::FaultKind;
use crate::files::text::printable;
use crate::retry::Backoff;
pub use turns::Offers;
use turns::Turns;

/// Records why a node's latest try failed.
#[derive(Clone, Debug)]
pub struct Failure {
    pub kind: FaultKind,
    /// This is the error with all its causes, made printable.
    pub cause: String,
    /// The caller wanted this commit at the time. It is 0 for a caller that does not read the log.
    pub commit: u64,
}

/// The current node is slow, and the node with this index should be faster.
#[derive(Debug)]
pub struct Outpaced(pub usize);

#[derive(Default)]
struct NodeState {
    /// The latest failure is kept until the node serves again.
    failure: Option<Failure>,
    backoff: Backoff,
    /// The node is not asked before this time.
    paused_until: Option<Instant>,
}

impl NodeState {
    fn has_lied(&self) -> bool {
        self.failure.as_ref().is_some_and(|failure| failure.kind == FaultKind::Forged)
    }
}

/// The state of one request, or of one reading of the log, across a list of nodes that it knows by their indices.
pub struct Failover {
    /// There is at least one.
    nodes: Vec<NodeState>,
    /// This node is being asked, or is the first candidate for the next try.
    current: usize,
    /// A reader wants this commit next. A refusal of an earlier commit says nothing about this one.
    next_commit: u64,
    /// After this time, `next_try` offers only nodes that have not failed yet.
    deadline: Option<Instant>,
    turns: Turns,
}

impl Failover {
    /// Starts with the first of `nodes` nodes, and has no time limit. There must be a node.
    pub fn new(nodes: usize) -> Self {
        debug_assert!(nodes > 0);
        let turns = Turns::new(nodes);
        let nodes = (0..nodes).map(|_| NodeState::default()).collect();
        Self { nodes, current: 0, next_commit: 0, deadline: None, turns }
    }

    /// Makes [`next_try`](Self::next_try) give up after `patience`, though not before each node has been tried once.
    pub fn with_patience(self, patience: Duration) -> Self {
        Self { deadline: Instant::now().checked_add(patience), ..self }
    }

    /// Lets a slow node's turn grow without a limit, for a reader that allows a commit any time to arrive.
    pub fn with_unlimited_turns(mut self) -> Self {
        self.turns.lift_limit();
        self
    }

    /// Waits until a node may be asked, and returns it. Returns `None` if it is time to give up.
    pub async fn next_try(&mut self) -> Option<usize> {
        let (_, at) = self.soonest()?;
        let is_too_late = self.have_all_failed() && self.deadline.is_some_and(|deadline| at >= deadline);
        if is_too_late || self.is_exhausted() { None } else { self.select().await }
    }

    /// Waits until a node may be asked, and returns it, for a caller that decides by itself when to give up. Returns
    /// `None` only if every node has lied. It is cancel safe.
    pub async fn select(&mut self) -> Option<usize> {
        let (node, at) = self.soonest()?;
        // Even a sleep of no length takes a tick of the timer.
        if self.is_paused(node) {
            sleep_until(at).await;
        }
        if node != self.current {
            self.switch_to(node);
        }
        Some(node)
    }

    /// Returns the node that may be asked soonest, and when. Among equals, it is the first from the current one on.
    fn soonest(&self) -> Option<(usize, Instant)> {
        let now = Instant::now();
        let in_order = (self.current..self.nodes.len()).chain(0..self.current);
        let honest = in_order.filter(|node| !self.nodes[*node].has_lied());
        honest.map(|node| (node, self.nodes[node].paused_until.map_or(now, |at| at.max(now)))).min_by_key(|(_, at)| *at)
    }

    /// Records that the current node has served, which ends its backoff.
    pub fn succeed(&mut self) {
        debug_assert!(!self.nodes[self.current].has_lied());
        if self.nodes[self.current].failure.is_some() {
            self.nodes[self.current] = NodeState::default();
        }
    }

    /// Records that the current node has failed, pauses it, and moves on to the next. Returns whether the failure is
    /// worth reporting, which it is unless that node's previous try failed in the same way.
    pub fn fail(&mut self, error: &Error) -> bool {
        self.fail_as(FaultKind::of(error), error)
    }

    /// Does what [`fail`](Self::fail) does, for an error that the caller has classified.
    pub fn fail_as(&mut self, kind: FaultKind, error: &Error) -> bool {
        let node = &mut self.nodes[self.current];
        debug_assert!(!node.has_lied());
        node.paused_until = Some(Instant::now() + node.backoff.pause_after(error));
        let failure = Failure { kind, cause: printable(&format!("{error:#}")), commit: self.next_commit };
        let is_new = node.failure.replace(failure).is_none_or(|old| old.kind != kind);
        self.move_on();
        is_new
    }

    /// Leaves the current node for the next in the list, and holds nothing against it.
    pub fn move_on(&mut self) {
        self.switch_to((self.current + 1) % self.nodes.len());
    }

    /// Makes `node` the first candidate for the next try.
    pub fn switch_to(&mut self, node: usize) {
        debug_assert!(node < self.nodes.len());
        self.current = node;
        self.turns.restart();
    }

    /// Forgets every failure but lies, so that each node gets another try. Pauses that have begun still run out.
    pub fn forget_failures(&mut self) {
        for node in self.nodes.iter_mut().filter(|node| !node.has_lied()) {
            node.failure = None;
            node.backoff = Backoff::default();
        }
    }

    /// Returns why the latest try at `node` failed, if it did.
    pub fn failure(&self, node: usize) -> Option<&Failure> {
        self.nodes[node].failure.as_ref()
    }

    /// Returns each node whose latest try failed, with that failure, in the list's order.
    pub fn failures(&self) -> impl Iterator<Item = (usize, &Failure)> {
        (0..self.nodes.len()).filter_map(|node| Some((node, self.failure(node)?)))
    }

    /// Returns whether the latest try at every node has failed.
    pub fn have_all_failed(&self) -> bool {
        self.nodes.iter().all(|node| node.failure.is_some())
    }

    /// Returns whether every node has failed permanently.
    pub fn is_exhausted(&self) -> bool {
        (0..self.nodes.len()).all(|node| self.has_failed_permanently(node))
    }

    /// Returns whether `node` is worth turning to now: it is not paused, and has not failed permanently.
    pub fn is_usable(&self, node: usize) -> bool {
        !self.is_paused(node) && !self.has_failed_permanently(node)
    }

    fn is_paused(&self, node: usize) -> bool {
        self.nodes[node].paused_until.is_some_and(|until| until > Instant::now())
    }

    /// Returns whether asking `node` for the same thing again would fail in the same way.
    fn has_failed_permanently(&self, node: usize) -> bool {
        self.failure(node).is_some_and(|failure| match failure.kind {
            FaultKind::Transient => false,
            FaultKind::Forged => true,
            _ => failure.commit == self.next_commit,
        })
    }
}

/// These methods are for readers of the log.
impl Failover {
    /// Sets the first commit that the reader wants.
    pub fn reading_from(self, next_commit: u64) -> Self {
        Self { next_commit, ..self }
    }

    /// Records that the current node has given the next commit, with `bytes` of transactions. Call it only once the
    /// commit has been checked, or junk would pass for speed.
    pub fn note_commit(&mut self, bytes: usize) {
        self.next_commit = self.next_commit.saturating_add(1);
        self.turns.note_commit(bytes);
    }

    /// Returns whether `node` has lately let a whole turn pass without the commit that was due.
    pub fn has_stalled(&self, node: usize) -> bool {
        self.turns.has_stalled(node)
    }

    /// Awaits `read`, a read from the current node, unless a turn ends first and another node should be faster. Only
    /// the time spent in here counts against the node. `offers` returns what the nodes have at that moment.
    pub async fn unless_outpaced<T>(
        &mut self,
        offers: &(dyn Fn() -> Offers + Sync),
        read: impl Future<Output = T>,
    ) -> Result<T, Outpaced> {
        let mut waiting_since = Instant::now();
        let outcome = tokio::select! {
            biased;
            faster = self.find_faster(offers, &mut waiting_since) => Err(Outpaced(faster)),
            value = read => Ok(value),
        };
        self.turns.note_wait(waiting_since.elapsed());
        outcome
    }

    /// Ends one turn after another, until a turn finds a faster node. It resets `waiting_since` with each new turn.
    async fn find_faster(&mut self, offers: &(dyn Fn() -> Offers + Sync), waiting_since: &mut Instant) -> usize {
        self.turns.ensure_goal(offers);
        loop {
            // Even a sleep of no length takes a tick, in which a node that is always ready would go unjudged.
            if !self.turns.left().is_zero() {
                sleep(self.turns.left()).await;
            }
            *waiting_since = Instant::now();
            let usable: Vec<_> = (0..self.nodes.len()).map(|node| self.is_usable(node)).collect();
            if let Some(faster) = self.turns.end(self.current, self.next_commit, &offers(), &usable) {
                return faster;
            }
        }
    }
}
