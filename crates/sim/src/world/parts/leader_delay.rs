//! Makes the network asynchronous, by hiding each round's first anchor. Under Bullshark that is the steady leader.

use std::rc::Rc;

use rorqual_protocol::{Checked, Message};
use rorqual_types::{MemberId, Slot};

use super::Host;

/// Even an asynchronous network delivers in the end. This matters only while no member has a reason to move on.
const LONGEST_DELTAS: u64 = 200;

struct Delayed {
    to: MemberId,
    /// The message carries the vertex of this slot.
    slot: Slot,
    /// It is released at this time at the latest.
    until_us: u64,
    message: Rc<Checked>,
}

pub(crate) struct LeaderDelay {
    longest_us: u64,
    /// These messages are kept back, in the order in which they were sent.
    delayed: Vec<Delayed>,
}

impl LeaderDelay {
    pub fn new(delta_us: u64) -> Self {
        Self { longest_us: LONGEST_DELTAS * delta_us, delayed: Vec::new() }
    }

    /// Keeps a message back if it carries a leader that its receiver could still vote for. Returns whether it did.
    pub fn delay(&mut self, hosts: &[Host], to: MemberId, message: &Rc<Checked>, now_us: u64) -> bool {
        let host = &hosts[to.index()];
        let Some(slot) = leader_in(host, to, message.message()).filter(|slot| !has_voted_without(host, *slot)) else {
            return false;
        };
        self.delayed.push(Delayed { to, slot, until_us: now_us + self.longest_us, message: Rc::clone(message) });
        true
    }

    /// Returns the messages that may now go on, each after its receiver.
    pub fn release(&mut self, hosts: &[Host], now_us: u64) -> Vec<(MemberId, Rc<Checked>)> {
        let is_free = |it: &mut Delayed| it.until_us <= now_us || has_voted_without(&hosts[it.to.index()], it.slot);
        self.delayed.extract_if(.., is_free).map(|it| (it.to, it.message)).collect()
    }
}

fn has_voted_without(host: &Host, slot: Slot) -> bool {
    host.member.as_ref().is_none_or(|member| member.proposed() > slot.position)
}

/// Returns the slot of the message's vertex, if its receiver takes that for another member's first anchor.
fn leader_in(host: &Host, to: MemberId, message: &Message) -> Option<Slot> {
    let slot = message.carried()?;
    let member = host.member.as_ref()?;
    (slot.author != to && member.first_anchor(slot.position) == Some(slot.author)).then_some(slot)
}
