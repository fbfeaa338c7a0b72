//! Sends a status, and all that a peer may have lost, on each new link and on a timer. A link never resends, so a
//! message that must arrive is either repeated from here or has a timer in its own part.

use std::sync::Arc;

use rorqual_types::{MemberId, MemberSet, Term};

use super::Member;
use crate::message::Status;
use crate::{Halt, Message};

impl Member {
    pub(super) fn poll_heartbeat(&mut self) {
        if !self.cx.is_due(self.heartbeat_due_us) {
            return;
        }
        self.heartbeat_due_us = self.cx.now_us() + self.cx.heartbeat_period_us();
        self.cx.wake_at(self.heartbeat_due_us);
        self.broadcast.on_heartbeat();
        if self.broadcast.has_parked_to_retry() && !self.cx.is_stopped() {
            self.cx.poll_again();
        }
        self.finality.checkpoints.on_heartbeat();
        self.repeat(self.cx.connected());
    }

    /// Brings a peer up to date on a new link.
    pub(super) fn greet(&mut self, peer: MemberId) {
        let to = MemberSet::only(peer);
        self.freeze.on_connected(peer);
        self.repeat(to);
        self.keys.repeat_echoes(&mut self.cx, peer);
        if self.cx.is_stopped() {
            return;
        }
        // A vertex that votes have endorsed need not be sent, since the status names it and the peer pulls it.
        if let Some(vertex) = self.keys.record().latest_vertex().filter(|vertex| vertex.endorsement.header().is_some())
        {
            self.cx.send_once_stored(to, Message::Vertex(Arc::clone(vertex)));
        }
        self.with_proposer(|proposer, cx, inputs| proposer.send_offer(cx, inputs, to));
    }

    fn repeat(&mut self, to: MemberSet) {
        self.send_status(to, self.keys.wish_of(self.cx.me()));
        match self.cx.halt_reason() {
            Some(Halt::BrokenEnclave(proof)) => self.cx.send(to, Message::Equivocation(Arc::clone(proof))),
            Some(Halt::Diverged { .. } | Halt::Superseded) => {}
            None if self.cx.is_frozen() => self.freeze.repeat(&mut self.cx, to),
            None => {
                self.submissions.repeat_whether_full(&mut self.cx, to);
                self.keys.announce(&mut self.cx, &self.finality, to);
                self.react_to_keys();
                self.sealing.repeat_requests(&mut self.cx, &self.ordering, &self.keys, to);
                if let Some(signature) = self.tip_signature() {
                    self.cx.send_once_stored(to, signature);
                }
                self.finality.checkpoints.send_signature(&mut self.cx, to);
                self.react_to_keys();
            }
        }
    }

    pub(super) fn send_status(&mut self, to: MemberSet, wish: Term) {
        let status = Status {
            wish,
            frontier: self.ordering.dag().frontier().to_vec(),
            output: self.ordering.output(),
            certified_commits: self.finality.certified_commits(),
            certified_checkpoint: self.finality.checkpoints.certified_position(),
        };
        self.cx.send_once_stored(to, Message::Status(status));
    }
}
