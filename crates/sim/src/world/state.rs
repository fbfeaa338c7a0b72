//! Holds the whole state of a run, and answers the questions that every other file of the world asks.

use std::rc::Rc;
use std::sync::Arc;

use rorqual_protocol::{Checked, Config, Event, Member};
use rorqual_types::erasure::Coder;
use rorqual_types::{Chain, MemberId, MemberSet};

use super::parts::{Eras, Host, LeaderDelay, Load, Network, Operators, Queue, SimEvent};
use crate::checks::Checks;
use crate::measurement::Metrics;
use crate::random::Random;
use crate::scenario::{Interruption, PlannedChange, Scenario};

pub(crate) struct World {
    /// The scenario does not change during a run.
    pub scenario: Scenario,
    /// This is the chain of the first era.
    pub chain: Arc<Chain>,
    pub eras: Eras,
    /// Virtual time counts from the start of the run.
    pub now_us: u64,
    /// Every draw of the run comes from here, the adversaries' too.
    pub random: Random,
    /// These events have yet to happen. Members' own timers are in their hosts instead.
    pub queue: Queue<SimEvent>,

    /// Each machine has its host at the index that is its number, whether or not it has a seat.
    pub hosts: Vec<Host>,
    /// The checks hold these machines to every property. It starts as all but the faulty. A machine joins when it has
    /// recovered from the loss of its disk, and leaves when it crashes for good.
    pub correct: MemberSet,
    /// These machines have recovered from the loss of a disk, and do not count as correct yet.
    pub(super) recovering: MemberSet,
    /// These machines have had input since their last poll. Time stands still until the set is empty.
    pub(super) unpolled: MemberSet,
    /// All members' tasks share this working memory for erasure coding.
    pub(super) coder: Coder,

    pub network: Network,
    /// It is empty unless the scenario delays leaders.
    pub(super) leader_delay: LeaderDelay,
    pub load: Load,
    pub(super) operators: Operators,
    /// These wait for a correct member to reach their step of a recovery.
    pub(super) interruptions: Vec<Interruption>,
    /// All faults that are scheduled so far have healed by this time.
    pub(super) healed_us: u64,

    pub checks: Checks,
    pub metrics: Metrics,
}

impl World {
    /// Returns every machine, whether or not it has a seat.
    pub fn machines(&self) -> MemberSet {
        (0..self.hosts.len() as u16).map(MemberId).collect()
    }

    /// Returns the members that run on correct machines.
    pub(super) fn correct_members(&self) -> impl Iterator<Item = &Member> {
        self.correct.iter().filter_map(|machine| self.hosts[machine.index()].member.as_ref())
    }

    /// Returns the era in which a machine's member runs, or last ran.
    pub fn era_at(&self, machine: MemberId) -> usize {
        self.hosts[machine.index()].config.chain.era() as usize
    }

    /// Returns the chain of the latest era that a machine's disk knows of.
    pub(super) fn known_era(&self, machine: MemberId) -> Arc<Chain> {
        Arc::clone(self.hosts[machine.index()].disk.latest_era.as_ref().unwrap_or(&self.chain))
    }

    /// Returns a machine's configuration for the era of this chain, or `None` if it has no seat there.
    pub(super) fn config_in(&self, machine: MemberId, chain: &Arc<Chain>) -> Option<Config> {
        let host = &self.hosts[machine.index()];
        let mut config = self.eras.config_in(chain, machine, &host.config)?;
        let is_stubborn = self.scenario.breaking.keeps_enclave && host.adversary.is_some();
        config.has_enclave = host.wants_enclave && (chain.allows_enclave(config.me) || is_stubborn);
        Some(config)
    }

    /// Returns the next change of members, unless none is left or the operators have given up.
    pub(super) fn planned_change(&self) -> Option<&PlannedChange> {
        let changed = self.eras.latest().chain.successions_since(0).into_iter().filter(|it| !it.is_recovery()).count();
        self.scenario.changes.get(changed).filter(|_| !self.operators.has_given_up)
    }

    /// Gives an event to a machine's member, if one runs there. The member is polled later in the same instant.
    pub fn give_event(&mut self, machine: MemberId, event: Event) {
        let host = &mut self.hosts[machine.index()];
        let now = host.now(self.now_us);
        if let Some(running) = &mut host.member {
            self.checks.on_event(machine, &event);
            running.handle(now, event);
            self.unpolled.insert(machine);
        }
    }

    /// Has a message arrive at this time, unless its receiver crashes before.
    pub fn schedule_arrival(&mut self, time_us: u64, to: MemberId, message: Rc<Checked>) {
        debug_assert!(time_us >= self.now_us);
        self.queue.push(time_us, SimEvent::Arrival { to, incarnation: self.hosts[to.index()].incarnation, message });
    }
}
