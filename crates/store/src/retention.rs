//! Decides which segments and index files may be deleted.

use std::time::Duration;

use crate::disk::{Kind, Name};
use crate::format::ROWS_PER_FILE;
use crate::spans::{Span, Spans};
use crate::state::State;

/// Limits how much of the log is kept. The default keeps all of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Retention {
    pub max_bytes: Option<u64>,
    pub max_age: Option<Duration>,
}

/// Holds all that decides what may be deleted, beside the store's state.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Pruning {
    pub retention: Retention,
    pub duplicate_window: u64,
    /// This is the retention clock's latest time.
    pub now_ms: u64,
}

impl Pruning {
    /// Returns whether more than the limit on age, divided by `part_of_age`, has passed since `timestamp_ms`.
    fn is_old(&self, timestamp_ms: u64, part_of_age: u32) -> bool {
        let age = Duration::from_millis(self.now_ms.saturating_sub(timestamp_ms));
        self.retention.max_age.is_some_and(|max_age| age > max_age / part_of_age)
    }
}

impl State {
    /// Records the last segment as a closed span, and moves on to the next.
    pub fn close_segment(&mut self, journal_bytes: u64, log_bytes: u64) {
        let reference = std::mem::take(&mut self.spans.current);
        self.spans.closed.push(Span {
            last_segment: self.segment,
            journal_bytes,
            log_bytes,
            commits: self.log.commits,
            transactions: self.last_commit.map_or(0, |last| last.transactions_through()),
            reference,
        });
        self.segment += 1;
        self.spans.merge_below(self.first_needed_segment());
    }

    /// Returns whether a span that ends with this many commits lies before commits that a follower has skipped.
    fn is_before_gap(&self, commits: u64) -> bool {
        self.is_log_only && commits < self.log.start
    }

    /// Returns the oldest span that still has its journal, if a limit says that it goes and nothing needs it.
    fn next_to_prune(&self, pruning: &Pruning) -> Option<usize> {
        let closed = &self.spans.closed;
        let nth = closed.iter().position(|span| span.last_segment >= self.spans.journal_from)?;
        let bytes = closed.iter().fold(0u64, |sum, span| sum.saturating_add(span.journal_bytes + span.log_bytes));
        let Span { last_segment, reference, commits, .. } = closed[nth];
        let is_over = pruning.retention.max_bytes.is_some_and(|max_bytes| bytes > max_bytes)
            || pruning.is_old(reference.timestamp_ms, 1)
            || self.is_before_gap(commits);
        (is_over && last_segment < self.first_needed_segment() && reference.commits <= self.log.certified)
            .then_some(nth)
    }

    /// Drops from the state what the limits no longer keep, and deletes no file. Transactions go first. Headers and ids
    /// stay while a duplicate window needs them: this member's, or that of a peer which catches up to a checkpoint as
    /// much as a window old.
    pub fn prune(&mut self, pruning: &Pruning) {
        while let Some(nth) = self.next_to_prune(pruning) {
            let span = &mut self.spans.closed[nth];
            span.journal_bytes = 0;
            self.spans.journal_from = span.last_segment + 1;
            self.log.first = self.log.first.max(span.reference.commits);

            let transactions = self.last_commit.map_or(0, |last| last.transactions_through());
            let needed_from = transactions.saturating_sub(3 * pruning.duplicate_window);
            while let Some(span) = self.spans.closed.first().copied()
                && span.last_segment < self.spans.journal_from
                && (span.transactions <= needed_from || self.is_before_gap(span.commits))
                && span.commits < self.log.certified
            {
                self.spans.closed.remove(0);
                self.spans.log_from = span.last_segment + 1;
                self.log.start = self.log.start.max(span.commits);
                self.log.first = self.log.first.max(span.commits);
            }
        }
    }

    /// Returns whether to close the segment before it is full. Pruning happens only when a segment is closed, and takes
    /// whole segments.
    pub fn should_close_segment(&self, pruning: &Pruning, segment_began_ms: u64) -> bool {
        self.next_to_prune(pruning).is_some() || (self.spans.current.commits > 0 && pruning.is_old(segment_began_ms, 8))
    }

    /// Returns a test for whether a file has been pruned, and so may be deleted.
    pub fn pruned_files(&self) -> impl Fn(&Name) -> bool + use<> {
        let Spans { journal_from, log_from, .. } = self.spans;
        let start = self.log.start;
        move |name| match name.kind {
            Kind::Journal => name.number < journal_from.into(),
            Kind::Commits => name.number < log_from.into(),
            Kind::HeaderIndex | Kind::CertificateIndex | Kind::OpeningIndex | Kind::ProofIndex => {
                name.number < start / ROWS_PER_FILE
            }
            Kind::Manifest | Kind::NextManifest | Kind::SyncedPosition => false,
        }
    }
}
