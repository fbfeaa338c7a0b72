//! Status messages, and all that is sent again on a new link or a timer. Any lost message is repaired from here.

use std::sync::Arc;

use rorqual_types::{MemberId, MemberSet, Position};

use super::Member;
use crate::message::Status;
use crate::{Halt, Message};

/// The driver takes a longer silence for a dead link.
const LONGEST_PERIOD_US: u64 = 1_000_000;
const SHORTEST_PERIOD_US: u64 = 100_000;

pub(super) struct Heartbeat {
    due_us: u64,
    /// Each peer's latest.
    pub statuses: Vec<Option<Status>>,
    /// The highest output that f+1 of them report, which a correct member has reached.
    pub correct_output: Position,
}

impl Heartbeat {
    /// As that peer has last said in this era.
    pub fn certified_commits_of(&self, peer: MemberId) -> Option<u64> {
        self.statuses[peer.index()].as_ref().map(|status| status.certified_commits)
    }

    pub fn new(size: usize) -> Self {
        Self { due_us: 0, statuses: vec![None; size], correct_output: Position::default() }
    }
}

impl Member {
    pub(super) fn heartbeat_period_us(&self) -> u64 {
        (5 * self.config.delta_us()).clamp(SHORTEST_PERIOD_US, LONGEST_PERIOD_US)
    }

    pub(super) fn poll_heartbeat(&mut self) {
        if self.is_due(self.heartbeat.due_us) {
            self.heartbeat.due_us = self.now.monotonic_us + self.heartbeat_period_us();
            self.parking.look_again_at_lowest();
            self.wake_at(if self.parking.has_stale() && self.halt.is_none() {
                self.now.monotonic_us
            } else {
                self.heartbeat.due_us
            });
            self.checkpoints.offered = MemberSet::EMPTY;
            self.repeat(self.connected);
        }
    }

    pub(super) fn greet(&mut self, peer: MemberId) {
        let to = MemberSet::only(peer);
        self.repeat(to);
        self.repeat_echoes(peer);
        if self.halt.is_some() {
            return;
        }
        // One that votes have sealed is pulled, since the status names it.
        if let Some(vertex) = self.proposer.latest_sent.as_ref().filter(|vertex| vertex.seal.header().is_some()) {
            self.step.send_once_stored(to, Message::Vertex(Arc::clone(vertex)));
        }
        self.send_offer(to);
    }

    fn repeat(&mut self, to: MemberSet) {
        self.send_status(to);
        match &self.halt {
            Some(Halt::BrokenEnclave(proof)) => self.step.send(to, Message::Equivocation(Arc::clone(proof))),
            Some(Halt::Diverged { .. } | Halt::Superseded) => {}
            None => {
                self.repeat_whether_full(to);
                self.announce_keys(to);
                self.repeat_part_requests(to);
                self.repeat_openings_request(to);
                self.ask_for_vouchers(to);
                self.repeat_tip_signature(to);
                self.repeat_checkpoint_signature(to);
            }
        }
    }

    pub(super) fn send_status(&mut self, to: MemberSet) {
        let status = Status {
            wish: self.own_wish(),
            frontier: self.dag.frontier().to_vec(),
            output: self.orderer.output(),
            certified_commits: self.finality.certified_commits(),
            certified_checkpoint: self.checkpoints.certified_position(),
        };
        self.step.send_once_stored(to, Message::Status(status));
    }

    pub(super) fn on_status(&mut self, from: MemberId, status: Status) {
        self.on_wish(from, status.wish);
        self.compare_memory(from, &status);
        self.compare_frontier(from, &status.frontier);
        self.compare_output(from, status.output);

        // A peer that is a little behind catches up by itself. One that has not moved since its last status cannot.
        let previous = self.heartbeat.statuses[from.index()].take();
        let is_stuck = |read: &dyn Fn(&Status) -> bool| previous.as_ref().is_none_or(read);
        if is_stuck(&|previous| previous.certified_commits == status.certified_commits) {
            self.offer_certificate(from, status.certified_commits);
        }
        if is_stuck(&|previous| previous.certified_checkpoint == status.certified_checkpoint)
            && status.certified_checkpoint < self.checkpoints.certified_position()
        {
            self.offer_checkpoint(from);
        }
        self.heartbeat.statuses[from.index()] = Some(status);
        let output_of = |peer: MemberId| self.heartbeat.statuses[peer.index()].as_ref().map(|status| status.output);
        self.heartbeat.correct_output = self.config.committee().reached_by_correct(output_of).unwrap_or_default();
    }
}
