//! What each peer last said of its own progress.

use rorqual_types::{Committee, MemberId, Position};

use crate::message::Status;

pub(crate) struct Statuses {
    /// Each peer's latest status in this era. A faulty peer's can say anything.
    latest: Vec<Option<Status>>,
    /// The highest output that f+1 of those statuses report, so a correct member has reached it.
    correct_output: Position,
}

impl Statuses {
    pub fn new(size: usize) -> Self {
        Self { latest: vec![None; size], correct_output: Position::default() }
    }

    pub fn of(&self, peer: MemberId) -> Option<&Status> {
        self.latest[peer.index()].as_ref()
    }

    pub fn correct_output(&self) -> Position {
        self.correct_output
    }

    pub fn replace(&mut self, committee: &Committee, peer: MemberId, status: Status) {
        self.latest[peer.index()] = Some(status);
        let output_of = |peer| self.of(peer).map(|status| status.output);
        self.correct_output = committee.reached_by_correct(output_of).unwrap_or_default();
    }
}
