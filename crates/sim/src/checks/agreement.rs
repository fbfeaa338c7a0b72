//! There is one log: each index keeps its digest at every correct member, for ever. It has no duplicates, and its
//! timestamps are sane.

use hashbrown::HashMap;
use rorqual_protocol::record::CommitRecord;
use rorqual_types::commit::{CommitHeader, ids_root};
use rorqual_types::{MemberId, TransactionId};

use super::Verdict;
use crate::machine::EPOCH_MS;
use crate::scenario::Scenario;

/// This counts the commits that a member has shown its clients: all, the certified, and those whose openings are
/// proved.
#[derive(Clone, Copy, Default)]
pub(crate) struct Shown {
    pub commits: u64,
    pub certified: u64,
    pub proved: u64,
}

pub(crate) struct Agreement {
    /// Each commit is at its index, as the first correct member showed it.
    pub log: Vec<CommitHeader>,
    /// This is what each machine showed last, whether or not it is correct.
    pub shown: Vec<Shown>,
    /// Each transaction in `log` has its latest place among all transactions.
    ordinals: HashMap<TransactionId, u64>,
    duplicate_window: u64,
    /// This is the largest skew of a correct member's clock.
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

    /// Takes what a recovered member has shown back to the end of `log`. It may be ahead of every correct member, and
    /// those commits have not been compared yet.
    pub(super) fn on_recovered(&mut self, machine: MemberId) {
        let known = self.log.len() as u64;
        let Shown { commits, certified, proved } = self.shown[machine.index()];
        self.shown[machine.index()] =
            Shown { commits: commits.min(known), certified: certified.min(known), proved: proved.min(known) };
    }

    /// Compares a commit with the log, or checks and appends it if it is new.
    pub(super) fn compare(&mut self, member: MemberId, commit: &CommitRecord, now_us: u64) -> Verdict {
        let header = commit.header;
        let index = commit.header.index;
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
