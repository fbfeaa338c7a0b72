//! How long a vertex takes to reach every correct member: as a certificate, and whole.

use std::collections::BTreeMap;
use std::ops::Range;

use rorqual_protocol::Member;
use rorqual_types::{MemberId, MemberSet, Slot, Vertex};

#[derive(Default)]
struct Reach {
    members: MemberSet,
    /// When the last of them was added.
    latest_us: u64,
}

impl Reach {
    fn add(&mut self, member: MemberId, now_us: u64) {
        if self.members.insert(member) {
            self.latest_us = now_us;
        }
    }
}

#[derive(Default)]
struct Journey {
    sent_us: u64,
    certified: Reach,
    held: Reach,
    /// A correct member has made it a strong parent. No other can hold up a round.
    is_built_on: bool,
}

#[derive(Default)]
pub(crate) struct Spread(BTreeMap<Slot, Journey>);

impl Spread {
    /// A faulty author's vertex counts from when a correct one would have sent it.
    pub fn on_sent(&mut self, slot: Slot, now_us: u64) {
        self.0.entry(slot).or_insert(Journey { sent_us: now_us, ..Journey::default() });
    }

    pub fn on_own_vertex(&mut self, vertex: &Vertex) {
        for parent in vertex.parent_slots() {
            self.0.entry(parent).and_modify(|journey| journey.is_built_on = true);
        }
    }

    pub fn on_poll(&mut self, member: &Member, id: MemberId, now_us: u64) {
        const FOLLOWED_ROUNDS: u64 = 16;
        let mut from = member.output();
        from.round = from.round.saturating_sub(FOLLOWED_ROUNDS);
        for (slot, journey) in self.0.range_mut(from.of(MemberId(0))..).filter(|(_, it)| !it.held.members.contains(id))
        {
            if member.is_certified(*slot) {
                journey.certified.add(id, now_us);
            }
            if member.digest(*slot).is_some() {
                journey.held.add(id, now_us);
            }
        }
    }

    /// The longest times to a certificate and to the DAG, over the vertices sent in a window and built on.
    /// `None` if there is no such vertex, or one never got everywhere.
    pub fn longest_us(&self, window_us: Range<u64>, correct: MemberSet) -> Option<(u64, u64)> {
        let counted = self.0.values().filter(|journey| journey.is_built_on && window_us.contains(&journey.sent_us));
        let times = counted.map(|Journey { sent_us, certified, held, .. }| {
            (held.members == correct).then(|| (certified.latest_us - sent_us, held.latest_us - sent_us))
        });
        times.collect::<Option<Vec<_>>>()?.into_iter().reduce(|most, one| (most.0.max(one.0), most.1.max(one.1)))
    }
}
