//! Counts in how many runs each check was armed and reached, and each rare branch of the protocol was taken.

use std::collections::BTreeMap;

use rorqual_protocol::Branch;
use serde::Serialize;

/// The swarm prints these names.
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
    OrderedPrefixes,
    RecoveryKeepsCommits,
    UndoneCommits,
}

impl Check {
    /// Each check is at the index that is its number.
    const ALL: [Self; 18] = [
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
        Self::OrderedPrefixes,
        Self::RecoveryKeepsCommits,
        Self::UndoneCommits,
    ];
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Count {
    /// This many scenarios allowed for the check. Every run allows for a branch.
    pub armed: u64,
    /// This many runs got to the check, or took the branch.
    pub reached: u64,
    /// This is the lowest seed that reached it.
    pub first_seed: Option<u64>,
}

impl Count {
    fn add(&mut self, other: Self) {
        self.armed += other.armed;
        self.reached += other.reached;
        self.first_seed = self.first_seed.into_iter().chain(other.first_seed).min();
    }
}

/// Coverage is that of one run, or the sum over several.
#[derive(Clone, Debug, Default)]
pub struct Coverage {
    /// This is the seed of the one run. In a sum it has no meaning.
    seed: u64,
    runs: u64,
    /// Each check has its count at its index in `Check::ALL`.
    checks: [Count; Check::ALL.len()],
    /// A branch that was never taken has no entry.
    branches: BTreeMap<Branch, Count>,
}

impl Coverage {
    /// Returns the coverage at the start of one run, which arms these checks.
    pub(crate) fn arming(seed: u64, is_armed: impl Fn(Check) -> bool) -> Self {
        let checks = Check::ALL.map(|check| Count { armed: is_armed(check).into(), ..Count::default() });
        Self { seed, runs: 1, checks, branches: BTreeMap::new() }
    }

    /// Notes that this run has reached a check.
    pub(crate) fn reach(&mut self, check: Check) {
        let count = &mut self.checks[check as usize];
        *count = Count { reached: 1, first_seed: Some(self.seed), ..*count };
    }

    /// Notes that this run has taken a branch.
    pub(crate) fn take(&mut self, branch: Branch) {
        self.branches.insert(branch, Count { armed: 1, reached: 1, first_seed: Some(self.seed) });
    }

    pub fn add(&mut self, other: &Self) {
        self.runs += other.runs;
        self.checks.iter_mut().zip(other.checks).for_each(|(sum, count)| sum.add(count));
        other.branches.iter().for_each(|(branch, count)| self.branches.entry(*branch).or_default().add(*count));
    }

    /// Returns the count of every check and branch by name, even of those that were never reached.
    pub fn counts(&self) -> BTreeMap<String, Count> {
        let checks = Check::ALL.iter().zip(self.checks).map(|(check, count)| (format!("check {check:?}"), count));
        let count = |branch| Count { armed: self.runs, ..self.branches.get(branch).copied().unwrap_or_default() };
        checks.chain(Branch::ALL.iter().map(|branch| (format!("branch {branch:?}"), count(branch)))).collect()
    }
}
