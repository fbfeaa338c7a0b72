//! In how many runs each check was armed and reached, and each rare branch of the protocol taken.

use std::collections::BTreeMap;

use rorqual_protocol::Branch;
use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Check {
    Agreement,
    Signing,
    DagProperties,
    ChainQuality,
    Openings,
    OpeningProofs,
    LateMarks,
    LateMarksAfterFaults,
    ProgressUnderLoad,
    ProgressAfterFaults,
    Work,
    Drained,
    Idleness,
    RecoveredMember,
    CrashAfterRecovery,
}

impl Check {
    const ALL: [Self; 15] = [
        Self::Agreement,
        Self::Signing,
        Self::DagProperties,
        Self::ChainQuality,
        Self::Openings,
        Self::OpeningProofs,
        Self::LateMarks,
        Self::LateMarksAfterFaults,
        Self::ProgressUnderLoad,
        Self::ProgressAfterFaults,
        Self::Work,
        Self::Drained,
        Self::Idleness,
        Self::RecoveredMember,
        Self::CrashAfterRecovery,
    ];
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Count {
    /// The scenario allowed for it. Every run does for a branch.
    pub armed: u64,
    pub reached: u64,
    /// The lowest seed that reached it.
    pub first_seed: Option<u64>,
}

impl Count {
    fn add(&mut self, other: Self) {
        self.armed += other.armed;
        self.reached += other.reached;
        self.first_seed = self.first_seed.into_iter().chain(other.first_seed).min();
    }
}

#[derive(Clone, Debug, Default)]
pub struct Coverage {
    seed: u64,
    runs: u64,
    checks: [Count; Check::ALL.len()],
    branches: BTreeMap<Branch, Count>,
}

impl Coverage {
    /// For one run, which arms these checks.
    pub(crate) fn arming(seed: u64, is_armed: impl Fn(Check) -> bool) -> Self {
        let checks = Check::ALL.map(|check| Count { armed: is_armed(check).into(), ..Count::default() });
        Self { seed, runs: 1, checks, branches: BTreeMap::new() }
    }

    pub(crate) fn reach(&mut self, check: Check) {
        let count = &mut self.checks[check as usize];
        *count = Count { reached: 1, first_seed: Some(self.seed), ..*count };
    }

    pub(crate) fn take(&mut self, branch: Branch) {
        self.branches.insert(branch, Count { armed: 1, reached: 1, first_seed: Some(self.seed) });
    }

    pub fn add(&mut self, other: &Self) {
        self.runs += other.runs;
        self.checks.iter_mut().zip(other.checks).for_each(|(sum, count)| sum.add(count));
        other.branches.iter().for_each(|(branch, count)| self.branches.entry(*branch).or_default().add(*count));
    }

    /// By name, with those that were never reached.
    pub fn counts(&self) -> BTreeMap<String, Count> {
        let checks = Check::ALL.iter().zip(self.checks).map(|(check, count)| (format!("check {check:?}"), count));
        let count = |branch| Count { armed: self.runs, ..self.branches.get(branch).copied().unwrap_or_default() };
        checks.chain(Branch::ALL.iter().map(|branch| (format!("branch {branch:?}"), count(branch)))).collect()
    }
}
