//! Turns output into commits: drops duplicates, bounds each commit's size, and extends the hash chain.

use std::collections::VecDeque;

use rorqual_types::change::check_key_holders;
use rorqual_types::commit::{CommitHeader, Tip, committee_digest, ids_root};
use rorqual_types::era::Closing;
use rorqual_types::limits::{MAX_COMMIT_BYTES, MAX_COMMIT_TRANSACTIONS};
use rorqual_types::{Chain, Digest, Genesis, Position, TransactionId};

use super::window::{Window, window_start};
use crate::Archive;
use crate::consensus::{ChosenKey, Output};
use crate::dag::DagVertex;
use crate::record::{CommitRecord, Content, Source};

/// Signatures and certificates are taken for tips within this many commits of the log's end.
pub(crate) const RECENT_COMMITS: u64 = 1024;

pub struct Ledger {
    /// The end of the log. It follows from `last`, if there is one.
    tip: Tip,
    last: Option<CommitHeader>,
    /// The digest of this era's committee. A commit that names another ends the era.
    committee: Digest,
    /// The index of this era's first commit.
    first_commit: u64,
    /// It ends with the last transaction of `last`.
    window: Window,
    /// The first ordinal of each commit that reaches into the window.
    starts: VecDeque<u64>,
    /// The digests of the latest [`RECENT_COMMITS`] commits, oldest first.
    recent: VecDeque<Digest>,
}

impl Ledger {
    pub fn new(chain: &Chain) -> Self {
        Self {
            tip: Tip::genesis(chain),
            last: None,
            committee: committee_digest(chain),
            first_commit: chain.first_commit(),
            window: Window::new(chain.genesis()),
            starts: VecDeque::new(),
            recent: VecDeque::new(),
        }
    }

    /// Reads the stored log up to a commit, as far back as its duplicate window reaches.
    pub fn read(chain: &Chain, archive: &dyn Archive, last: Option<CommitHeader>) -> Self {
        let mut ledger = Self::new(chain);
        let Some(last) = last else { return ledger };
        let start = window_start(chain.genesis(), last.transactions_through());
        let earlier = (0..last.index).rev().map_while(|index| archive.header(index));
        let mut headers: Vec<_> = earlier.take_while(|header| header.transactions_through() > start).collect();
        headers.reverse();
        for (header, ids) in headers.into_iter().chain([last]).filter_map(|it| Some((it, archive.ids(it.index)?))) {
            ledger.restore(header, &ids);
        }
        ledger
    }

    pub fn last(&self) -> Option<CommitHeader> {
        self.last
    }

    fn last_of_era(&self) -> Option<CommitHeader> {
        self.last.filter(|last| last.index >= self.first_commit)
    }

    /// Tells whether it holds all of the earlier eras.
    pub fn has_reached_era(&self) -> bool {
        self.tip.commits >= self.first_commit
    }

    /// Tells whether its last commit ends the era.
    pub fn is_closed(&self) -> bool {
        self.last_of_era().is_some_and(|last| last.next_committee != self.committee)
    }

    pub fn tip(&self) -> Tip {
        self.tip
    }

    /// Returns the round that made the last commit. After a restart or a catch-up it can be ahead of the output.
    pub fn position(&self) -> Position {
        self.last_of_era().map_or_else(Position::default, |last| last.position)
    }

    /// Returns the digest that ends the log's first `commits` commits, if that is recent.
    pub fn digest_at(&self, commits: u64) -> Option<Digest> {
        let back = usize::try_from(self.tip.commits.checked_sub(commits)?).ok()?;
        self.recent.iter().nth_back(back).copied()
    }

    /// Tells whether it has every id of the duplicate window. It does not during a catch-up that skips pruned commits.
    pub fn has_whole_window(&self, genesis: &Genesis) -> bool {
        self.window.start() <= window_start(genesis, self.window.end())
    }

    /// Returns the first commit that the duplicate window reaches into.
    pub fn window_commit(&self) -> u64 {
        self.tip.commits - self.starts.len() as u64
    }

    pub fn contains_each(&self, ids: &[TransactionId]) -> Vec<bool> {
        self.window.contains_each(ids)
    }

    /// Returns a transaction's commit, and its place in it.
    pub fn locate(&self, id: &TransactionId) -> Option<(u64, u32)> {
        let ordinal = self.window.ordinal(id)?;
        let nth = self.starts.partition_point(|start| *start <= ordinal).checked_sub(1)?;
        Some((self.window_commit() + nth as u64, (ordinal - self.starts[nth]) as u32))
    }

    /// Appends a round's output, and returns the commits and whether they end the era. It passes over whatever the log
    /// holds already, and over all that follows a change of members.
    pub(crate) fn order(
        &mut self,
        chain: &Chain,
        output: &Output,
        sealing: Option<&ChosenKey>,
    ) -> (Vec<CommitRecord>, Option<Closing>) {
        let mut through = match self.last_of_era() {
            Some(last) if output.position < last.position => return (Vec::new(), None),
            Some(last) if output.position == last.position => last.vertices_through as usize,
            _ => 0,
        };
        let has_key = sealing.is_some_and(|sealing| sealing.active_after.is_some());
        let takes_effect = |parameters: &&Genesis| check_key_holders(chain, parameters, has_key).is_ok();
        let mut commits = Vec::new();
        while through < output.vertices.len() {
            let rest = &output.vertices[through..];
            let change = rest.iter().position(|held| held.change.as_deref().filter(takes_effect).is_some());
            let end = through + change.map_or(rest.len(), |nth| nth + 1);
            let mut bytes = 0;
            let mut count = 0;
            let fitting = output.vertices[through..end].iter().take_while(|held| {
                bytes += held.payload_bytes;
                count += held.ids.len();
                bytes <= MAX_COMMIT_BYTES && count <= MAX_COMMIT_TRANSACTIONS
            });
            let vertices = &output.vertices[through..through + fitting.count().max(1)];
            through += vertices.len();
            let closing =
                vertices.last().and_then(|held| held.change.as_deref()).filter(takes_effect).map(|parameters| {
                    Closing {
                        parameters: parameters.clone(),
                        window_commit: self.window_commit(),
                        key: sealing.and_then(ChosenKey::era_key),
                    }
                });
            let next_committee = closing.as_ref().map_or(self.committee, Closing::digest);
            // A repeated change can come with nothing new, and then there is no commit to end the era.
            let Some(commit) = self.commit(output, vertices, through as u32, next_committee) else { continue };
            commits.push(commit);
            if closing.is_some() {
                return (commits, closing);
            }
        }
        (commits, None)
    }

    fn commit(
        &mut self,
        output: &Output,
        vertices: &[DagVertex],
        vertices_through: u32,
        next_committee: Digest,
    ) -> Option<CommitRecord> {
        let transactions_before = self.window.end();
        let mut ids = Vec::with_capacity(vertices.iter().map(|held| held.ids.len()).sum());
        let mut sources = Vec::new();
        for held in vertices {
            let duplicates = self.window.extend(&held.ids);
            let mut from = 0;
            for until in duplicates.iter().map(|index| *index as usize).chain([held.ids.len()]) {
                ids.extend_from_slice(&held.ids[from..until]);
                from = until + 1;
            }
            if duplicates.len() < held.ids.len() {
                sources.push(Source { slot: held.vertex.slot, duplicates });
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
            next_committee,
        };
        debug_assert!(self.tip.is_followed_by(&header) && header.transactions_through() == self.window.end());
        self.extend(header);
        Some(CommitRecord { header, ids, content: Content::Vertices(sources) })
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
        self.tip = header.tip();
        self.last = Some(header);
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

#[cfg(test)]
mod tests {
    use rorqual_types::{MemberId, MemberSet};

    use super::*;
    use crate::consensus::tests::{chain, vertex};

    #[test]
    fn a_repeated_change_with_nothing_new_hides_no_later_vertex() {
        let chain = chain(4, 8);
        let position = Position::new(0, 1);
        let held = |id: u8, is_change: bool| DagVertex {
            vertex: vertex(position.of(MemberId(id.into())), MemberSet::EMPTY, []),
            ids: [Digest([id; 32])].into(),
            payload_bytes: 1,
            may_hold_envelope: false,
            has_dealing: false,
            is_by_enclave: false,
            change: is_change.then(|| chain.next_parameters().into()),
        };
        let mut ledger = Ledger::new(&chain);
        let mut order = |round, vertices| {
            let position = Position::new(0, round);
            let output = Output { position, vertices, timestamp_ms: 0, ends_checkpoint_interval: false };
            let (commits, closing) = ledger.order(&chain, &output, None);
            (commits.iter().flat_map(|it| &it.ids).map(|id| id.0[0]).collect::<Vec<_>>(), closing.is_some())
        };
        assert_eq!(order(1, vec![held(0, false)]), (vec![0], false));
        assert_eq!(order(2, vec![held(0, true), held(1, false)]), (vec![1], false));
        assert_eq!(order(3, vec![held(2, true), held(3, false)]), (vec![2], true));
    }
}
