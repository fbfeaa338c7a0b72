//! Verdicts on anchors. They are a function of the DAG and one schedule, and are dropped when that changes.

use std::collections::VecDeque;

use rorqual_types::{Committee, MemberSet, Position, Slot};

use super::schedule::Schedule;
use crate::consensus::rule::Decided;
use crate::dag::Dag;
use crate::switch::{Switch, switched_off};

/// The verdict on the anchor that decides an earlier one which is short of votes.
#[derive(Clone, Copy)]
enum Later {
    Committed(Slot),
    Open,
}

/// One round's verdicts. An anchor that is neither committed nor open is skipped.
struct Verdicts {
    position: Position,
    committed: MemberSet,
    open: MemberSet,
    /// The first anchor that is not skipped, from this round on.
    first_unskipped: Later,
}

/// Returns the rounds after `output` that can be output, in order.
///
/// A term's slots above the highest round held need no verdicts of their own. They are skipped when the first
/// unskipped anchor of a later term is committed and open otherwise, so that anchor stands for them.
pub(super) fn decide(
    committee: &Committee,
    dag: &Dag,
    schedule: &Schedule,
    output: Position,
    switch: Switch,
) -> VecDeque<Decided> {
    let is_enough =
        |votes| committee.is_quorum(votes) || (switched_off!(switch, QuorumOfVotes) && committee.has_correct(votes));
    // A verdict can rest on a later one, so the rounds are judged from the highest down.
    let mut rounds: Vec<Verdicts> = Vec::new();
    for (position, held) in dag.rounds(output.next()..).rev() {
        let anchors = schedule.anchors(position);
        let mut committed = (anchors & held).filter(|anchor| is_enough(dag.votes(position.of(anchor))));
        let mut open = anchors - committed;

        let later = rounds.iter().rfind(|round| round.position >= position.plus(2));
        if let Some(Later::Committed(later)) = later.map(|round| round.first_unskipped) {
            if !(open & held).is_empty() {
                let history = dag.read_causal(later.position, MemberSet::only(later.author), position);
                committed = committed | (open & history.get(&position).copied().unwrap_or_default());
            }
            open = MemberSet::EMPTY;
        }

        let first_unskipped = match schedule.earliest(position, committed | open) {
            Some(anchor) if committed.contains(anchor) => Later::Committed(position.of(anchor)),
            Some(_) => Later::Open,
            None => rounds.last().map_or(Later::Open, |round| round.first_unskipped),
        };
        rounds.push(Verdicts { position, committed, open, first_unskipped });
    }

    let decided = rounds.into_iter().rev().take_while(|round| round.open.is_empty());
    decided
        .filter(|round| !round.committed.is_empty())
        .map(|round| Decided { position: round.position, committed: round.committed })
        .collect()
}
