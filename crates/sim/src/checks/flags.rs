//! After GST no correct member is marked late.

use rorqual_protocol::Member;
use rorqual_types::{MemberId, MemberSet};

use super::Verdict;
use crate::Scenario;

/// For what faults leave behind: messages on their way, catching up, and a change of term.
const SETTLING_DELTAS: u64 = 100;

const LARGEST_QUEUE_BITS: u64 = 8 << 18;

pub(super) struct Flags {
    faulty: MemberSet,
    /// `None` if delays are never within Δ.
    from_us: Option<u64>,
    marked: Vec<MemberSet>,
}

impl Flags {
    pub fn new(scenario: &Scenario) -> Self {
        // An uplink's queue is part of a message's delay, and only a very fast one is sure to keep it short.
        let queue_us = scenario.uplinks_bits_per_s.iter().min().map_or(0, |rate| LARGEST_QUEUE_BITS * 1_000_000 / rate);
        let slowest_us = scenario.delays.most_us() + queue_us + 2 * scenario.write_us + scenario.enclave_us;
        let from_us =
            if scenario.faults.is_empty() { 0 } else { scenario.healed_us() + SETTLING_DELTAS * scenario.delta_us };
        Self {
            faulty: scenario.faulty,
            from_us: (slowest_us <= scenario.delta_us
                && !scenario.tolerates_broken_enclaves
                && !scenario.is_scripted
                && scenario.changes.is_empty()
                && !scenario.delays_leaders)
                .then_some(from_us),
            marked: vec![MemberSet::EMPTY; scenario.machines()],
        }
    }

    pub fn on_poll(&mut self, member: &Member, id: MemberId, now_us: u64) -> Verdict {
        let late = member.late_members() - self.faulty;
        let new = late - std::mem::replace(&mut self.marked[id.index()], late);
        match new.iter().next().filter(|_| self.from_us.is_some_and(|from_us| now_us >= from_us)) {
            Some(victim) => {
                let mark = member.view().members[victim.index()].late;
                Err(format!("member {id} marked correct member {victim} late after GST, at {now_us} us: {mark:?}"))
            }
            None => Ok(()),
        }
    }
}
