//! Carries a message from one member to another, past any adversary at either end.

use std::rc::Rc;

use rorqual_protocol::{Action, Checked, Event, Invalid, Message, Outcome};
use rorqual_types::codec::Framed;
use rorqual_types::{Chain, MemberId, MemberSet};

use super::World;
use super::parts::{Delivery, Era, Host, SimEvent};
use crate::behaviours::{Adversary, Command, Context};
use crate::scenario::Fault;

/// On a real link, a length of this size comes before each message.
const FRAME_PREFIX_BYTES: usize = 4;

impl World {
    /// Gives a message to a machine's member, unless its adversary drops it.
    pub(super) fn arrive(&mut self, to: MemberId, checked: Rc<Checked>) {
        let mut is_passed_on = true;
        self.ask_adversary(to, |adversary, context| {
            is_passed_on = adversary.receive(context, checked.sender(), checked.message())
        });
        if is_passed_on {
            self.give_event(to, Event::Message(Rc::unwrap_or_clone(checked)));
        }
    }

    /// Carries out what a member's task has produced. An adversary is shown its member's vertex whole, even where that
    /// would go out in chunks.
    pub(super) fn finish_task(&mut self, member: MemberId, outcomes: Vec<Outcome>) {
        let mut offered = None;
        for outcome in outcomes {
            match outcome {
                Outcome::Send { to, message: Message::Chunk(chunk) }
                    if self.hosts[member.index()].adversary.is_some() =>
                {
                    if let Some(whole) = offered.take_if(|_| chunk.holder == self.hosts[member.index()].config.me) {
                        self.send(member, to, whole);
                    }
                }
                Outcome::Send { to, message } => self.send(member, to, message),
                Outcome::Scanned(scan) => self.give_event(member, Event::Scanned(scan)),
                Outcome::Made(checked) => {
                    offered = Some(checked.message().clone());
                    self.give_event(member, Event::Message(checked));
                }
            }
        }
    }

    /// Sends a member's message, through its adversary if it has one. `to` holds members' numbers in its era.
    pub(super) fn send(&mut self, from: MemberId, to: MemberSet, message: Message) {
        if let Some((propagation, slot)) = self.metrics.propagation.as_mut().zip(message.carried()) {
            propagation.on_sent(slot, self.now_us);
        }
        if self.hosts[from.index()].adversary.is_some() {
            return self.ask_adversary(from, |adversary, context| adversary.send(context, to, message));
        }
        if self.correct.contains(from) {
            self.observe_send(from, &message);
        }
        self.transmit(from, to, message);
    }

    /// Calls a machine's adversary, if it has one and its member runs, and carries out the adversary's commands.
    pub(super) fn ask_adversary(&mut self, me: MemberId, ask: impl FnOnce(&mut dyn Adversary, &mut Context)) {
        let Host { adversary: Some(adversary), member: Some(member), config, enclave, disk, .. } =
            &mut self.hosts[me.index()]
        else {
            return;
        };
        let era = config.chain.era() as usize;
        let scenario = &self.eras[era].scenario;
        let random = &mut self.random;
        let now_us = self.now_us;
        let mut context = Context { scenario, config, member, enclave, disk, random, now_us, commands: Vec::new() };
        ask(adversary.as_mut(), &mut context);
        for command in context.commands {
            match command {
                Command::Send { to, message, after_us: 0 } => self.transmit(me, to, *message),
                Command::Send { to, message, after_us } => {
                    self.queue.push(now_us + after_us, SimEvent::AdversarySend { from: me, era, to, message });
                }
                Command::Crash => self.queue.push(now_us, SimEvent::Fault(Fault::Crash { member: me, noticed: false })),
                Command::ReplaceEnclave => self.queue.push(now_us, SimEvent::Fault(Fault::ReplaceEnclave(me))),
            }
        }
    }

    /// Puts a message on the network. `from` is a machine, and `to` holds members' numbers in its era.
    ///
    /// All receivers would check a message alike, so unless its cost is measured it is checked once.
    pub fn transmit(&mut self, from: MemberId, to: MemberSet, message: Message) {
        let era = self.era_at(from);
        let sender = self.hosts[from.index()].config.me;
        let Era { chain, machines, .. } = &self.eras[era];
        let to: MemberSet = to.iter().map(|it| machines[it.index()]).filter(|it| self.era_at(*it) == era).collect();
        let to = to & self.network.connected[from.index()];
        let bytes = (FRAME_PREFIX_BYTES + message.encoded_len()) as u64;
        let has_uplink = self.hosts[from.index()].sender.is_some();
        self.metrics.wire_bytes += if has_uplink { 0 } else { bytes * to.len() as u64 };
        for _ in (1..to.len()).filter(|_| self.scenario.measures_costs) {
            std::hint::black_box(Checked::new(chain, sender, message.clone())).ok();
        }
        let checked = match self.check_as_receiver(chain, sender, message) {
            Ok(checked) => checked,
            Err(invalid) if self.correct.contains(from) => {
                return self.checks.fail(format!("correct member {from} sent {invalid}"));
            }
            Err(_) => return,
        };
        let message = Rc::new(checked);
        let mut trace = self.now_us;
        let mut by_uplink = MemberSet::EMPTY;
        for to in to.iter() {
            match self.network.delivery(&mut self.random, from, to, message.message()) {
                Delivery::Pass
                    if self.scenario.delays_leaders
                        && self.leader_delay.delay(&self.hosts, to, &message, self.now_us) => {}
                Delivery::Pass if has_uplink => {
                    by_uplink = by_uplink | self.eras[era].number_of(to).into_iter().collect()
                }
                Delivery::Pass => {
                    let time_us = self.network.arrival_us(&mut self.random, self.now_us, from, to);
                    trace = trace.rotate_left(7) ^ time_us ^ u64::from(to.0);
                    self.schedule_arrival(time_us, to, Rc::clone(&message));
                }
                #[cfg(test)]
                Delivery::Hold => self.network.held.push((to, Rc::clone(&message))),
                Delivery::Drop => {}
            }
        }
        if !by_uplink.is_empty() {
            self.give_to_uplink(from, &Action::Send { to: by_uplink, message: message.message().clone() });
        }
        self.metrics.trace.update([trace, bytes << 16 | u64::from(from.0)].map(u64::to_le_bytes).as_flattened());
    }

    /// Checks a message as its receivers do. `sender` is a member's number in the era of this chain.
    fn check_as_receiver(&self, chain: &Chain, sender: MemberId, message: Message) -> Result<Checked, Invalid> {
        #[cfg(test)]
        if matches!(message, Message::Checkpoint(_))
            && self.scenario.without_rule == Some(rorqual_protocol::Rule::CertifiedCheckpoints)
        {
            return Ok(Checked::unchecked(sender, message));
        }
        Checked::new(chain, sender, message)
    }

    /// Sends on the delayed leaders that their receivers have voted without, or that have waited too long.
    pub(super) fn release_leaders(&mut self) {
        for (to, message) in self.leader_delay.release(&self.hosts, self.now_us) {
            let time_us = self.network.arrival_us(&mut self.random, self.now_us, message.sender(), to);
            self.schedule_arrival(time_us, to, message);
        }
    }
}
