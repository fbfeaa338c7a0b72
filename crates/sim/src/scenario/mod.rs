//! All that decides a run.

use rorqual_protocol::{Rule, Tuning};
use rorqual_types::{Broadcast, Genesis, MemberId, MemberSet, Order, Rules};

use crate::Behaviour;
use crate::faults::Fault;

/// One-way delays.
#[derive(Clone, Debug)]
pub enum Delays {
    /// Drawn evenly for each message.
    Between { least_us: u64, most_us: u64 },
    /// By sender, then receiver.
    Matrix(Vec<Vec<u64>>),
}

impl Delays {
    pub fn fixed(delay_us: u64) -> Self {
        Self::Between { least_us: delay_us, most_us: delay_us }
    }

    pub fn most_us(&self) -> u64 {
        match self {
            Self::Between { most_us, .. } => *most_us,
            Self::Matrix(rows) => rows.iter().flatten().copied().max().unwrap_or(0),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Design {
    pub broadcast: Broadcast,
    pub order: Order,
    /// It matters only to the broadcast that uses enclaves.
    pub without_tee: MemberSet,
}

/// Operators sign it at this time, or once the change before it has taken effect.
#[derive(Clone, Debug)]
pub(crate) struct PlannedChange {
    pub at_us: u64,
    /// The next committee: a machine and its weight for each seat.
    pub seats: Vec<(MemberId, u16)>,
}

/// What follows once the members that lost their disks have recovered, and count as correct again.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Sequel {
    /// These crash for good, so what they accept is no promise.
    pub doomed: MemberSet,
    /// These have been down since the loss, and start then.
    pub sleepers: MemberSet,
}

/// Members are named by their machines here, which in the first era have the same numbers.
#[derive(Clone, Debug)]
pub struct Scenario {
    pub seed: u64,
    /// One for each member of the first era.
    pub weights: Vec<u16>,
    /// How long the load lasts. The run then drains.
    pub duration_us: u64,
    pub load_tps: u64,
    pub transaction_bytes: usize,
    /// One transaction in this many is sealed. If that is all, clients wait for the key, and else they send plain.
    pub seals_one_in: Option<u64>,
    pub delays: Delays,
    /// Each machine's uplink, of which the last repeats. Without any, links have no rate.
    pub uplinks_bits_per_s: Vec<u64>,
    pub delta_us: u64,
    pub design: Design,
    pub tuning: Tuning,
    pub faulty: MemberSet,
    /// Without one, faulty members run the real code and are only left out of the checks.
    pub behaviour: Option<Behaviour>,
    /// The network keeps each round's first anchor from every member until that member has voted without it.
    pub delays_leaders: bool,

    /// Of the first era. A change adopts the newest.
    pub(crate) rules: Rules,
    /// Faulty members that run the real code in spite of a behaviour, and lose their disks.
    pub(crate) forgetful: MemberSet,
    /// Correct members whose enclaves stay down. They count against f, and must still keep their promises.
    pub(crate) impaired: MemberSet,
    pub(crate) sequel: Sequel,
    /// Operators sign changes that deal some members a false part of the coin.
    pub(crate) deals_false_coins: bool,
    /// One transaction in this many has the largest size.
    pub(crate) large_one_in: Option<u64>,
    /// From `duration_us` until this, a light load goes on, so that the calm after the faults can be judged.
    pub(crate) light_load_until_us: u64,
    /// The adversaries stop once the run has drained, and the network must then go idle.
    pub(crate) ends_idle: bool,
    pub(crate) collection_depth_rounds: u32,
    pub(crate) checkpoint_interval_rounds: u32,
    pub(crate) duplicate_window: u32,
    /// Members keep the transactions of only this many commits.
    pub(crate) kept_commits: Option<u64>,
    /// These keep all, in spite of that.
    pub(crate) archives: MemberSet,
    pub(crate) write_us: u64,
    pub(crate) enclave_us: u64,
    /// A crash ends a host's enclave too, as it does one that the host has started.
    pub(crate) enclaves_end_with_hosts: bool,
    /// How late [`Behaviour::Slow`] is, if not as late as the others will wait.
    pub(crate) slow_by_us: Option<u64>,
    /// The machines that get the load, in turn. Without any, all correct ones do.
    pub(crate) loaded: Vec<MemberId>,
    pub(crate) clock_skews_ms: Vec<i64>,
    /// Faulty members get transactions too, which makes their vertices large.
    pub(crate) loads_faulty: bool,
    /// One transaction in this many goes to a second member, later.
    pub(crate) repeats_one_in: Option<u32>,
    /// Each at its time. All must be healed by the last.
    pub(crate) faults: Vec<(u64, Fault)>,
    /// After the load and the faults have ended, a run that has not drained in this many Δ has lost liveness.
    pub(crate) drain_deltas: u64,
    /// A script delays messages at will, so there is no GST until it ends.
    pub(crate) is_scripted: bool,
    pub(crate) has_cheap_signatures: bool,
    /// Each receiver checks a message for itself, as real ones do, and each vertex's spread is followed.
    pub(crate) measures_costs: bool,
    pub(crate) without_rule: Option<Rule>,
    /// Then only certified commits must agree, and the chain may halt.
    pub(crate) tolerates_broken_enclaves: bool,
    pub(crate) changes: Vec<PlannedChange>,
    /// If it halts, operators resume it without the faulty members.
    pub(crate) resumes: bool,
}

impl Scenario {
    pub fn new(members: usize) -> Self {
        Self {
            seed: 0,
            weights: vec![1; members],
            duration_us: 10_000_000,
            load_tps: 1000,
            transaction_bytes: 512,
            seals_one_in: None,
            delays: Delays::fixed(50_000),
            uplinks_bits_per_s: Vec::new(),
            delta_us: Genesis::DEFAULT_DELTA_US,
            design: Design::default(),
            tuning: Tuning::default(),
            faulty: MemberSet::EMPTY,
            behaviour: None,
            delays_leaders: false,
            rules: Rules::NEWEST,
            forgetful: MemberSet::EMPTY,
            impaired: MemberSet::EMPTY,
            sequel: Sequel::default(),
            deals_false_coins: false,
            large_one_in: None,
            light_load_until_us: 0,
            ends_idle: false,
            collection_depth_rounds: Genesis::DEFAULT_COLLECTION_DEPTH_ROUNDS,
            checkpoint_interval_rounds: Genesis::DEFAULT_CHECKPOINT_INTERVAL_ROUNDS,
            duplicate_window: Genesis::DEFAULT_DUPLICATE_WINDOW,
            kept_commits: None,
            archives: MemberSet::EMPTY,
            write_us: 0,
            enclave_us: 0,
            enclaves_end_with_hosts: false,
            slow_by_us: None,
            loaded: Vec::new(),
            clock_skews_ms: vec![0; members],
            loads_faulty: false,
            repeats_one_in: None,
            faults: Vec::new(),
            drain_deltas: 2000,
            is_scripted: false,
            has_cheap_signatures: false,
            measures_costs: false,
            without_rule: None,
            tolerates_broken_enclaves: false,
            changes: Vec::new(),
            resumes: false,
        }
    }

    /// Makes members 0 to `count` − 1 faulty.
    pub fn with_faulty(self, count: u16, behaviour: Behaviour) -> Self {
        Self {
            faulty: (0..count).map(MemberId).collect(),
            behaviour: Some(behaviour),
            tolerates_broken_enclaves: behaviour == Behaviour::StolenKey && count > 0,
            ..self
        }
    }

    pub fn has_enclave(&self, member: MemberId) -> bool {
        let has_given_it_up = self.behaviour_of(member) == Some(Behaviour::Equivocate);
        self.design.broadcast.uses_enclaves() && !self.design.without_tee.contains(member) && !has_given_it_up
    }

    pub(crate) fn behaviour_of(&self, machine: MemberId) -> Option<Behaviour> {
        self.behaviour.filter(|_| (self.faulty - self.forgetful).contains(machine))
    }

    /// When the last transaction is sent, at the latest.
    pub(crate) fn load_ends_us(&self) -> u64 {
        self.duration_us.max(self.light_load_until_us)
    }

    /// How long the slowest uplink needs to send the whole load to every peer. A stalled member accepts all of it.
    pub(crate) fn upload_us(&self) -> u64 {
        let bits = self.load_tps * self.duration_us / 1_000_000 * (8 * self.transaction_bytes * self.machines()) as u64;
        self.uplinks_bits_per_s.iter().min().map_or(0, |rate| bits.saturating_mul(1_000_000) / rate)
    }

    /// Whether messages take at most Δ once the faults have healed, and no enclave is broken.
    pub(crate) fn becomes_timely(&self) -> bool {
        // An uplink's queue is part of a message's delay, and only a very fast one is sure to keep it short.
        let largest_queue_bits = if self.large_one_in.is_some() { 8 << 24 } else { 8 << 18 };
        let queue_us = self.uplinks_bits_per_s.iter().min().map_or(0, |rate| largest_queue_bits * 1_000_000 / rate);
        self.delays.most_us() + queue_us + 2 * self.write_us + self.enclave_us <= self.delta_us
            && !self.tolerates_broken_enclaves
            && !self.is_scripted
            && !self.delays_leaders
    }

    /// The first members', then those of the members that changes add.
    pub(crate) fn machines(&self) -> usize {
        let seats = self.changes.iter().flat_map(|change| &change.seats);
        seats.map(|(machine, _)| machine.index() + 1).fold(self.weights.len(), usize::max)
    }

    pub(crate) fn uplink_bits_per_s(&self, machine: MemberId) -> Option<u64> {
        self.uplinks_bits_per_s.get(machine.index()).or(self.uplinks_bits_per_s.last()).copied()
    }

    /// GST: when the last fault is healed.
    pub(crate) fn healed_us(&self) -> u64 {
        self.faults.iter().map(|(time_us, _)| *time_us).max().unwrap_or(0)
    }
}
