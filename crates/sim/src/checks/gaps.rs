//! Under load and after GST, every correct member keeps certifying commits.

use rorqual_types::{MemberId, MemberSet};

use crate::Scenario;
use crate::coverage::Check;
use crate::world::World;

/// It covers a crashed leader, a change of term and a light load.
const LONGEST_GAP_DELTAS: u64 = 40;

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

    pub(crate) fn check_gaps(&mut self) {
        let allowed_us = LONGEST_GAP_DELTAS * self.scenario.delta_us;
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
            self.checks.fail(format!(
                "progress: member {member} has certified nothing for {LONGEST_GAP_DELTAS}Δ, at {now_us} us"
            ));
        }
    }
}
