//! The pipelined ordering rule: which anchors commit, what they deliver, and how reputation and the floor follow.
//!
//! Output goes a round at a time, once all the round's anchors are decided. So commit boundaries, reputation, the
//! floor and timestamps depend on the sequence of output rounds alone, never on when verdicts arrived.

mod decide;
mod reputation;
mod schedule;
mod state;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;

use rorqual_types::{Chain, MemberSet, Position};

pub use reputation::{Reputation, Standing};
pub(crate) use schedule::Schedule;
pub use state::{Marks, OrderState, Progress};

use crate::Rule;
use crate::dag::{Dag, Node};
use decide::Decided;
use reputation::Conduct;

/// A banned member counts as alive while its vertices are delivered within this many rounds.
const ALIVE_WITHIN_ROUNDS: u64 = 4;

/// What one round's committed anchors deliver, in order.
pub(crate) struct Output {
    pub position: Position,
    pub vertices: Vec<Node>,
    pub timestamp_ms: u64,
    pub ends_checkpoint_interval: bool,
}

pub(crate) struct Orderer {
    progress: Progress,
    schedule: Schedule,
    /// Verdicts under the present schedule that are not output yet.
    decided: VecDeque<Decided>,
    without_rule: Option<Rule>,
}

impl Orderer {
    pub fn new(chain: &Chain, progress: Progress, without_rule: Option<Rule>) -> Self {
        let schedule = Schedule::new(chain.committee(), &progress.reputation, without_rule);
        Self { progress, schedule, decided: VecDeque::new(), without_rule }
    }

    /// The last round that was output.
    pub fn output(&self) -> Position {
        self.progress.output
    }

    pub fn schedule(&self) -> &Schedule {
        &self.schedule
    }

    pub fn state(&self, dag: &Dag) -> OrderState {
        OrderState { progress: self.progress.clone(), delivered: dag.delivered_marks() }
    }

    /// Outputs the next round that has a committed anchor, if all anchors up to its end are decided.
    pub fn next(&mut self, chain: &Chain, dag: &mut Dag) -> Option<Output> {
        let committee = chain.committee();
        if self.decided.is_empty() {
            self.decided = decide::decide(committee, dag, &self.schedule, self.progress.output, self.without_rule);
        }
        let Decided { position, committed } = self.decided.pop_front()?;

        let history = dag.read_causal(position, committed, dag.floor());
        let mut conduct = self.judge(chain, dag, position, committed);
        let mut vertices = Vec::new();
        for (at, authors) in history {
            if at.plus(ALIVE_WITHIN_ROUNDS) >= position {
                conduct.alive = conduct.alive | authors;
            }
            // The tie-break rotates, so that no member is always first.
            let first = (at.round % committee.size() as u64) as u16;
            let (late, early) = (authors.filter(|author| author.0 < first), authors.filter(|author| author.0 >= first));
            vertices.extend(early.iter().chain(late.iter()).filter_map(|author| dag.deliver(at.of(author))));
        }

        let ends_checkpoint_interval = self.progress.advance(chain, position, committed, &vertices);
        self.progress.reputation.update(committee, &conduct);
        dag.raise_floor(self.progress.floor);

        let schedule = Schedule::new(committee, &self.progress.reputation, self.without_rule);
        if schedule != self.schedule {
            self.schedule = schedule;
            self.decided.clear();
        }
        Some(Output { position, vertices, timestamp_ms: self.progress.timestamp_ms, ends_checkpoint_interval })
    }

    /// Members hold different amounts of a term's end, so only rounds of the output's own term count.
    fn judge(&self, chain: &Chain, dag: &Dag, position: Position, committed: MemberSet) -> Conduct {
        let committee = chain.committee();
        let skipped = self.schedule.anchors(position) - committed;
        let follows = self.progress.output == position.previous();
        let parents: Vec<_> = committed
            .iter()
            .filter_map(|author| Some((author, dag.node(position.of(author))?.vertex.parents)))
            .collect();
        let lacked_votes = |anchor| {
            let abstained = parents.iter().filter(|(_, parents)| !parents.contains(anchor));
            committee.has_correct(abstained.map(|(author, _)| *author).collect())
        };
        let slow = if follows { self.progress.committed.filter(lacked_votes) } else { MemberSet::EMPTY };
        Conduct { skipped, slow, alive: MemberSet::EMPTY }
    }
}
