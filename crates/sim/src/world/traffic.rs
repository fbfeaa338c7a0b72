//! A message's way from one member to another, past any adversary at either end.

use std::rc::Rc;

use rorqual_protocol::{Action, Checked, Event, Message, Outcome, Rule};
use rorqual_types::codec::Framed;
use rorqual_types::{MemberId, MemberSet};

use super::{Era, Happening, World};
use crate::behaviours::{Adversary, Command, Context};
use crate::faults::Fault;
use crate::host::Host;
use crate::network::Fate;

/// The length that comes before each message on a real link.
const FRAME_PREFIX_BYTES: usize = 4;

impl World {
    pub(super) fn arrive(&mut self, to: MemberId, checked: Rc<Checked>) {
        let mut is_heard = true;
        self.ask_adversary(to, |adversary, context| {
            is_heard = adversary.receive(context, checked.sender(), checked.message())
        });
        if is_heard {
            self.tell(to, Event::Message(Rc::unwrap_or_clone(checked)));
        }
    }

    /// An adversary is shown its member's vertex whole, even where that would go out in chunks.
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
                Outcome::Scanned(scan) => self.tell(member, Event::Scanned(scan)),
                Outcome::Made(checked) => {
                    offered = Some(checked.message().clone());
                    self.tell(member, Event::Message(checked));
                }
            }
        }
    }

    pub(super) fn send(&mut self, from: MemberId, to: MemberSet, message: Message) {
        if let Some((spread, slot)) = self.metrics.spread.as_mut().zip(message.carried()) {
            spread.on_sent(slot, self.now_us);
        }
        if self.hosts[from.index()].adversary.is_some() {
            return self.ask_adversary(from, |adversary, context| adversary.send(context, to, message));
        }
        if self.correct.contains(from)
            && let Some(slot) = self.checks.on_send(&self.hosts[from.index()].config, &message, self.now_us)
            && self.era_at(from) == 0
        {
            self.metrics.on_vertex_sent(slot, self.now_us);
            if self.hosts[from.index()].member.as_ref().is_some_and(|member| member.digest(slot).is_some()) {
                self.metrics.on_vertex_held(self.chain.committee(), from, slot, self.now_us);
            }
        }
        self.transmit(from, to, message);
    }

    pub(super) fn ask_adversary(&mut self, me: MemberId, ask: impl FnOnce(&mut dyn Adversary, &mut Context)) {
        let Host { adversary: Some(adversary), member: Some(member), config, enclave, disk, .. } =
            &mut self.hosts[me.index()]
        else {
            return;
        };
        let era = config.chain.era() as usize;
        let (scenario, random, now_us) = (&self.eras[era].scenario, &mut self.random, self.now_us);
        let mut context = Context { scenario, config, member, enclave, disk, random, now_us, commands: Vec::new() };
        ask(adversary.as_mut(), &mut context);
        for command in context.commands {
            match command {
                Command::Send { to, message, after_us: 0 } => self.transmit(me, to, *message),
                Command::Send { to, message, after_us } => {
                    self.queue.push(now_us + after_us, Happening::AdversarySend { from: me, era, to, message });
                }
                Command::Crash => {
                    self.queue.push(now_us, Happening::Fault(Fault::Crash { member: me, noticed: false }))
                }
                Command::ReplaceEnclave => self.queue.push(now_us, Happening::Fault(Fault::ReplaceEnclave(me))),
            }
        }
    }

    /// All receivers would check a message alike, so unless its cost is measured it is checked once. `from` is a
    /// machine, and `to` are numbers in its era.
    pub fn transmit(&mut self, from: MemberId, to: MemberSet, message: Message) {
        let (era, sender) = (self.era_at(from), self.hosts[from.index()].config.me);
        let Era { chain, machines, .. } = &self.eras[era];
        let to: MemberSet = to.iter().map(|it| machines[it.index()]).filter(|it| self.era_at(*it) == era).collect();
        let (to, bytes) = (to & self.links[from.index()], (FRAME_PREFIX_BYTES + message.encoded_len()) as u64);
        let has_uplink = self.hosts[from.index()].sender.is_some();
        self.metrics.wire_bytes += if has_uplink { 0 } else { bytes * to.len() as u64 };
        for _ in (1..to.len()).filter(|_| self.scenario.measures_costs) {
            std::hint::black_box(Checked::new(chain, sender, message.clone())).ok();
        }
        let checked = match message {
            Message::Checkpoint(_) if self.scenario.without_rule == Some(Rule::CertifiedCheckpoints) => {
                Checked::unchecked(sender, message)
            }
            message => match Checked::new(chain, sender, message) {
                Ok(checked) => checked,
                Err(invalid) if self.correct.contains(from) => {
                    return self.checks.fail(format!("correct member {from} sent {invalid}"));
                }
                Err(_) => return,
            },
        };
        let message = Rc::new(checked);
        let mut trace = self.now_us;
        let mut by_uplink = MemberSet::EMPTY;
        for to in to.iter() {
            match self.network.fate(&mut self.random, from, to, message.message()) {
                Fate::Pass if self.scenario.delays_leaders && self.delay_leader(to, &message) => {}
                Fate::Pass if has_uplink => by_uplink = by_uplink | self.eras[era].number_of(to).into_iter().collect(),
                Fate::Pass => {
                    let time_us = self.network.arrival_us(&mut self.random, self.now_us, from, to);
                    trace = trace.rotate_left(7) ^ time_us ^ u64::from(to.0);
                    let life = self.hosts[to.index()].life;
                    self.queue.push(time_us, Happening::Arrival { to, life, message: Rc::clone(&message) });
                }
                Fate::Hold => self.held.push((to, Rc::clone(&message))),
                Fate::Drop => {}
            }
        }
        if !by_uplink.is_empty() {
            self.give_to_uplink(from, &Action::Send { to: by_uplink, message: message.message().clone() });
        }
        self.metrics.trace.update([trace, bytes << 16 | u64::from(from.0)].map(u64::to_le_bytes).as_flattened());
    }
}
