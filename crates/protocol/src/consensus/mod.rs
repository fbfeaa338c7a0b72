//! The commit rules, which turn the DAG into one sequence of vertices. An [`OrderingRule`] says which anchors commit,
//! and the rest is shared.
//!
//! Output goes a round at a time, once all the round's anchors are decided. So commit boundaries, reputation, the
//! floor and timestamps depend on the sequence of output rounds alone, never on when verdicts arrived.

mod bullshark;
mod candidates;
mod chosen_key;
mod pipelined;
mod reputation;
mod rotation;
mod rule;
mod state;
#[cfg(test)]
pub(crate) mod tests;

use rorqual_types::{Chain, Order, Position};

pub(crate) use candidates::{Candidate, Candidates};
pub(crate) use chosen_key::ChosenKey;
pub(crate) use pipelined::ALIVE_WITHIN_ROUNDS;
use rule::Decided;
pub(crate) use rule::OrderingRule;
pub use state::OrderState;
use state::Progress;

use crate::dag::{Dag, DagVertex};
use crate::switch::Switch;

/// What one round's committed anchors deliver, in order.
pub(crate) struct Output {
    pub position: Position,
    pub vertices: Vec<DagVertex>,
    pub timestamp_ms: u64,
    pub ends_checkpoint_interval: bool,
}

pub(crate) struct Orderer {
    progress: Progress,
    rule: Box<dyn OrderingRule>,
    /// How many rounds it has output whose committed anchor was none of the rule's scheduled ones.
    fallback_commits: u64,
}

impl Orderer {
    pub fn new(chain: &Chain, progress: Progress, switch: Switch) -> Self {
        let rule: Box<dyn OrderingRule> = match chain.genesis().order() {
            Order::Pipelined => Box::new(pipelined::Pipelined::new(chain, &progress, switch)),
            Order::Bullshark => Box::new(bullshark::Bullshark::new(chain, switch)),
        };
        Self { progress, rule, fallback_commits: 0 }
    }

    pub fn fallback_commits(&self) -> u64 {
        self.fallback_commits
    }

    /// Returns the last round that was output.
    pub fn output(&self) -> Position {
        self.progress.output
    }

    pub fn chosen_key(&self) -> Option<&ChosenKey> {
        self.progress.interval.sealing.as_ref()
    }

    /// Returns the dealings that wait for approvals.
    pub fn candidates(&self) -> &Candidates {
        &self.progress.interval.candidates
    }

    pub fn rule(&self) -> &dyn OrderingRule {
        self.rule.as_ref()
    }

    pub fn state(&self, dag: &Dag) -> OrderState {
        OrderState { progress: self.progress.clone(), delivered: dag.delivered_slots() }
    }

    /// Outputs the next round that has a committed anchor, if all anchors up to its end are decided.
    pub fn next(&mut self, chain: &Chain, dag: &mut Dag) -> Option<Output> {
        let decided = self.rule.decide(chain, dag, &self.progress)?;
        let Decided { position, committed } = decided;
        let history = dag.read_causal(position, committed, dag.floor());
        self.fallback_commits += u64::from(!self.rule.anchors(position).includes(committed));
        self.rule.on_output(chain, dag, &mut self.progress, &decided, &history);

        let mut vertices = Vec::new();
        for (at, authors) in history {
            // The tie-break rotates, so that no member is always first.
            let first = (at.round % chain.committee().size() as u64) as u16;
            let late = authors.filter(|author| author.0 < first);
            let early = authors.filter(|author| author.0 >= first);
            vertices.extend(early.iter().chain(late.iter()).filter_map(|author| dag.deliver(at.of(author))));
        }
        let ends_checkpoint_interval = self.progress.advance(chain, position, committed, &vertices);
        dag.raise_floor(self.progress.floor);
        Some(Output { position, vertices, timestamp_ms: self.progress.timestamp_ms, ends_checkpoint_interval })
    }
}
