//! Crashes members, or cuts them off, at the steps of a recovery that the scenario names.

use rand::Rng;
use rorqual_protocol::Member;
use rorqual_types::{MemberId, MemberSet};

use super::World;
use super::parts::SimEvent;
use crate::scenario::{Fault, Interruption, Outage};

impl World {
    /// Schedules the interruptions that are due, now that a correct machine's member has been polled.
    pub(super) fn interrupt_recovery(&mut self, machine: MemberId) {
        let Some(step) = self.hosts[machine.index()].member.as_ref().and_then(Member::freeze_step) else { return };
        let due: Vec<_> = self.interruptions.extract_if(.., |it| it.step <= step).collect();
        for Interruption { after_us, members, outage, lasts_us, .. } in due {
            let from_us = self.now_us + after_us;
            let noticed = self.random.random();
            let mut schedule = |time_us, fault| self.queue.push(time_us, SimEvent::Fault(fault));
            if outage == Outage::Crash {
                members.iter().for_each(|member| schedule(from_us, Fault::Crash { member, noticed }));
                members.iter().for_each(|member| schedule(from_us + lasts_us, Fault::Start(member)));
            } else {
                let rest = (0..self.hosts.len() as u16).map(MemberId).collect::<MemberSet>() - members;
                schedule(from_us, Fault::Cut { from: members, to: rest, noticed });
                if outage == Outage::Cut {
                    schedule(from_us, Fault::Cut { from: rest, to: members, noticed });
                }
                schedule(from_us + lasts_us, Fault::Heal);
            }
            self.healed_us = self.healed_us.max(from_us + lasts_us);
            self.checks.on_late_fault(&self.scenario, self.healed_us);
        }
    }
}
