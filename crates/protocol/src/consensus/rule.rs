//! What a commit rule must decide.

use std::collections::BTreeMap;

use rorqual_types::{Chain, MemberId, MemberSet, Position};

use super::state::Progress;
use crate::Config;
use crate::dag::Dag;

/// A round whose anchors are all decided, and at least one of them committed.
pub(crate) struct Decided {
    pub position: Position,
    pub committed: MemberSet,
}

/// The vertices that a round delivers.
pub(super) type History = BTreeMap<Position, MemberSet>;

pub(crate) trait OrderingRule: Send {
    /// Returns the first round after the output with a committed anchor, once every correct member is bound to agree on
    /// it.
    fn decide(&mut self, chain: &Chain, dag: &Dag, progress: &Progress) -> Option<Decided>;

    /// Updates the rule for a round that is about to be output.
    fn on_output(&mut self, chain: &Chain, dag: &Dag, progress: &mut Progress, decided: &Decided, history: &History);

    /// Returns the authors of a round whose vertices the next one should wait for and link to.
    fn anchors(&self, position: Position) -> MemberSet;

    /// Returns the anchor of a round that liveness rests on.
    fn first_anchor(&self, position: Position) -> Option<MemberId>;

    /// Returns the members that can be anchors at present.
    fn members(&self) -> MemberSet;

    /// Tells whether this round's vertices from `expected` are worth a wait for their votes.
    fn awaits_votes(&self, _dag: &Dag, _position: Position, _expected: MemberSet) -> bool {
        false
    }

    /// Returns what this member's vertex in a round carries for the rule.
    fn attachment(&self, _config: &Config, _position: Position) -> Vec<u8> {
        Vec::new()
    }
}
