//! Shows the checks and the metrics what correct members do.

use rorqual_protocol::{Archive, Message, Record};
use rorqual_types::MemberId;

use super::World;
use crate::checks::{Shown, ShownCommit};

impl World {
    /// Observes a correct member after a poll, which has produced these records.
    pub(super) fn observe_poll(&mut self, machine: MemberId, records: &[Record]) {
        debug_assert!(self.correct.contains(machine));
        let host = &self.hosts[machine.index()];
        let Some(member) = &host.member else { return };
        self.checks.on_poll(member, &host.config, machine, self.now_us);
        self.metrics.on_poll(member, machine, self.now_us);
        for record in records {
            if let (Record::Proposed(proposal), Some(propagation)) = (record, &mut self.metrics.propagation) {
                proposal.vertices.iter().for_each(|vertex| propagation.on_own_vertex(vertex));
            }
            if let Record::Vertex(vertex) = record {
                self.checks.on_vertex(member, &host.config, vertex);
                if host.config.chain.era() > 0 {
                    continue;
                }
                // A committee of one sends nothing.
                if self.hosts.len() == 1 {
                    self.metrics.on_vertex_sent(vertex.slot(), self.now_us);
                }
                self.metrics.on_vertex_held(self.chain.committee(), machine, vertex.slot(), self.now_us);
            }
        }
    }

    /// Observes a message that a correct member sends.
    pub(super) fn observe_send(&mut self, from: MemberId, message: &Message) {
        debug_assert!(self.correct.contains(from));
        let host = &self.hosts[from.index()];
        if let Some(slot) = self.checks.on_send(&host.config, message, self.now_us)
            && self.era_at(from) == 0
        {
            self.metrics.on_vertex_sent(slot, self.now_us);
            if host.member.as_ref().is_some_and(|member| member.digest(slot).is_some()) {
                self.metrics.on_vertex_held(self.chain.committee(), from, slot, self.now_us);
            }
        }
    }

    /// Notes how much of the log a member now shows its clients. If it is correct, its new commits are checked.
    pub(super) fn observe_log(&mut self, machine: MemberId, shown: Shown) {
        if !self.correct.contains(machine) {
            self.checks.agreement.shown[machine.index()] = shown;
            return;
        }
        let host = &self.hosts[machine.index()];
        let measure = |ShownCommit { commit, is_new_to_log, is_new_to_member }: ShownCommit| {
            if is_new_to_log {
                self.metrics.trace.update(&commit.header.digest().0);
                let payload = host.disk.transactions(commit.header.index).unwrap_or_default();
                self.metrics.ordered_bytes += (payload.byte_len() - 4 * payload.count()) as u64;
                commit.ids.iter().for_each(|id| self.load.on_ordered(id));
            }
            if is_new_to_member {
                for sent in commit.ids.iter().filter_map(|id| self.load.sent.get(id)) {
                    self.metrics.on_ordered(sent.submitted_us, self.now_us);
                }
            }
        };
        self.checks.on_log(&host.config, &host.disk, machine, shown, self.now_us, measure);
    }
}
