//! Turns output into commits: drops duplicates, bounds each commit's size, and extends the hash chain.

use std::collections::VecDeque;

use rorqual_types::commit::{CommitHeader, Tip, committee_digest, ids_root};
use rorqual_types::limits::{MAX_COMMIT_BYTES, MAX_COMMIT_TRANSACTIONS};
use rorqual_types::{Chain, Digest, Genesis, Position, TransactionId};

use crate::dag::Node;
use crate::order::Output;
use crate::record::{Commit, Content, Source};
use crate::window::{Window, window_start};

/// Signatures and certificates are taken for tips within this many commits of the log's end.
pub(crate) const RECENT_COMMITS: u64 = 1024;

pub(crate) struct Ledger {
    tip: Tip,
    last: Option<CommitHeader>,
    committee: Digest,
    window: Window,
    /// The first ordinal of each commit that reaches into the window.
    starts: VecDeque<u64>,
    /// The digests of the latest commits.
    recent: VecDeque<Digest>,
}

impl Ledger {
    pub fn new(chain: &Chain) -> Self {
        Self {
            tip: Tip::genesis(chain),
            last: None,
            committee: committee_digest(chain),
            window: Window::new(chain.genesis()),
            starts: VecDeque::new(),
            recent: VecDeque::new(),
        }
    }

    pub fn tip(&self) -> Tip {
        self.tip
    }

    /// The round that made the last commit. After a restart or a catch-up it can be ahead of the output.
    pub fn position(&self) -> Position {
        self.last.map_or_else(Position::default, |last| last.position)
    }

    /// The digest that ends the log's first `commits` commits, if that is recent.
    pub fn digest_at(&self, commits: u64) -> Option<Digest> {
        let back = usize::try_from(self.tip.commits.checked_sub(commits)?).ok()?;
        self.recent.iter().nth_back(back).copied()
    }

    /// It is not while a catch-up that skipped pruned commits is under way.
    pub fn has_whole_window(&self, genesis: &Genesis) -> bool {
        self.window.start() <= window_start(genesis, self.window.end())
    }

    pub fn window_commit(&self) -> u64 {
        self.tip.commits - self.starts.len() as u64
    }

    pub fn contains_each(&self, ids: &[TransactionId]) -> Vec<bool> {
        self.window.contains_each(ids)
    }

    /// A transaction's commit, and its place in it.
    pub fn locate(&self, id: &TransactionId) -> Option<(u64, u32)> {
        let ordinal = self.window.ordinal(id)?;
        let nth = self.starts.partition_point(|start| *start <= ordinal).checked_sub(1)?;
        Some((self.window_commit() + nth as u64, (ordinal - self.starts[nth]) as u32))
    }

    /// Passes over whatever part of the output the log holds already.
    pub fn order(&mut self, output: &Output) -> Vec<Commit> {
        let mut through = match self.last {
            Some(last) if output.position < last.position => return Vec::new(),
            Some(last) if output.position == last.position => last.vertices_through as usize,
            _ => 0,
        };
        let mut commits = Vec::new();
        while through < output.vertices.len() {
            let (mut bytes, mut count) = (0, 0);
            let fitting = output.vertices[through..].iter().take_while(|node| {
                (bytes, count) = (bytes + node.payload_bytes, count + node.ids.len());
                bytes <= MAX_COMMIT_BYTES && count <= MAX_COMMIT_TRANSACTIONS
            });
            let vertices = &output.vertices[through..through + fitting.count().max(1)];
            through += vertices.len();
            commits.extend(self.commit(output, vertices, through as u32));
        }
        commits
    }

    fn commit(&mut self, output: &Output, vertices: &[Node], vertices_through: u32) -> Option<Commit> {
        let transactions_before = self.window.end();
        let mut ids = Vec::with_capacity(vertices.iter().map(|node| node.ids.len()).sum());
        let mut sources = Vec::new();
        for node in vertices {
            let duplicates = self.window.extend(&node.ids);
            let mut from = 0;
            for until in duplicates.iter().map(|index| *index as usize).chain([node.ids.len()]) {
                ids.extend_from_slice(&node.ids[from..until]);
                from = until + 1;
            }
            if duplicates.len() < node.ids.len() {
                sources.push(Source { slot: node.vertex.slot, duplicates });
            }
        }
        if ids.is_empty() {
            return None;
        }
        let header = CommitHeader {
            index: self.tip.commits,
            previous: self.tip.digest,
            position: output.position,
            vertices_through,
            timestamp_ms: output.timestamp_ms,
            transactions_before,
            transaction_count: ids.len() as u32,
            ids_root: ids_root(&ids),
            next_committee: self.committee,
        };
        self.extend(header);
        Some(Commit { header, ids, content: Content::Vertices(sources) })
    }

    /// Takes a commit from the store or from a peer. If its index jumps, the log starts afresh there.
    pub fn restore(&mut self, header: CommitHeader, ids: &[TransactionId]) {
        if header.index != self.tip.commits {
            self.window.restart(header.transactions_before);
            self.starts.clear();
            self.recent.clear();
        }
        self.window.restore(ids);
        self.extend(header);
    }

    fn extend(&mut self, header: CommitHeader) {
        (self.tip, self.last) = (header.tip(), Some(header));
        self.recent.push_back(self.tip.digest);
        if self.recent.len() as u64 > RECENT_COMMITS {
            self.recent.pop_front();
        }
        self.starts.push_back(header.transactions_before);
        while self.starts.get(1).is_some_and(|second| *second <= self.window.start()) {
            self.starts.pop_front();
        }
    }
}
