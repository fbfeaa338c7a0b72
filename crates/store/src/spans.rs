//! What each run of closed segments holds, and which commits still need it.

use borsh::{BorshDeserialize, BorshSerialize};
use rorqual_types::commit::CommitHeader;

/// Older spans are merged to stay within this, so the manifest does not grow with history.
const MAX_SETTLED_SPANS: usize = 256;

/// Names the last commit whose transactions need a span's journal.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub(crate) struct Reference {
    /// This is that commit's index plus one, or 0 if there is none.
    pub commits: u64,
    pub timestamp_ms: u64,
}

/// Describes a run of closed segments, which starts where the span before ends.
#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub(crate) struct Span {
    pub last_segment: u32,
    /// Sums the sizes of its journal files. It is 0 once they are pruned.
    pub journal_bytes: u64,
    /// Sums the sizes of its commits files.
    pub log_bytes: u64,
    /// Counts the log's commits at the span's end.
    pub commits: u64,
    /// Counts the log's transactions at the span's end.
    pub transactions: u64,
    pub reference: Reference,
}

#[derive(Clone, Debug, Default, BorshSerialize, BorshDeserialize)]
pub(crate) struct Spans {
    /// Lists the spans that still have files, oldest first.
    pub closed: Vec<Span>,
    /// Names the last commit that needs the segment that is being written.
    pub current: Reference,
    /// This is the first segment whose journal is kept.
    pub journal_from: u32,
    /// This is the first segment whose commits file is kept. It is at most `journal_from`.
    pub log_from: u32,
}

impl Spans {
    /// Notes that a commit needs the journal from `first_segment` on.
    pub fn refer(&mut self, first_segment: u32, header: &CommitHeader) {
        self.current = Reference { commits: header.index + 1, timestamp_ms: header.timestamp_ms };
        for span in self.closed.iter_mut().rev().take_while(|span| span.last_segment >= first_segment) {
            span.reference = self.current;
        }
    }

    /// Returns the length of a closed segment that recovery can need. Each of those is a span of its own.
    pub fn journal_bytes(&self, segment: u32) -> Option<u64> {
        self.closed.iter().rfind(|span| span.last_segment == segment).map(|span| span.journal_bytes)
    }

    /// Merges the smallest neighbours among the spans before `first_needed`, until at most [`MAX_SETTLED_SPANS`] are
    /// left.
    pub fn merge_below(&mut self, first_needed: u32) {
        loop {
            let settled = self.closed.partition_point(|span| span.last_segment < first_needed);
            let bytes = |span: &Span| span.journal_bytes.saturating_add(span.log_bytes);
            let smallest =
                (1..settled).min_by_key(|&at| bytes(&self.closed[at - 1]).saturating_add(bytes(&self.closed[at])));
            let Some(at) = smallest.filter(|_| settled > MAX_SETTLED_SPANS) else { return };
            let earlier = self.closed.remove(at - 1);
            let later = &mut self.closed[at - 1];
            later.journal_bytes = later.journal_bytes.saturating_add(earlier.journal_bytes);
            later.log_bytes = later.log_bytes.saturating_add(earlier.log_bytes);
            later.reference = later.reference.max(earlier.reference);
        }
    }
}
