//! What each run of segments holds, and which of them may go.

use std::time::Duration;

use borsh::{BorshDeserialize, BorshSerialize};
use rorqual_types::commit::CommitHeader;

use crate::state::State;

/// Older spans are merged to stay within this, so the manifest does not grow with history.
const MAX_SETTLED_SPANS: usize = 256;

/// The default keeps the whole log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Retention {
    pub max_bytes: Option<u64>,
    pub max_age: Option<Duration>,
}

/// The last commit whose transactions need a span's journal.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
struct Reference {
    /// Its index plus one, or 0 if there is none.
    commits: u64,
    timestamp_ms: u64,
}

/// Sealed segments, from the end of the span before.
#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
struct Span {
    last_segment: u32,
    journal_bytes: u64,
    log_bytes: u64,
    /// The log's length at its end.
    commits: u64,
    transactions: u64,
    reference: Reference,
}

#[derive(Clone, Debug, Default, BorshSerialize, BorshDeserialize)]
pub(crate) struct Spans {
    sealed: Vec<Span>,
    /// For the segment that is being written.
    open: Reference,
}

impl Spans {
    /// The commit needs the journal from this segment on.
    pub fn refer(&mut self, first_segment: u32, header: &CommitHeader) {
        self.open = Reference { commits: header.index + 1, timestamp_ms: header.timestamp_ms };
        for span in self.sealed.iter_mut().rev().take_while(|span| span.last_segment >= first_segment) {
            span.reference = self.open;
        }
    }

    /// The length of a sealed segment at or above the floor, where each is a span of its own.
    pub fn journal_bytes(&self, segment: u32) -> Option<u64> {
        self.sealed.iter().rfind(|span| span.last_segment == segment).map(|span| span.journal_bytes)
    }

    fn merge_below(&mut self, floor: u32) {
        loop {
            let settled = self.sealed.partition_point(|span| span.last_segment < floor);
            let bytes = |span: &Span| span.journal_bytes.saturating_add(span.log_bytes);
            let smallest = (1..settled).min_by_key(|&at| bytes(&self.sealed[at - 1]).saturating_add(bytes(&self.sealed[at])));
            let Some(at) = smallest.filter(|_| settled > MAX_SETTLED_SPANS) else { return };
            let earlier = self.sealed.remove(at - 1);
            let later = &mut self.sealed[at - 1];
            later.journal_bytes = later.journal_bytes.saturating_add(earlier.journal_bytes);
            later.log_bytes = later.log_bytes.saturating_add(earlier.log_bytes);
            later.reference = later.reference.max(earlier.reference);
        }
    }
}

impl State {
    /// Closes the books on the last segment, and moves to the next.
    pub fn seal(&mut self, journal_bytes: u64, log_bytes: u64) {
        let reference = std::mem::take(&mut self.spans.open);
        self.spans.sealed.push(Span {
            last_segment: self.segment,
            journal_bytes,
            log_bytes,
            commits: self.log.commits,
            transactions: self.last_commit.map_or(0, |last| last.transactions_through()),
            reference,
        });
        self.segment += 1;
        self.spans.merge_below(self.floor());
    }
}
