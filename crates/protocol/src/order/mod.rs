//! From the DAG to one sequence of vertices. An [`OrderingRule`] says which anchors commit, and the rest is shared.
//!
//! Output goes a round at a time, once all the round's anchors are decided. So commit boundaries, reputation, the
//! floor and timestamps depend on the sequence of output rounds alone, never on when verdicts arrived.

mod bullshark;
mod candidates;
mod pipelined;
mod reputation;
mod rotation;
mod sealing;
mod state;
#[cfg(test)]
pub(crate) mod tests;

use std::collections::BTreeMap;

use rorqual_types::{Chain, MemberId, MemberSet, Order, Position};

pub use candidates::{Candidate, Candidates};
pub(crate) use pipelined::ALIVE_WITHIN_ROUNDS;
pub use reputation::{Reputation, Standing};
pub use sealing::Sealing;
pub use state::{Marks, OrderState, Progress};

use crate::dag::{Dag, Node};
use crate::{Config, Rule};

/// A round whose anchors are all decided, and at least one of them committed.
pub(crate) struct Decided {
    pub position: Position,
    pub committed: MemberSet,
}

/// The vertices that a round delivers.
type History = BTreeMap<Position, MemberSet>;

pub(crate) trait OrderingRule: Send {
    /// The first round after the output with a committed anchor, once every correct member is bound to agree on it.
    fn decide(&mut self, chain: &Chain, dag: &Dag, progress: &Progress) -> Option<Decided>;

    /// That round is about to be output.
    fn on_output(&mut self, chain: &Chain, dag: &Dag, progress: &mut Progress, decided: &Decided, history: &History);

    /// The vertices of a round that the next one should wait for and link to.
    fn anchors(&self, position: Position) -> MemberSet;

    /// The one among them that liveness rests on.
    fn first_anchor(&self, position: Position) -> Option<MemberId>;

    /// Those that can be anchors at present.
    fn members(&self) -> MemberSet;

    /// Whether this round's vertices from `expected` are worth a wait for their votes.
    fn awaits_votes(&self, _dag: &Dag, _position: Position, _expected: MemberSet) -> bool {
        false
    }

    /// What this member's vertex in a round carries for the rule.
    fn attachment(&self, _config: &Config, _position: Position) -> Vec<u8> {
        Vec::new()
    }
}

/// What one round's committed anchors deliver, in order.
pub(crate) struct Output {
    pub position: Position,
    pub vertices: Vec<Node>,
    pub timestamp_ms: u64,
    pub ends_checkpoint_interval: bool,
}

pub(crate) struct Orderer {
    progress: Progress,
    rule: Box<dyn OrderingRule>,
    /// Rounds output since it was made whose committed anchor was none of the rule's scheduled ones.
    pub fallbacks: u64,
}

impl Orderer {
    pub fn new(chain: &Chain, progress: Progress, without_rule: Option<Rule>) -> Self {
        let rule: Box<dyn OrderingRule> = match chain.genesis().order() {
            Order::Pipelined => Box::new(pipelined::Pipelined::new(chain, &progress, without_rule)),
            Order::Bullshark => Box::new(bullshark::Bullshark::new(chain, without_rule)),
        };
        Self { progress, rule, fallbacks: 0 }
    }

    /// The last round that was output.
    pub fn output(&self) -> Position {
        self.progress.output
    }

    pub fn sealing(&self) -> Option<&Sealing> {
        self.progress.interval.sealing.as_ref()
    }

    /// The dealings that wait for approvals.
    pub fn candidates(&self) -> &Candidates {
        &self.progress.interval.candidates
    }

    pub fn rule(&self) -> &dyn OrderingRule {
        self.rule.as_ref()
    }

    pub fn state(&self, dag: &Dag) -> OrderState {
        OrderState { progress: self.progress.clone(), delivered: dag.delivered_marks() }
    }

    /// Outputs the next round that has a committed anchor, if all anchors up to its end are decided.
    pub fn next(&mut self, chain: &Chain, dag: &mut Dag) -> Option<Output> {
        let decided = self.rule.decide(chain, dag, &self.progress)?;
        let Decided { position, committed } = decided;
        let history = dag.read_causal(position, committed, dag.floor());
        self.fallbacks += u64::from(!self.rule.anchors(position).includes(committed));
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
