//! A scenario is plain data, and holds all that decides a run.

mod behaviour;
mod breaking;
mod delays;
mod fault;

use rorqual_protocol::Tuning;
use rorqual_types::{Broadcast, Genesis, MemberId, MemberSet, Order, Rules};

pub use behaviour::Behaviour;
pub(crate) use breaking::{Breaking, Interruption, Outage};
pub use delays::Delays;
pub(crate) use fault::{Degradation, Fault};

/// A design says which variant of the protocol the members run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Design {
    pub broadcast: Broadcast,
    pub order: Order,
    /// These members have no enclave. That matters only to the broadcast that uses enclaves.
    pub without_tee: MemberSet,
}

/// Operators sign a change of members at `at_us`, or once the change before it has taken effect.
#[derive(Clone, Debug)]
pub(crate) struct PlannedChange {
    pub at_us: u64,
    /// The next committee has a machine and its weight for each seat.
    pub seats: Vec<(MemberId, u16)>,
}

/// This says what follows once the members that lost their disks have recovered, and count as correct again.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct AfterRecovery {
    /// These members then crash for good, so what they accept is no promise.
    pub crashing: MemberSet,
    /// These members have been down since the loss, and then start.
    pub starting: MemberSet,
}

/// A scenario names members by their machines, which in the first era have the same numbers.
#[derive(Clone, Debug)]
pub struct Scenario {
    pub seed: u64,
    /// Each member of the first era has a weight.
    pub weights: Vec<u16>,
    /// The load lasts this long. The run then drains.
    pub duration_us: u64,
    pub load_tps: u64,
    pub transaction_bytes: usize,
    /// One transaction in this many is sealed. Until there is a key, clients wait if all are sealed, and otherwise send
    /// the plaintext.
    pub seals_one_in: Option<u64>,
    pub delays: Delays,
    /// These are the rates of the machines' uplinks, of which the last repeats. Without any, links have no rate.
    pub uplinks_bits_per_s: Vec<u64>,
    /// This is Δ, the members' configured bound on a message's delay.
    pub delta_us: u64,
    pub design: Design,
    pub tuning: Tuning,
    pub faulty: MemberSet,
    /// Without a behaviour, faulty members run the real code and are only left out of the checks.
    pub behaviour: Option<Behaviour>,
    /// The network keeps each round's first anchor from every member until that member has voted without it.
    pub delays_leaders: bool,

    /// The first era has these rules. A change of members adopts the newest.
    pub(crate) rules: Rules,
    /// These faulty members run the real code in spite of any behaviour, and lose their disks.
    pub(crate) losing_disks: MemberSet,
    /// These correct members' enclaves stop for good. They count against f, and must still keep their promises.
    pub(crate) losing_enclaves: MemberSet,
    pub(crate) after_recovery: AfterRecovery,
    /// Operators sign changes that deal some members an invalid part of the coin.
    pub(crate) deals_false_coins: bool,
    /// One transaction in this many has the largest size.
    pub(crate) large_one_in: Option<u64>,
    /// From `duration_us` until this time a light load goes on, so that progress after the faults can be checked.
    pub(crate) light_load_until_us: u64,
    /// The adversaries stop once the run has drained, and the network must then go idle.
    pub(crate) ends_idle: bool,
    pub(crate) collection_depth_rounds: u32,
    pub(crate) checkpoint_interval_rounds: u32,
    pub(crate) duplicate_window: u32,
    /// Members keep the transactions of only this many commits.
    pub(crate) kept_commits: Option<u64>,
    /// These members keep all commits, in spite of `kept_commits`.
    pub(crate) archives: MemberSet,
    /// A write to a disk takes this long.
    pub(crate) write_us: u64,
    /// An enclave takes this long to answer.
    pub(crate) enclave_us: u64,
    /// A crash ends a host's enclave too, as it does one that the host has started.
    pub(crate) enclaves_end_with_hosts: bool,
    /// [`Behaviour::Slow`] is this late. Without a value, it is as late as the others will wait.
    #[cfg(test)]
    pub(crate) slow_by_us: Option<u64>,
    /// These machines get the load, in turn. Without any, all correct ones do.
    pub(crate) loaded: Vec<MemberId>,
    /// Each machine's wall clock is ahead by this much. Machines that join later need an entry too.
    pub(crate) clock_skews_ms: Vec<i64>,
    /// Faulty members get transactions too, which makes their vertices large.
    pub(crate) loads_faulty: bool,
    /// One transaction in this many goes to a second member, later.
    pub(crate) repeats_one_in: Option<u32>,
    /// Each fault happens at its time. The last must leave the network healed.
    pub(crate) faults: Vec<(u64, Fault)>,
    /// After the load and the faults have ended, a run that has not drained in this many Δ has lost liveness.
    pub(crate) drain_deltas: u64,
    /// A script delays messages at will, so there is no GST until it ends.
    pub(crate) is_scripted: bool,
    /// Fast stand-ins replace signatures, the coin and commitments.
    pub(crate) has_cheap_signatures: bool,
    /// Each receiver checks a message for itself, as real ones do, and each vertex's propagation is timed.
    pub(crate) measures_costs: bool,
    /// Members break this rule, so that a test can show that it is needed.
    #[cfg(test)]
    pub(crate) without_rule: Option<rorqual_protocol::Rule>,
    /// Enclaves may be broken, so DAGs may differ. Unless the members recover, only certified commits must agree, and
    /// the chain may halt.
    pub(crate) tolerates_broken_enclaves: bool,
    pub(crate) breaking: Breaking,
    /// These changes follow one another, with any recoveries between them.
    pub(crate) changes: Vec<PlannedChange>,
    /// If the chain halts, operators resume it without the faulty members.
    pub(crate) resumes: bool,
}

impl Scenario {
    /// Returns ten seconds of load on this many members of equal weight, with no faults.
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
            losing_disks: MemberSet::EMPTY,
            losing_enclaves: MemberSet::EMPTY,
            after_recovery: AfterRecovery::default(),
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
            #[cfg(test)]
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
            #[cfg(test)]
            without_rule: None,
            tolerates_broken_enclaves: false,
            breaking: Breaking::default(),
            changes: Vec::new(),
            resumes: false,
        }
    }

    /// Makes members 0 to `count` − 1 faulty.
    pub fn with_faulty(self, count: u16, behaviour: Behaviour) -> Self {
        Self {
            faulty: (0..count).map(MemberId).collect(),
            behaviour: Some(behaviour),
            tolerates_broken_enclaves: behaviour.breaks_enclave() && count > 0,
            ..self
        }
    }

    /// Returns whether a member starts with an enclave.
    pub fn has_enclave(&self, member: MemberId) -> bool {
        let has_given_it_up = self.behaviour_of(member) == Some(Behaviour::Equivocate);
        self.design.broadcast.uses_enclaves() && !self.design.without_tee.contains(member) && !has_given_it_up
    }

    /// Returns how a machine's adversary behaves, if it has one.
    pub(crate) fn behaviour_of(&self, machine: MemberId) -> Option<Behaviour> {
        let own = |_| Behaviour::BREAKING[(self.seed as usize % 64 + machine.index()) % Behaviour::BREAKING.len()];
        let behaviour = if self.breaking.are_mixed { self.behaviour.map(own) } else { self.behaviour };
        behaviour.filter(|_| (self.faulty - self.losing_disks).contains(machine))
    }

    /// Returns whether enclaves may be broken, and the members must then recover by themselves.
    pub(crate) fn recovers(&self) -> bool {
        self.tolerates_broken_enclaves && self.rules >= Rules::V3 && self.design.order == Order::Pipelined
    }

    /// Returns when the last transaction is sent, at the latest.
    pub(crate) fn load_ends_us(&self) -> u64 {
        self.duration_us.max(self.light_load_until_us)
    }

    /// Returns how long the slowest uplink needs to send the whole load to every peer. A stalled member accepts all of
    /// it.
    pub(crate) fn upload_us(&self) -> u64 {
        let bits = self.load_tps * self.duration_us / 1_000_000 * (8 * self.transaction_bytes * self.machines()) as u64;
        self.uplinks_bits_per_s.iter().min().map_or(0, |rate| bits.saturating_mul(1_000_000) / rate)
    }

    /// Returns whether messages take at most Δ once the faults have healed, and nothing halts the chain.
    pub(crate) fn becomes_timely(&self) -> bool {
        self.has_timely_links() && (!self.tolerates_broken_enclaves || self.recovers()) && !self.is_scripted
    }

    /// Returns whether messages take at most Δ, but for faults and scripts. A witness that is cut off takes longer.
    pub(crate) fn has_timely_links(&self) -> bool {
        // An uplink's queue is part of a message's delay, and only a very fast one is sure to keep it short.
        let largest_queue_bits = if self.large_one_in.is_some() { 8 << 24 } else { 8 << 18 };
        let queue_us = self.uplinks_bits_per_s.iter().min().map_or(0, |rate| largest_queue_bits * 1_000_000 / rate);
        self.delays.most_us() + queue_us + 2 * self.write_us + self.enclave_us <= self.delta_us
            && !self.delays_leaders
            && self.tuning.witness_bytes >= Tuning::default().witness_bytes
    }

    /// Returns whether transactions come often enough, and from the start, for a gap to be the protocol's doing.
    pub(crate) fn has_steady_load(&self) -> bool {
        self.load_tps * self.delta_us >= 200_000 && self.seals_one_in != Some(1)
    }

    /// Returns how many machines there are: those of the first members, and those that changes add.
    pub(crate) fn machines(&self) -> usize {
        let seats = self.changes.iter().flat_map(|change| &change.seats);
        seats.map(|(machine, _)| machine.index() + 1).fold(self.weights.len(), usize::max)
    }

    /// Returns the rate of a machine's uplink, or `None` if links have no rate.
    pub(crate) fn uplink_bits_per_s(&self, machine: MemberId) -> Option<u64> {
        self.uplinks_bits_per_s.get(machine.index()).or(self.uplinks_bits_per_s.last()).copied()
    }

    /// Returns GST, the global stabilisation time, at which the last fault is healed.
    pub(crate) fn healed_us(&self) -> u64 {
        self.faults.iter().map(|(time_us, _)| *time_us).max().unwrap_or(0)
    }
}
