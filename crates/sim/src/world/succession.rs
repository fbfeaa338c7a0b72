//! Machines on their way from one era to the next, as the real node takes them.

use std::sync::Arc;

use rorqual_protocol::Config;
use rorqual_types::era::Succession;
use rorqual_types::{Chain, MemberId, MemberSet, Seat};

use super::{Happening, World};
use crate::faults::Fault;
use crate::{Behaviour, Scenario};

pub(crate) struct Era {
    pub chain: Arc<Chain>,
    /// By member.
    pub machines: Vec<MemberId>,
    /// With its faulty members numbered as in this era.
    pub scenario: Scenario,
}

impl Era {
    pub fn number_of(&self, machine: MemberId) -> Option<MemberId> {
        self.machines.iter().position(|it| *it == machine).map(|index| MemberId(index as u16))
    }
}

impl World {
    pub fn machines(&self) -> MemberSet {
        (0..self.hosts.len() as u16).map(MemberId).collect()
    }

    pub fn latest_era(&self) -> &Era {
        &self.eras[self.eras.len() - 1]
    }

    /// In which its member runs, or last ran.
    pub fn era_at(&self, machine: MemberId) -> usize {
        self.hosts[machine.index()].config.chain.era() as usize
    }

    pub fn known_era(&self, machine: MemberId) -> Arc<Chain> {
        Arc::clone(self.hosts[machine.index()].disk.latest_era.as_ref().unwrap_or(&self.chain))
    }

    pub fn config_in(&self, machine: MemberId, chain: &Arc<Chain>) -> Option<Config> {
        let (me, config) = (self.eras[chain.era() as usize].number_of(machine)?, &self.hosts[machine.index()].config);
        let dealt = chain.genesis().coin_secrets(me, config.signer.as_ref());
        let first = || self.first_coin_secrets[machine.index()].clone();
        Some(Config { chain: Arc::clone(chain), me, coin_secrets: dealt.unwrap_or_else(first), ..config.clone() })
    }

    pub(super) fn note_era(&mut self, chain: &Arc<Chain>) {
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
        self.checks.begin_era(&scenario, chain);
        self.eras.push(Era { chain: Arc::clone(chain), machines, scenario });
    }

    pub(super) fn on_succession(&mut self, machine: MemberId, succession: &Succession) {
        let host = &self.hosts[machine.index()];
        match host.config.chain.follow(succession.clone()) {
            Ok(chain) => {
                self.queue.push(self.now_us, Happening::News { to: machine, life: host.life, chain: chain.into() })
            }
            Err(error) => self.checks.fail(format!("member {machine} ended its era, and {error}")),
        }
    }

    /// Stops a machine with all its writes done.
    pub(super) fn stop(&mut self, machine: MemberId) {
        while self.hosts[machine.index()].writing.is_some() {
            self.finish_write(machine);
        }
        self.crash(machine, true, |unsynced| unsynced);
    }

    pub(super) fn learn(&mut self, machine: MemberId, chain: Arc<Chain>) {
        if !self.hosts[machine.index()].is_up || chain.era() <= self.known_era(machine).era() {
            return;
        }
        self.note_era(&chain);
        self.stop(machine);
        let host = &mut self.hosts[machine.index()];
        host.disk.latest_era = Some(chain);
        // An adversary must know its enclave's seed, and only one that replays has a use for what it has kept.
        if let Some(behaviour) =
            self.scenario.behaviour.filter(|it| host.adversary.is_some() && *it != Behaviour::Replay)
        {
            self.inflict(Fault::ReplaceEnclave(machine));
            self.hosts[machine.index()].adversary = Some(behaviour.adversary());
        }
        self.start(machine);
    }

    /// As two ends do when they greet each other. A machine that has no seat tells the members, and adversaries
    /// tell nobody.
    pub(super) fn spread_news(&mut self) {
        let honest =
            self.machines().filter(|it| self.hosts[it.index()].is_up && self.hosts[it.index()].adversary.is_none());
        for from in honest.iter() {
            let chain = self.known_era(from);
            for to in (self.machines() - self.network.cut[from.index()]).iter() {
                if self.known_era(to).era() < chain.era() {
                    let time_us = self.network.arrival_us(&mut self.random, self.now_us, from, to);
                    let life = self.hosts[to.index()].life;
                    self.queue.push(time_us, Happening::News { to, life, chain: Arc::clone(&chain) });
                }
            }
        }
    }
}
