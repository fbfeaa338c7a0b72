//! Under load and after GST, every correct member keeps certifying commits.

use rorqual_types::{MemberId, MemberSet, Order, Rules};

use super::SETTLING_DELTAS;
use crate::Scenario;
use crate::coverage::Check;
use crate::world::World;

/// It covers a crashed leader, a change of term and a light load.
const LONGEST_GAP_DELTAS: u64 = 40;
/// Under rules 1, Bullshark commits after a missed leader only once its coin is lucky. So it is given this many times
/// as long.
const COIN_FACTOR: u64 = 3;

pub(crate) struct Gaps {
    /// By machine: when it last certified a commit or started, or `None` while it is down.
    since_us: Vec<Option<u64>>,
    longest_us: Vec<u64>,
    load_ends_us: u64,
}

impl Gaps {
    pub fn new(scenario: &Scenario) -> Self {
        let load_ends_us = if scenario.load_tps > 0 { scenario.load_ends_us() } else { 0 };
        Self { since_us: vec![None; scenario.machines()], longest_us: vec![0; scenario.machines()], load_ends_us }
    }

    fn open_us(&self, machine: MemberId, now_us: u64) -> u64 {
        self.since_us[machine.index()].map_or(0, |since_us| now_us.min(self.load_ends_us).saturating_sub(since_us))
    }

    pub fn on_up(&mut self, machine: MemberId, now_us: u64) {
        self.since_us[machine.index()] = Some(now_us);
    }

    pub fn on_down(&mut self, machine: MemberId, now_us: u64) {
        self.longest_us[machine.index()] = self.longest_us[machine.index()].max(self.open_us(machine, now_us));
        self.since_us[machine.index()] = None;
    }

    pub fn on_certified(&mut self, machine: MemberId, now_us: u64) {
        self.on_down(machine, now_us);
        self.on_up(machine, now_us);
    }

    /// `None` without any load.
    pub fn longest_us(&self, among: MemberSet, now_us: u64) -> Option<u64> {
        let longest_us = among.iter().map(|it| self.longest_us[it.index()].max(self.open_us(it, now_us))).max();
        longest_us.filter(|_| self.load_ends_us > 0)
    }
}

impl World {
    /// Whether transactions come often enough, and from the start, for a gap to be the protocol's doing.
    pub(crate) fn has_steady_load(scenario: &Scenario) -> bool {
        scenario.load_tps * scenario.delta_us >= 200_000 && scenario.seals_one_in != Some(1)
    }

    /// The wait for the next term doubles with each one that the faults have left without output. A lost enclave
    /// can have had the keys of this term and of the next, so a member may need two such waits.
    fn allow_for_fruitless_terms(&mut self) {
        let healed_us = self.scenario.healed_us();
        if (healed_us..healed_us + 10 * self.scenario.delta_us).contains(&self.now_us) {
            let members = self.correct.iter().filter_map(|it| self.hosts[it.index()].member.as_ref());
            let waits_us = members.map(|member| 3 * member.term_timeout_us()).max().unwrap_or(0);
            // The usual time to settle covers them while nothing has doubled.
            if waits_us > SETTLING_DELTAS * self.scenario.delta_us {
                self.checks.on_late_fault(&self.scenario, healed_us + waits_us);
            }
        }
    }

    pub(crate) fn check_gaps(&mut self) {
        let needs_luck = self.scenario.rules == Rules::V1 && self.scenario.design.order == Order::Bullshark;
        let allowed_deltas = LONGEST_GAP_DELTAS * if needs_luck { COIN_FACTOR } else { 1 };
        let allowed_us = allowed_deltas * self.scenario.delta_us;
        self.allow_for_fruitless_terms();
        let Some(calm_us) = self.checks.calm_us.filter(|_| Self::has_steady_load(&self.scenario)) else { return };
        if !(calm_us + allowed_us..self.checks.gaps.load_ends_us).contains(&self.now_us) {
            return;
        }
        self.checks.coverage.reach(Check::ProgressUnderLoad);
        if calm_us > 0 {
            self.checks.coverage.reach(Check::ProgressAfterFaults);
        }
        if let Some(member) = self.correct.iter().find(|it| self.checks.gaps.open_us(*it, self.now_us) > allowed_us) {
            let now_us = self.now_us;
            self.checks
                .fail(format!("progress: member {member} has certified nothing for {allowed_deltas}Δ, at {now_us} us"));
        }
    }
}
