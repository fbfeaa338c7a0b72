//! The default rule: every member is an anchor in every round, unless its reputation has it banned.

mod decide;
mod schedule;

use std::collections::VecDeque;

use rorqual_types::{Chain, Committee, MemberId, MemberSet, Position};

use super::reputation::Conduct;
use super::rule::{Decided, History, OrderingRule};
use super::state::Progress;
use crate::dag::Dag;
use crate::switch::Switch;
use schedule::Schedule;

/// A banned member counts as alive while its vertices are delivered within this many rounds.
pub(crate) const ALIVE_WITHIN_ROUNDS: u64 = 4;

pub(super) struct Pipelined {
    schedule: Schedule,
    /// The verdicts under the present schedule that are not output yet.
    decided: VecDeque<Decided>,
    switch: Switch,
}

impl Pipelined {
    pub fn new(chain: &Chain, progress: &Progress, switch: Switch) -> Self {
        let schedule = Schedule::new(chain, &progress.reputation, switch);
        Self { schedule, decided: VecDeque::new(), switch }
    }
}

/// Returns the last output's anchors that more than f of these committed anchors leave out.
///
/// Members hold different amounts of a term's end, so only rounds of the output's own term count.
fn slow_anchors(committee: &Committee, dag: &Dag, progress: &Progress, decided: &Decided) -> MemberSet {
    if progress.output != decided.position.previous() {
        return MemberSet::EMPTY;
    }
    let parents_of = |author| Some((author, dag.vertex(decided.position.of(author))?.vertex.parents));
    let parents: Vec<_> = decided.committed.iter().filter_map(parents_of).collect();
    progress.committed.filter(|anchor| {
        let abstained = parents.iter().filter(|(_, parents)| !parents.contains(anchor));
        committee.has_correct(abstained.map(|(author, _)| *author).collect())
    })
}

impl OrderingRule for Pipelined {
    fn decide(&mut self, chain: &Chain, dag: &Dag, progress: &Progress) -> Option<Decided> {
        if self.decided.is_empty() {
            self.decided = decide::decide(chain.committee(), dag, &self.schedule, progress.output, self.switch);
        }
        self.decided.pop_front()
    }

    fn on_output(&mut self, chain: &Chain, dag: &Dag, progress: &mut Progress, decided: &Decided, history: &History) {
        let committee = chain.committee();
        let recent = history.iter().filter(|(at, _)| at.plus(ALIVE_WITHIN_ROUNDS) >= decided.position);
        let conduct = Conduct {
            skipped: self.schedule.anchors(decided.position) - decided.committed,
            slow: slow_anchors(committee, dag, progress, decided),
            alive: recent.fold(MemberSet::EMPTY, |alive, (_, authors)| alive | *authors),
        };
        progress.reputation.update(committee, &conduct);

        let schedule = Schedule::new(chain, &progress.reputation, self.switch);
        if schedule != self.schedule {
            self.schedule = schedule;
            self.decided.clear();
        }
    }

    fn anchors(&self, position: Position) -> MemberSet {
        self.schedule.anchors(position)
    }

    fn first_anchor(&self, position: Position) -> Option<MemberId> {
        self.schedule.first_anchor(position)
    }

    fn members(&self) -> MemberSet {
        self.schedule.members()
    }
}
