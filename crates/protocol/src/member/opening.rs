//! Opening the envelopes of certified commits, in order, by this member's enclave if it can.
//!
//! Clients see the log only up to the first commit that is not opened, so every member shows the same.

use std::ops::Range;
use std::sync::Arc;

use rorqual_types::Digest;
use rorqual_types::envelope::Plaintexts;
use rorqual_types::era::Era;

use super::Member;
use crate::opening_proof::Voucher;
use crate::record::{Fact, Opening};
use crate::scan::{Scan, Search};
use crate::task::{Task, Work};
use crate::{Action, Branch, Record};

/// For a task, which may be dropped, and after a failure.
const PATIENCE_DELTAS: u64 = 5;
/// For an answer that a full queue has dropped. Far longer than any request takes, whatever Δ is.
pub(super) const ENCLAVE_PATIENCE_US: u64 = 10_000_000;
/// Beyond it clients' envelopes are refused, since the log waits for each.
pub(super) const MAX_LAG_COMMITS: u64 = 64;

pub(super) enum Stage {
    Idle { until_us: u64 },
    Scanning { until_us: u64 },
    Unsealing { scan: Scan, batch: Digest, until_us: u64 },
    Vouching(Scan),
}

pub(super) struct Opener {
    pub unopened: Range<u64>,
    /// Of the first unopened commit, if it has more envelopes than one request takes.
    partial: Plaintexts,
    pub stage: Stage,
    /// The era of the newest key for the first unopened envelope, as of the last scan.
    pub needed_key: Option<Era>,
}

impl Default for Opener {
    fn default() -> Self {
        Self { unopened: 0..0, partial: Plaintexts::default(), stage: Stage::Idle { until_us: 0 }, needed_key: None }
    }
}

impl Member {
    /// How much of the log clients may see.
    pub fn opened_commits(&self) -> u64 {
        let commits = self.ledger.tip().commits;
        if self.opener.unopened.is_empty() { commits } else { commits.min(self.opener.unopened.start) }
    }

    pub(super) fn is_behind_with_opening(&self) -> bool {
        self.finality.certified_commits() > self.opened_commits() + MAX_LAG_COMMITS
    }

    /// Before the commit is stored, so that no crash leaves it looking opened.
    pub(super) fn note_envelopes(&mut self, commit: u64) {
        let Range { start, end } = self.opener.unopened;
        self.set_unopened(if start < end { start.min(commit)..end.max(commit + 1) } else { commit..commit + 1 });
    }

    fn set_unopened(&mut self, commits: Range<u64>) {
        if commits != self.opener.unopened {
            self.opener.unopened = commits.clone();
            self.remember(Fact::Unopened(commits));
        }
    }

    pub(super) fn advance_opening(&mut self, to: u64) {
        self.set_unopened(to..self.opener.unopened.end);
    }

    pub(super) fn can_unseal(&self) -> bool {
        self.holds_wanted_key() && self.opener.needed_key.is_none_or(|era| self.config.chain.passes_on_key(era))
    }

    pub(super) fn poll_opening(&mut self) {
        if matches!(self.opener.stage, Stage::Unsealing { .. }) && !self.can_unseal()
            || matches!(self.opener.stage, Stage::Vouching(_)) && self.can_unseal()
        {
            self.pause_opening(0);
        }
        self.take_vouched();
        self.opener.needed_key.take_if(|_| self.opener.unopened.is_empty());
        self.begin_scan();
        self.poll_vouching();
    }

    /// Whatever was under way is begun again.
    pub(super) fn pause_opening(&mut self, deltas: u64) {
        self.opener.stage = Stage::Idle { until_us: self.after_deltas(deltas) };
    }

    pub(super) fn on_unseal_refused(&mut self) {
        self.pause_opening(PATIENCE_DELTAS);
    }

    fn begin_scan(&mut self) {
        let (Stage::Idle { until_us } | Stage::Scanning { until_us } | Stage::Unsealing { until_us, .. }) =
            self.opener.stage
        else {
            return;
        };
        let commits = self.opener.unopened.start..self.opener.unopened.end.min(self.finality.certified_commits());
        if commits.is_empty() || !self.is_due(until_us) {
            return;
        }
        let is_for_enclave = self.can_unseal();
        if !is_for_enclave {
            self.opener.partial = Plaintexts::default();
        }
        let output = self.orderer.output();
        let active_after = self.orderer.sealing().and_then(|it| it.active_after);
        let search = Search { commits, skip: self.opener.partial.count(), output, active_after, is_for_enclave };
        self.step.once_stored(Action::Task(Task(Work::Scan(search))));
        let until_us = self.after_deltas(PATIENCE_DELTAS);
        self.opener.stage = Stage::Scanning { until_us };
        self.wake_at(until_us);
    }

    pub(super) fn on_scanned(&mut self, mut scan: Scan) {
        let Opener { stage: Stage::Scanning { .. }, unopened, partial, .. } = &mut self.opener else { return };
        if (scan.from, scan.skip) != (unopened.start, partial.count())
            || (scan.through == scan.from && scan.found.is_empty())
        {
            return;
        }
        let first = scan.found.first().map_or(scan.through, |(commit, _)| *commit);
        if first > scan.from {
            *partial = Plaintexts::default();
        }
        self.advance_opening(first);
        self.opener.needed_key = scan.newest_key;
        if scan.request.is_some() && !self.can_unseal() {
            self.pause_opening(0);
        } else if let Some((request, batch)) = scan.request.take() {
            self.step.actions.push(Action::Enclave(request));
            self.opener.stage = Stage::Unsealing { scan, batch, until_us: self.now.monotonic_us + ENCLAVE_PATIENCE_US };
        } else if scan.newest_key.is_none() {
            if !scan.found.is_empty() {
                self.step.took(Branch::VoidedWithoutKey);
            }
            self.keep_plaintexts(&scan, std::iter::repeat(None));
        } else {
            self.opener.stage = Stage::Vouching(scan);
        }
    }

    pub(super) fn on_unsealed(&mut self, answered: Digest, plaintexts: &Plaintexts) {
        let Stage::Unsealing { scan, batch, .. } = &self.opener.stage else { return };
        if *batch == answered && scan.found.iter().map(|(_, count)| count).sum::<usize>() == plaintexts.count() {
            self.keep_plaintexts(&scan.clone(), plaintexts.iter());
        }
    }

    fn keep_plaintexts<'a>(&mut self, scan: &Scan, mut plaintexts: impl Iterator<Item = Option<&'a [u8]>>) {
        for &(commit, count) in &scan.found {
            self.opener.partial.extend(plaintexts.by_ref().take(count));
            if commit < scan.through {
                let plaintexts = std::mem::take(&mut self.opener.partial);
                self.keep_opening(Arc::new(Opening { commit, plaintexts }));
            }
        }
        self.advance_opening(scan.through);
        self.pause_opening(0);
    }

    pub(super) fn keep_opening(&mut self, opening: Arc<Opening>) {
        self.snapshots.bytes_since += opening.plaintexts.byte_len();
        self.opening_proofs.add_own(Voucher::new(&self.config, &opening));
        self.step.store(Record::Opened(opening));
    }
}
