//! An asynchronous network that hides each round's first anchor, which under Bullshark is its steady leader.

use std::rc::Rc;

use rorqual_protocol::{Checked, Message};
use rorqual_types::{MemberId, Slot};

use crate::world::{Happening, World};

/// Even an asynchronous network delivers in the end. This matters only while no member has a reason to move on.
const LONGEST_DELTAS: u64 = 200;

pub(crate) struct Delayed {
    to: MemberId,
    slot: Slot,
    until_us: u64,
    message: Rc<Checked>,
}

impl World {
    fn has_voted_without(&self, member: MemberId, slot: Slot) -> bool {
        self.hosts[member.index()].member.as_ref().is_none_or(|running| running.proposed() > slot.position)
    }

    fn leader_in(&self, to: MemberId, message: &Message) -> Option<Slot> {
        let (slot, member) = (message.carried()?, self.hosts[to.index()].member.as_ref()?);
        (slot.author != to && member.first_anchor(slot.position) == Some(slot.author)).then_some(slot)
    }

    /// Returns whether it keeps the message back.
    pub(crate) fn delay_leader(&mut self, to: MemberId, message: &Rc<Checked>) -> bool {
        let Some(slot) = self.leader_in(to, message.message()).filter(|slot| !self.has_voted_without(to, *slot)) else {
            return false;
        };
        let until_us = self.now_us + LONGEST_DELTAS * self.scenario.delta_us;
        self.delayed.push(Delayed { to, slot, until_us, message: Rc::clone(message) });
        true
    }

    pub(crate) fn release_leaders(&mut self) {
        let mut delayed = std::mem::take(&mut self.delayed);
        delayed.retain(|Delayed { to, slot, until_us, message }| {
            let is_free = *until_us <= self.now_us || self.has_voted_without(*to, *slot);
            if is_free {
                let time_us = self.network.arrival_us(&mut self.random, self.now_us, message.sender(), *to);
                let life = self.hosts[to.index()].life;
                self.queue.push(time_us, Happening::Arrival { to: *to, life, message: Rc::clone(message) });
            }
            !is_free
        });
        self.delayed = delayed;
    }
}
