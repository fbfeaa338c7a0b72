//! Moves virtual time on, from one instant at which something happens to the next.

use rorqual_protocol::Event;
use rorqual_types::MemberId;

use super::World;
use super::parts::SimEvent;

impl World {
    pub fn run_until(&mut self, time_us: u64) {
        while self.step(time_us) {}
    }

    /// Goes to the next instant, if that is no later than `limit_us`, and returns whether it did. All the instant's
    /// input comes before any poll.
    pub fn step(&mut self, limit_us: u64) -> bool {
        let deadlines = self.hosts.iter().map(|host| host.deadline_us);
        let next_us = deadlines.chain(self.queue.next_us()).min().unwrap_or(u64::MAX).max(self.now_us);
        let next_us = if self.unpolled.is_empty() { next_us } else { self.now_us };
        self.now_us = next_us.min(limit_us);
        if next_us > limit_us {
            return false;
        }
        while let Some(event) = self.queue.pop_due(self.now_us) {
            self.dispatch(event);
        }
        let due = self.machines().filter(|member| self.hosts[member.index()].deadline_us <= next_us);
        for member in (std::mem::take(&mut self.unpolled) | due).iter() {
            self.poll(member);
        }
        self.release_leaders();
        true
    }

    /// Handles one event. One that is meant for an earlier incarnation, enclave session or era is dropped.
    fn dispatch(&mut self, event: SimEvent) {
        let is_incarnation = |machine: MemberId, incarnation| self.hosts[machine.index()].incarnation == incarnation;
        let is_session = |machine: MemberId, session| self.hosts[machine.index()].enclave_session == session;
        match event {
            SimEvent::Arrival { to, incarnation, message } if is_incarnation(to, incarnation) => {
                self.arrive(to, message)
            }
            SimEvent::Probe { to, incarnation, from } if is_incarnation(to, incarnation) => self.answer_probe(to, from),
            SimEvent::Echo { to, clock_us } => self.on_echo(to, clock_us),
            SimEvent::EnclaveRequest { member, session, request } if is_session(member, session) => {
                let host = &mut self.hosts[member.index()];
                let mut response = host.enclave.handle(self.now_us, &request);
                let answered_us = self.now_us + host.enclave_us;
                self.ask_adversary(member, |adversary, context| adversary.answer_for_enclave(context, &mut response));
                self.queue.push(answered_us, SimEvent::EnclaveResponse { member, session, response });
            }
            SimEvent::EnclaveResponse { member, session, response } if is_session(member, session) => {
                self.give_event(member, Event::Enclave(response));
            }
            SimEvent::Written { member, incarnation } if is_incarnation(member, incarnation) => {
                self.finish_write(member)
            }
            SimEvent::Load(number) => self.send_load(number),
            SimEvent::Submission { member, number } => self.submit(member, number),
            SimEvent::Fault(fault) => self.inject(fault),
            SimEvent::AdversaryTick(member) => {
                self.queue.push(self.now_us + self.scenario.delta_us, SimEvent::AdversaryTick(member));
                self.ask_adversary(member, |adversary, context| adversary.tick(context));
            }
            SimEvent::AdversarySend { from, era, to, message } if self.era_at(from) == era => {
                self.transmit(from, to, *message)
            }
            SimEvent::EraAnnouncement { to, incarnation, chain } if is_incarnation(to, incarnation) => {
                self.enter_era(to, chain)
            }
            SimEvent::OperatorsTick => self.tick_operators(),
            _ => {}
        }
    }
}
