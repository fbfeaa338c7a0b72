//! A host is one machine, with its member, its enclave, its disk and any adversary.

use rorqual_protocol::{Config, Member, Now, Write};
use rorqual_types::MemberId;

use super::Sender;
use crate::behaviours::{Adversary, adversary_for};
use crate::machine::{Disk, EPOCH_MS, VirtualEnclave};
use crate::scenario::Scenario;

pub(crate) struct Host {
    /// This is the configuration of the last era in which the machine ran as a member.
    pub config: Config,
    pub is_up: bool,
    /// It is `None` while the machine is down, or has no seat.
    pub member: Option<Member>,
    /// Only a faulty machine with a behaviour has one. It outlives a crash.
    pub adversary: Option<Box<dyn Adversary>>,
    /// It rises with each crash, so that events for an earlier incarnation are dropped.
    pub incarnation: u32,
    /// The machine is polled at this time at the latest. It is `u64::MAX` while no member runs.
    pub deadline_us: u64,
    /// The machine's wall clock is ahead by this much.
    clock_skew_ms: i64,

    /// Its operator has given it an enclave, which it uses in each era that allows it one.
    pub wants_enclave: bool,
    pub enclave: VirtualEnclave,
    /// The enclave takes this long to answer.
    pub enclave_us: u64,
    /// It rises whenever the connection to the enclave ends, so that requests and responses on their way are dropped.
    pub enclave_session: u32,
    /// While this is true, requests to the enclave are dropped.
    pub is_enclave_down: bool,

    pub disk: Disk,
    /// This is an earlier copy of the disk, with only what had been synced.
    pub backup: Option<Disk>,
    /// A write takes this long.
    pub write_us: u64,
    /// This write is under way, and an event for its end is scheduled.
    pub writing: Option<Write>,
    /// This is all that the member has produced since the last write began.
    pub queued: Write,

    /// It is `None` while no member runs, or if the machine's uplink has no rate.
    pub sender: Option<Sender>,
    /// All that is in the uplink's queue will have left by this time.
    pub busy_until_us: u64,
}

impl Host {
    /// Returns a machine that is down and has an empty disk. `config` is for the first era.
    pub fn new(scenario: &Scenario, config: Config, enclave: VirtualEnclave) -> Self {
        let machine = config.me;
        Self {
            wants_enclave: config.has_enclave,
            config,
            is_up: false,
            member: None,
            adversary: scenario.behaviour_of(machine).map(adversary_for),
            incarnation: 0,
            deadline_us: u64::MAX,
            clock_skew_ms: scenario.clock_skews_ms[machine.index()],
            enclave,
            enclave_us: scenario.enclave_us,
            enclave_session: 0,
            is_enclave_down: false,
            disk: Disk::new(scenario.kept_commits.filter(|_| !scenario.archives.contains(machine))),
            backup: None,
            write_us: scenario.write_us,
            writing: None,
            queued: Write::default(),
            sender: None,
            busy_until_us: 0,
        }
    }

    /// Returns what the machine's clocks show at this virtual time.
    pub fn now(&self, now_us: u64) -> Now {
        Now { monotonic_us: now_us, unix_ms: (EPOCH_MS + now_us / 1000).saturating_add_signed(self.clock_skew_ms) }
    }

    /// Returns whether the uplink has a rate, and no room for more answers to this peer.
    pub fn is_congested(&self, peer: MemberId) -> bool {
        self.sender.as_ref().is_some_and(|sender| sender.uplink.is_congested(peer))
    }

    /// Starts a member from what is on the disk, and has it polled at once.
    pub fn start_member(&mut self, config: Config, has_uplink: bool, now_us: u64) {
        debug_assert!(self.is_up && self.member.is_none() && self.writing.is_none());
        // A stale disk can take a machine back an era, and a link carries the messages of one era alone.
        self.incarnation += u32::from(config.chain.era() != self.config.chain.era());
        self.sender = has_uplink.then(|| Sender::new(&config));
        self.config = config;
        self.member = Some(self.disk.recover(self.config.clone(), self.now(now_us)));
        self.deadline_us = now_us;
    }

    /// Takes the machine down. `survivors` picks how many of the unsynced records had reached the disk.
    pub fn crash(&mut self, survivors: impl FnOnce(usize) -> usize) {
        if let Some(write) = self.writing.take() {
            self.disk.write(write.records().to_vec(), false);
        }
        self.disk.crash(survivors(self.disk.unsynced()));
        self.member = None;
        self.queued = Write::default();
        self.deadline_us = u64::MAX;
        self.sender = None;
        self.is_up = false;
        self.incarnation += 1;
        self.enclave_session += 1;
    }
}
