//! Takes machines from one era to the next, as the real node does.

use std::sync::Arc;

use rorqual_types::{Chain, MemberId, Seat};

use super::World;
use super::parts::{Era, SimEvent};
use crate::behaviours::adversary_for;
use crate::scenario::{Behaviour, Scenario};

impl World {
    /// Adds the era of this chain if it is new. If it is known, it must be the same.
    pub(super) fn record_era(&mut self, chain: &Arc<Chain>) {
        if let Some(known) = self.eras.get(chain.era() as usize) {
            if known.chain.hash() != chain.hash() {
                self.checks.fail(format!("agreement: there are two eras {}", chain.era()));
            }
            return;
        }
        let machine = |seat: &Seat| {
            self.machines().iter().find(|it| self.hosts[it.index()].config.signer.identity() == seat.identity)
        };
        let machines: Vec<_> = chain.committee().seats().iter().filter_map(machine).collect();
        let faulty = chain.committee().everyone().filter(|it| self.scenario.faulty.contains(machines[it.index()]));
        let scenario = Scenario { faulty, ..self.scenario.clone() };
        self.checks.on_cut_off(self.cut_off_machines(), self.now_us);
        self.checks.begin_era(&scenario, chain);
        if let Some(ended) = self.eras.last() {
            self.checks.on_era_ended(chain, &ended.machines, ended.scenario.faulty, self.now_us);
        }
        self.eras.push(Era { chain: Arc::clone(chain), machines, scenario });
    }

    /// Stops a machine with all its writes done.
    pub(super) fn stop(&mut self, machine: MemberId) {
        while self.hosts[machine.index()].writing.is_some() {
            self.finish_write(machine);
        }
        self.take_down(machine, true, |unsynced| unsynced);
    }

    /// Restarts a machine in the era of this chain, if it is up and knows of no such era yet.
    pub(super) fn enter_era(&mut self, machine: MemberId, chain: Arc<Chain>) {
        if !self.hosts[machine.index()].is_up || chain.era() <= self.known_era(machine).era() {
            return;
        }
        self.record_era(&chain);
        self.stop(machine);
        let host = &mut self.hosts[machine.index()];
        host.disk.latest_era = Some(chain);
        // An adversary must know its enclave's seed, and only one that replays has a use for what it has kept.
        if let Some(behaviour) =
            self.scenario.behaviour_of(machine).filter(|it| host.adversary.is_some() && *it != Behaviour::Replay)
        {
            self.replace_enclave(machine);
            self.hosts[machine.index()].adversary = Some(adversary_for(behaviour));
        }
        self.start(machine);
        if self.hosts[machine.index()].member.is_none() {
            self.checks.on_crash(machine, self.now_us);
        }
    }

    /// Has each machine tell the others of a later era, as two ends do when they greet each other. A machine that has
    /// no seat tells the members too, and adversaries tell nobody.
    pub(super) fn announce_eras(&mut self) {
        let honest =
            self.machines().filter(|it| self.hosts[it.index()].is_up && self.hosts[it.index()].adversary.is_none());
        for from in honest.iter() {
            let chain = self.known_era(from);
            for to in (self.machines() - self.network.cut[from.index()]).iter() {
                if self.known_era(to).era() < chain.era() {
                    let time_us = self.network.arrival_us(&mut self.random, self.now_us, from, to);
                    let incarnation = self.hosts[to.index()].incarnation;
                    self.queue.push(time_us, SimEvent::EraAnnouncement { to, incarnation, chain: Arc::clone(&chain) });
                }
            }
        }
    }
}
