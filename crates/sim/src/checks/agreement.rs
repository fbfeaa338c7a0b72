//! One log: each index keeps its digest at every correct member, for ever. No duplicates, and sane timestamps.

use hashbrown::HashMap;
use rorqual_protocol::Archive;
use rorqual_protocol::record::Commit;
use rorqual_types::commit::{CommitHeader, ids_root};
use rorqual_types::{MemberId, TransactionId};

use super::Verdict;
use crate::Scenario;
use crate::coverage::Check;
use crate::host::EPOCH_MS;
use crate::world::World;

/// What a member has shown its clients.
#[derive(Clone, Copy, Default)]
pub(crate) struct Shown {
    pub commits: u64,
    pub certified: u64,
    pub proved: u64,
}

pub(crate) struct Agreement {
    pub log: Vec<CommitHeader>,
    pub shown: Vec<Shown>,
    ordinals: HashMap<TransactionId, u64>,
    duplicate_window: u64,
    /// Of the correct members' clocks.
    latest_skew_ms: i64,
}

impl Agreement {
    pub fn new(scenario: &Scenario) -> Self {
        let skews =
            (0..).zip(&scenario.clock_skews_ms).filter(|(member, _)| !scenario.faulty.contains(MemberId(*member)));
        Self {
            log: Vec::new(),
            shown: vec![Shown::default(); scenario.machines()],
            ordinals: HashMap::new(),
            duplicate_window: scenario.duplicate_window.into(),
            latest_skew_ms: skews.map(|(_, skew_ms)| *skew_ms).max().unwrap_or(0),
        }
    }

    /// It may be ahead of every correct member, and those commits have not been compared yet.
    pub(super) fn on_recovered(&mut self, machine: MemberId) {
        let known = self.log.len() as u64;
        let Shown { commits, certified, proved } = self.shown[machine.index()];
        self.shown[machine.index()] =
            Shown { commits: commits.min(known), certified: certified.min(known), proved: proved.min(known) };
    }

    fn compare(&mut self, member: MemberId, commit: &Commit, now_us: u64) -> Verdict {
        let (header, index) = (commit.header, commit.header.index);
        if let Some(known) = self.log.get(index as usize) {
            return (*known == header)
                .then_some(())
                .ok_or(format!("agreement: member {member} has another commit {index}"));
        }
        let previous = self.log.last().copied();
        self.log.push(header);
        if index + 1 != self.log.len() as u64 || previous.is_some_and(|previous| previous.digest() != header.previous) {
            return Err(format!("agreement: member {member}'s commit {index} does not follow the log"));
        }
        if commit.ids.is_empty() || ids_root(&commit.ids) != header.ids_root {
            return Err(format!("commit {index} is empty, or is not what its header says"));
        }
        let latest_ms = (EPOCH_MS + now_us / 1000).saturating_add_signed(self.latest_skew_ms);
        if header.timestamp_ms > latest_ms || previous.is_some_and(|it| header.timestamp_ms < it.timestamp_ms) {
            return Err(format!("commit {index}'s timestamp goes back, or is ahead of every correct clock"));
        }
        for (ordinal, id) in (header.transactions_before..).zip(&commit.ids) {
            if self.ordinals.insert(*id, ordinal).is_some_and(|earlier| ordinal - earlier <= self.duplicate_window) {
                return Err(format!("commit {index} repeats a transaction within the duplicate window"));
            }
        }
        Ok(())
    }
}

impl World {
    pub(crate) fn check_log(&mut self, member: MemberId, shown: Shown) {
        let Shown { commits, certified, proved } = shown;
        let disk = &self.hosts[member.index()].disk;
        let before = std::mem::replace(&mut self.checks.agreement.shown[member.index()], shown);
        if !self.correct.contains(member) {
            return;
        }
        if certified > before.certified {
            self.checks.gaps.on_certified(member, self.now_us);
        }
        // An era that is resumed takes back what was not certified.
        let least = if self.scenario.resumes { before.certified } else { before.commits };
        if commits < least || commits > disk.commit_count() || certified > commits {
            return self.checks.fail(format!("member {member} shows {commits} commits, after {}", before.commits));
        }
        for commit in before.proved..proved {
            let chain = &self.hosts[member.index()].config.chain;
            if let Some(verdict) = self.checks.openings.on_proved(member, chain, disk, commit) {
                self.checks.judge(Check::OpeningProofs, verdict);
            }
        }
        let range =
            if self.checks.tolerates_broken_enclaves { before.certified..certified } else { before.commits..commits };
        // The last one shown is compared again, in case a restart has changed it.
        for commit in disk.commits(range.start.saturating_sub(1)).take_while(|it| it.header.index < range.end) {
            let is_first_sight = commit.header.index >= self.checks.agreement.log.len() as u64;
            let verdict = self.checks.agreement.compare(member, commit, self.now_us);
            self.checks.judge(Check::Agreement, verdict);
            if let Some(verdict) = self.checks.openings.on_shown(member, disk, commit.header.index) {
                self.checks.judge(Check::Openings, verdict);
            }
            if is_first_sight {
                self.metrics.trace.update(&commit.header.digest().0);
                let payload = disk.transactions(commit.header.index).unwrap_or_default();
                self.metrics.ordered_bytes += (payload.byte_len() - 4 * payload.count()) as u64;
                commit.ids.iter().for_each(|id| self.load.on_ordered(id));
            }
            for sent in commit.ids.iter().filter_map(|id| self.load.sent.get(id)) {
                if commit.header.index >= range.start {
                    self.metrics.on_ordered(sent.submitted_us, self.now_us);
                }
            }
        }
    }
}
