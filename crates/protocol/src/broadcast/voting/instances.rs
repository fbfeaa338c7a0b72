//! The votes and the offered vertex in each slot that has no endorsed vertex yet.

use std::collections::{BTreeMap, BTreeSet};

use rorqual_types::{Offer, Position, Slot};

use crate::broadcast::parking::{Arrival, quota_bytes};
use crate::broadcast::slots::Slots;
use crate::host_broadcast::Tally;

/// One slot's broadcast.
#[derive(Default)]
pub(super) struct Instance {
    pub tally: Tally,
    /// The offer that came from the author itself, with the vertex or with this member's chunk.
    pub direct: Option<Offer>,
    /// Whether this member has answered that offer.
    pub is_answered: bool,
    /// Whether a peer had to send a certificate, because the votes did not come by themselves.
    pub was_helped: bool,
    /// The one vertex that is kept for this slot, with its author's offer.
    body: Option<(Offer, Arrival)>,
}

impl Instance {
    pub fn body(&self) -> Option<&(Offer, Arrival)> {
        self.body.as_ref()
    }
}

pub(super) struct Instances {
    by_slot: BTreeMap<Slot, Instance>,
    /// The cost of each author's bodies in `by_slot`. It never exceeds the quota.
    body_bytes: Vec<usize>,
    /// The slots in which something has changed since they were last weighed.
    stale: BTreeSet<Slot>,
}

impl Instances {
    pub fn new(size: usize) -> Self {
        Self { by_slot: BTreeMap::new(), body_bytes: vec![0; size], stale: BTreeSet::new() }
    }

    pub fn len(&self) -> usize {
        self.by_slot.len()
    }

    pub fn get(&self, slot: Slot) -> Option<&Instance> {
        self.by_slot.get(&slot)
    }

    pub fn lacks_body(&self, slots: Slots, slot: Slot) -> bool {
        slots.is_vacant(slot) && self.get(slot).is_none_or(|instance| instance.body.is_none())
    }

    /// Returns a slot's instance for a change, and has it weighed again.
    pub fn touch(&mut self, slot: Slot) -> &mut Instance {
        self.stale.insert(slot);
        self.by_slot.entry(slot).or_default()
    }

    pub fn look_again(&mut self) {
        self.stale.extend(self.by_slot.keys());
    }

    pub fn take_stale(&mut self) -> Option<Slot> {
        self.stale.pop_first()
    }

    /// Keeps a body in place of any other. Over the quota, the author's furthest one goes, and is pulled when needed.
    pub fn keep_body(&mut self, offer: Offer, arrival: Arrival) {
        let slot = offer.ballot.slot;
        self.take_body(slot);
        self.body_bytes[slot.author.index()] += arrival.cost_bytes();
        self.touch(slot).body = Some((offer, arrival));
        while self.body_bytes[slot.author.index()] > quota_bytes(self.body_bytes.len())
            && let Some((&furthest, _)) =
                self.by_slot.iter().rfind(|(at, it)| at.author == slot.author && it.body.is_some())
        {
            self.take_body(furthest);
        }
    }

    pub fn take_body(&mut self, slot: Slot) -> Option<(Offer, Arrival)> {
        let (offer, arrival) = self.by_slot.get_mut(&slot)?.body.take()?;
        self.body_bytes[slot.author.index()] -= arrival.cost_bytes();
        Some((offer, arrival))
    }

    pub fn close(&mut self, slot: Slot) {
        self.take_body(slot);
        self.by_slot.remove(&slot);
        debug_assert!(!self.by_slot.is_empty() || self.body_bytes.iter().all(|bytes| *bytes == 0));
    }

    pub fn close_below(&mut self, floor: Position) {
        while let Some(&slot) = self.by_slot.keys().next().filter(|slot| slot.position < floor) {
            self.close(slot);
        }
    }
}
