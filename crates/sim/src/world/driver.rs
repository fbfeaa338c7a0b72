//! Drives one member as the real node does: polls it, stores what it writes, and performs its actions.

use rorqual_protocol::Action;
use rorqual_types::MemberId;
use rorqual_types::boundary::Request;
use rorqual_types::era::Succession;

use super::World;
use super::parts::SimEvent;
use crate::checks::Shown;

impl World {
    /// Polls a machine's member, if one runs there, and carries out what it returns.
    pub(super) fn poll(&mut self, member: MemberId) {
        let outflow = self.outflow(member);
        let host = &mut self.hosts[member.index()];
        let now = host.now(self.now_us);
        let Some(running) = &mut host.member else { return };
        running.set_outflow(outflow);
        let step = running.poll(now);
        host.deadline_us = running.deadline_us();
        if self.correct.contains(member) {
            self.observe_poll(member, step.write.records());
            self.interrupt_recovery(member);
        }
        let host = &mut self.hosts[member.index()];
        if host.adversary.is_none() {
            step.branches.iter().for_each(|branch| self.checks.coverage.take(*branch));
        }
        host.queued.append(step.write);
        // As in the real driver, a write waits for the vertex that the enclave is signing,
        // so that one sync serves both.
        let is_signing = step.actions.iter().any(|action| matches!(action, Action::Enclave(Request::Disperse { .. })));
        if !is_signing || host.is_enclave_down {
            self.begin_write(member);
        }
        step.actions.into_iter().for_each(|action| self.act(member, action));
        self.write_frames(member);
        self.follow_recovery(member, &step.branches);
    }

    /// Starts to write what is queued, unless a write is under way.
    fn begin_write(&mut self, member: MemberId) {
        let host = &mut self.hosts[member.index()];
        if host.writing.is_none() && !host.queued.is_empty() {
            host.writing = Some(std::mem::take(&mut host.queued));
            self.queue.push(self.now_us + host.write_us, SimEvent::Written { member, incarnation: host.incarnation });
        }
    }

    /// Ends the write that is under way, and performs the actions that waited for it.
    pub(super) fn finish_write(&mut self, member: MemberId) {
        let host = &mut self.hosts[member.index()];
        let Ok(actions) = host.writing.take().unwrap_or_default().persist(|records, sync| {
            if self.correct.contains(member) {
                self.checks.on_written(&host.config, &records, sync);
            }
            host.disk.write(records, sync);
            Ok::<_, std::convert::Infallible>(())
        });
        self.begin_write(member);
        actions.into_iter().for_each(|action| self.act(member, action));
    }

    fn act(&mut self, member: MemberId, action: Action) {
        let host = &mut self.hosts[member.index()];
        match action {
            Action::Send { to, message } => self.send(member, to, message),
            Action::Stream(_) => self.give_to_uplink(member, &action),
            Action::Enclave(_) if host.is_enclave_down => {}
            Action::Enclave(request) => {
                let session = host.enclave_session;
                self.queue.push(self.now_us, SimEvent::EnclaveRequest { member, session, request });
            }
            // As in the real driver, a peer whose link is full of answers gets no more work done for it.
            Action::Task(task) if task.requester().is_some_and(|peer| host.is_congested(peer)) => {}
            Action::Task(task) => {
                let outcomes = task.run(&host.config, &host.disk, &mut self.coder);
                self.finish_task(member, outcomes);
            }
            Action::Accepted(ticket) => self.load.on_accepted(member, ticket),
            Action::Log { commits, certified, proved } => {
                self.observe_log(member, Shown { commits, certified, proved })
            }
            Action::Halt(halt) if self.correct.contains(member) => self.checks.on_halt(member, &halt),
            Action::Succession(succession) => self.on_succession(member, &succession),
            Action::Halt(_) | Action::Notice(_) => {}
        }
    }

    /// Has a machine that has proved the end of its era enter the next one, later in this instant.
    pub(super) fn on_succession(&mut self, machine: MemberId, succession: &Succession) {
        let host = &self.hosts[machine.index()];
        match host.config.chain.follow(succession.clone()) {
            Ok(chain) => self.queue.push(
                self.now_us,
                SimEvent::EraAnnouncement { to: machine, incarnation: host.incarnation, chain: chain.into() },
            ),
            Err(error) => self.checks.fail(format!("member {machine} ended its era, and {error}")),
        }
    }
}
