//! Measures how long a vertex takes to reach every correct member: as a certificate, and whole.

use std::collections::BTreeMap;
use std::ops::Range;

use rorqual_protocol::Member;
use rorqual_types::{MemberId, MemberSet, Slot, Vertex};

#[derive(Default)]
struct Reach {
    members: MemberSet,
    /// The last of the members was added at this time.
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
struct Arrivals {
    sent_us: u64,
    /// These correct members know which vertex is endorsed in the slot.
    certified: Reach,
    /// These correct members have the vertex in their DAG.
    held: Reach,
    /// A correct member has made the vertex a strong parent. No other vertex can hold up a round.
    is_built_on: bool,
}

#[derive(Default)]
pub(crate) struct Propagation(BTreeMap<Slot, Arrivals>);

impl Propagation {
    /// Notes when a vertex is first sent. A faulty author's vertex counts from when a correct one would have sent it.
    pub fn on_sent(&mut self, slot: Slot, now_us: u64) {
        self.0.entry(slot).or_insert(Arrivals { sent_us: now_us, ..Arrivals::default() });
    }

    /// Notes the parents of a vertex that a correct member proposes.
    pub fn on_own_vertex(&mut self, vertex: &Vertex) {
        for parent in vertex.parent_slots() {
            self.0.entry(parent).and_modify(|arrivals| arrivals.is_built_on = true);
        }
    }

    /// Notes which of the recent vertices have reached a correct member.
    pub fn on_poll(&mut self, member: &Member, id: MemberId, now_us: u64) {
        const FOLLOWED_ROUNDS: u64 = 16;
        let mut from = member.output();
        from.round = from.round.saturating_sub(FOLLOWED_ROUNDS);
        for (slot, arrivals) in self.0.range_mut(from.of(MemberId(0))..).filter(|(_, it)| !it.held.members.contains(id))
        {
            if member.knows_endorsed(*slot) {
                arrivals.certified.add(id, now_us);
            }
            if member.digest(*slot).is_some() {
                arrivals.held.add(id, now_us);
            }
        }
    }

    /// Returns the longest times to a certificate and to the DAG, over the vertices sent in a window and built on.
    /// Returns `None` if there is no such vertex, or one never got everywhere.
    pub fn longest_us(&self, window_us: Range<u64>, correct: MemberSet) -> Option<(u64, u64)> {
        let counted = self.0.values().filter(|arrivals| arrivals.is_built_on && window_us.contains(&arrivals.sent_us));
        let times = counted.map(|Arrivals { sent_us, certified, held, .. }| {
            (held.members == correct).then(|| (certified.latest_us - sent_us, held.latest_us - sent_us))
        });
        times.collect::<Option<Vec<_>>>()?.into_iter().reduce(|most, one| (most.0.max(one.0), most.1.max(one.1)))
    }
}
