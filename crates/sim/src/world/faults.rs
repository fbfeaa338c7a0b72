//! Injects faults, and brings machines and their links down and up.

use rand::Rng;
use rorqual_protocol::Event;
use rorqual_types::{MemberId, MemberSet};

use super::World;
use crate::machine::VirtualEnclave;
use crate::scenario::{Degradation, Fault};

impl World {
    pub fn inject(&mut self, fault: Fault) {
        // Whoever is cut off has been so until now, whether or not this fault ends that.
        self.checks.on_cut_off(self.cut_off_machines(), self.now_us);
        match fault {
            Fault::Crash { member, noticed } => {
                let draw = self.random.random::<u32>() as usize;
                self.crash(member, noticed, |unsynced| draw % (unsynced + 1));
            }
            Fault::Start(member) => self.start(member),
            Fault::ReplaceEnclave(member) => self.replace_enclave(member),
            Fault::LoseEnclave { member, noticed } => {
                self.hosts[member.index()].enclave_session += 1;
                self.hosts[member.index()].is_enclave_down = true;
                if noticed {
                    self.give_event(member, Event::EnclaveLost);
                }
            }
            Fault::SwitchMode(member) => {
                let host = &mut self.hosts[member.index()];
                host.wants_enclave ^= !host.is_up;
            }
            Fault::BackUpDisk(member) => {
                let host = &mut self.hosts[member.index()];
                host.backup.insert(host.disk.clone()).crash(0);
            }
            Fault::RestoreDisk(member) => {
                let host = &mut self.hosts[member.index()];
                host.disk = host.backup.take().expect("a backup comes first");
            }
            Fault::LoseDisk(member) => self.hosts[member.index()].disk.lose(),
            Fault::Cut { from, to, noticed } => {
                for sender in from.iter() {
                    self.network.cut[sender.index()] = self.network.cut[sender.index()] | to.without(sender);
                    for receiver in to.without(sender).iter().filter(|_| noticed) {
                        self.set_link(sender, receiver, false);
                    }
                }
            }
            Fault::Degrade(degradation) => self.network.degradation = degradation,
            Fault::Heal => {
                self.network.degradation = Degradation::default();
                self.network.cut.fill(MemberSet::EMPTY);
                for member in self.machines().iter() {
                    self.connect(member, false);
                }
            }
        }
    }

    pub(super) fn replace_enclave(&mut self, member: MemberId) {
        let host = &mut self.hosts[member.index()];
        let retired = std::mem::replace(&mut host.enclave, VirtualEnclave::new(&self.chain, &mut self.random));
        host.enclave_session += 1;
        if let Some(adversary) = &mut host.adversary {
            adversary.keep_enclave(retired);
        }
        self.give_event(member, Event::EnclaveLost);
        self.connect_enclave(member);
    }

    /// Returns the machines that are down, or have a link on which a message can be lost or take longer than Δ.
    pub(super) fn cut_off_machines(&self) -> MemberSet {
        if self.network.is_degraded() || !self.scenario.has_timely_links() {
            return self.machines();
        }
        let is_cut = |from: MemberId, to: MemberId| self.network.cut[from.index()].contains(to);
        let has_cut_link = |one| self.machines().iter().any(|other| is_cut(one, other) || is_cut(other, one));
        self.machines().filter(|machine| !self.hosts[machine.index()].is_up || has_cut_link(machine))
    }

    /// Takes a machine down. If that is `noticed`, its peers see their links close. `survivors` picks how many of the
    /// unsynced records had reached the disk.
    pub fn crash(&mut self, member: MemberId, noticed: bool, survivors: impl FnOnce(usize) -> usize) {
        self.checks.on_crash(member, self.now_us);
        self.take_down(member, noticed, survivors);
    }

    /// Does what a crash does, for a machine that starts again in the same instant and so ends no gap.
    pub(super) fn take_down(&mut self, member: MemberId, noticed: bool, survivors: impl FnOnce(usize) -> usize) {
        let host = &mut self.hosts[member.index()];
        host.crash(survivors);
        if !host.config.enclave_outlives_host {
            host.enclave = VirtualEnclave::new(&self.chain, &mut self.random);
        }
        self.load.forget_tickets(member);
        self.network.connected[member.index()] = MemberSet::EMPTY;
        for peer in self.machines().iter().filter(|_| noticed) {
            self.set_link(peer, member, false);
        }
    }

    /// Brings a machine up, if it is down. It runs a member if it has a seat in the latest era that it knows of.
    pub fn start(&mut self, member: MemberId) {
        let host = &mut self.hosts[member.index()];
        if !std::mem::replace(&mut host.is_up, true)
            && let Some(config) = self.config_in(member, &self.known_era(member))
        {
            let host = &mut self.hosts[member.index()];
            host.start_member(config, self.scenario.uplink_bits_per_s(member).is_some(), self.now_us);
            self.checks.on_start(&host.config, member, self.now_us);
            if let Some(running) = host.member.as_ref().filter(|_| self.correct.contains(member)) {
                self.checks.on_correct_start(running, member);
            }
            self.connect_enclave(member);
            self.connect(member, true);
        }
    }

    fn connect_enclave(&mut self, member: MemberId) {
        if self.hosts[member.index()].config.has_enclave && !self.hosts[member.index()].is_enclave_down {
            self.give_event(member, Event::EnclaveConnected);
        }
    }

    /// Brings up the links between a member and the running peers of its era. `is_new` says that the peers' links to it
    /// are new too, whether or not they saw the old ones close.
    fn connect(&mut self, member: MemberId, is_new: bool) {
        for peer in self.machines().without(member).iter() {
            if self.hosts[peer.index()].member.is_none() || self.hosts[member.index()].member.is_none() {
                continue;
            }
            if self.era_at(peer) != self.era_at(member) {
                self.set_link(peer, member, false);
                continue;
            }
            if is_new {
                self.network.connected[peer.index()].remove(member);
            }
            for (from, to) in [(member, peer), (peer, member)] {
                if !self.network.cut[from.index()].contains(to) {
                    self.set_link(from, to, true);
                }
            }
        }
    }

    /// Brings one direction of a link up or down, and tells the sender if that is a change.
    fn set_link(&mut self, from: MemberId, to: MemberId, is_up: bool) {
        let links = &mut self.network.connected[from.index()];
        if links.contains(to) != is_up {
            *links = if is_up { links.with(to) } else { links.without(to) };
            if let Some(to) = self.eras[self.era_at(from)].number_of(to) {
                self.give_event(from, if is_up { Event::Connected(to) } else { Event::Disconnected(to) });
            }
        }
    }
}
