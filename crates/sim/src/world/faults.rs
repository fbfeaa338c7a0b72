//! What can go wrong with a machine or the network.

use rand::Rng;
use rorqual_protocol::Event;
use rorqual_types::{MemberId, MemberSet};

use crate::host::VirtualEnclave;
use crate::network::Weather;
use crate::world::{Sender, World};

#[derive(Clone, Copy, Debug)]
pub(crate) enum Fault {
    /// The host dies, and loses some of its unsynced writes. If it is `noticed`, its peers see their links close.
    Crash {
        member: MemberId,
        noticed: bool,
    },
    Start(MemberId),
    ReplaceEnclave(MemberId),
    /// Its enclave stops for good. Unless that is `noticed`, it hangs with its link open.
    LoseEnclave {
        member: MemberId,
        noticed: bool,
    },
    /// Its operator gives it an enclave, or takes that away, while it is down.
    SwitchMode(MemberId),
    /// These three are for a member that counts among the faulty. The last two need it to be down.
    BackUpDisk(MemberId),
    RestoreDisk(MemberId),
    LoseDisk(MemberId),
    /// One way.
    Cut {
        from: MemberSet,
        to: MemberSet,
        noticed: bool,
    },
    Weather(Weather),
    /// Ends all cuts and all weather.
    Heal,
}

impl World {
    pub(crate) fn inflict(&mut self, fault: Fault) {
        match fault {
            Fault::Crash { member, noticed } => {
                let draw = self.random.random::<u32>() as usize;
                self.crash(member, noticed, |unsynced| draw % (unsynced + 1));
            }
            Fault::Start(member) => self.start(member),
            Fault::ReplaceEnclave(member) => {
                let host = &mut self.hosts[member.index()];
                let retired = std::mem::replace(&mut host.enclave, VirtualEnclave::new(&self.chain, &mut self.random));
                host.enclave_link += 1;
                if let Some(adversary) = &mut host.adversary {
                    adversary.keep_enclave(retired);
                }
                self.tell(member, Event::EnclaveLost);
                self.connect_enclave(member);
            }
            Fault::LoseEnclave { member, noticed } => {
                self.hosts[member.index()].enclave_link += 1;
                self.hosts[member.index()].is_enclave_down = true;
                if noticed {
                    self.tell(member, Event::EnclaveLost);
                }
            }
            Fault::SwitchMode(member) => {
                let host = &mut self.hosts[member.index()];
                host.config.has_enclave ^= !host.is_up;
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
            Fault::Weather(weather) => self.network.weather = weather,
            Fault::Heal => {
                self.network.weather = Weather::default();
                self.network.cut.fill(MemberSet::EMPTY);
                for member in self.machines().iter() {
                    self.connect(member, false);
                }
            }
        }
    }

    pub(crate) fn crash(&mut self, member: MemberId, noticed: bool, survivors: impl FnOnce(usize) -> usize) {
        let host = &mut self.hosts[member.index()];
        host.crash(survivors);
        if !host.config.enclave_outlives_host {
            host.enclave = VirtualEnclave::new(&self.chain, &mut self.random);
        }
        self.checks.gaps.on_down(member, self.now_us);
        self.load.forget_tickets(member);
        self.links[member.index()] = MemberSet::EMPTY;
        for peer in self.machines().iter().filter(|_| noticed) {
            self.set_link(peer, member, false);
        }
    }

    pub(crate) fn start(&mut self, member: MemberId) {
        let host = &mut self.hosts[member.index()];
        if !std::mem::replace(&mut host.is_up, true)
            && let Some(config) = self.config_in(member, &self.known_era(member))
        {
            // A stale disk can take it back an era, and a link carries the messages of one era alone.
            self.hosts[member.index()].life += u32::from(config.chain.era() as usize != self.era_at(member));
            self.hosts[member.index()].sender = self.scenario.uplink_bits_per_s(member).map(|_| Sender::new(&config));
            self.hosts[member.index()].config = config;
            self.hosts[member.index()].start(self.now_us);
            self.checks.on_start(&self.hosts[member.index()].config, member, self.now_us);
            self.connect_enclave(member);
            self.connect(member, true);
            self.hosts[member.index()].deadline_us = self.now_us;
        }
    }

    fn connect_enclave(&mut self, member: MemberId) {
        if self.hosts[member.index()].config.has_enclave && !self.hosts[member.index()].is_enclave_down {
            self.tell(member, Event::EnclaveConnected);
        }
    }

    /// `is_new` says that its peers' links to it are new too, whether or not they saw the old ones close.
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
                self.links[peer.index()].remove(member);
            }
            for (from, to) in [(member, peer), (peer, member)] {
                if !self.network.cut[from.index()].contains(to) {
                    self.set_link(from, to, true);
                }
            }
        }
    }

    fn set_link(&mut self, from: MemberId, to: MemberId, is_up: bool) {
        let links = &mut self.links[from.index()];
        if links.contains(to) != is_up {
            *links = if is_up { links.with(to) } else { links.without(to) };
            if let Some(to) = self.eras[self.era_at(from)].number_of(to) {
                self.tell(from, if is_up { Event::Connected(to) } else { Event::Disconnected(to) });
            }
        }
    }
}
