//! Under load and after GST, every correct member keeps certifying commits.

use rorqual_types::{MemberId, MemberSet, Order, Rules};

use super::Verdict;
use crate::scenario::Scenario;

/// A gap may last this many Δ, which covers a crashed leader, a change of term and a light load.
const LONGEST_GAP_DELTAS: u64 = 40;
/// Under rules 1, Bullshark commits after a missed leader only once its coin is lucky. So it is given this many times
/// as long.
const COIN_FACTOR: u64 = 3;

/// A gap is a time in which a machine is up and certifies no commit.
pub(super) struct Gaps {
    /// For each machine, this is when it last certified a commit or started. It is `None` while the machine is down.
    since_us: Vec<Option<u64>>,
    /// This is each machine's longest gap that has ended.
    longest_us: Vec<u64>,
    /// This is when the latest era began. Each recovery may take as long as any gap, but a gap that spans
    /// several is reported whole.
    era_began_us: u64,
    /// No time after this counts. It is 0 in a run without load.
    load_ends_us: u64,
}

impl Gaps {
    pub fn new(scenario: &Scenario) -> Self {
        let load_ends_us = if scenario.load_tps > 0 { scenario.load_ends_us() } else { 0 };
        Self {
            since_us: vec![None; scenario.machines()],
            longest_us: vec![0; scenario.machines()],
            era_began_us: 0,
            load_ends_us,
        }
    }

    /// Returns how long a machine's present gap has lasted.
    fn open_us(&self, machine: MemberId, now_us: u64) -> u64 {
        self.since_us[machine.index()].map_or(0, |since_us| now_us.min(self.load_ends_us).saturating_sub(since_us))
    }

    /// A gap goes on while a machine passes from one era to the next.
    pub fn on_up(&mut self, machine: MemberId, now_us: u64) {
        self.since_us[machine.index()].get_or_insert(now_us);
    }

    /// Begins a new gap, and forgets the one that is open.
    pub fn on_restart(&mut self, machine: MemberId, now_us: u64) {
        self.since_us[machine.index()] = Some(now_us);
    }

    pub fn on_era(&mut self, now_us: u64) {
        self.era_began_us = now_us;
    }

    pub fn on_down(&mut self, machine: MemberId, now_us: u64) {
        self.longest_us[machine.index()] = self.longest_us[machine.index()].max(self.open_us(machine, now_us));
        self.since_us[machine.index()] = None;
    }

    pub fn on_certified(&mut self, machine: MemberId, now_us: u64) {
        self.on_down(machine, now_us);
        self.on_up(machine, now_us);
    }

    /// Returns the longest gap of any of these machines, or `None` in a run without load.
    pub fn longest_us(&self, among: MemberSet, now_us: u64) -> Option<u64> {
        let longest_us = among.iter().map(|it| self.longest_us[it.index()].max(self.open_us(it, now_us))).max();
        longest_us.filter(|_| self.load_ends_us > 0)
    }

    /// Checks that no correct member is in too long a gap now. Returns `None` if the load has ended, or the network has
    /// not been settled for as long as a gap may last.
    pub fn check(&self, scenario: &Scenario, correct: MemberSet, settled_us: u64, now_us: u64) -> Option<Verdict> {
        let needs_luck = scenario.rules == Rules::V1 && scenario.design.order == Order::Bullshark;
        let allowed_deltas = LONGEST_GAP_DELTAS * if needs_luck { COIN_FACTOR } else { 1 };
        let allowed_us = allowed_deltas * scenario.delta_us;
        if !(settled_us.max(self.era_began_us) + allowed_us..self.load_ends_us).contains(&now_us) {
            return None;
        }
        Some(match correct.iter().find(|it| self.open_us(*it, now_us) > allowed_us) {
            Some(member) => {
                Err(format!("progress: member {member} has certified nothing for {allowed_deltas}Δ, at {now_us} us"))
            }
            None => Ok(()),
        })
    }
}
