//! What the journal's entries add up to. They are applied alike when they are written and when the store is opened.

use std::collections::BTreeMap;

use borsh::{BorshDeserialize, BorshSerialize};
use rorqual_protocol::record::{Fact, Snapshot};
use rorqual_types::Slot;
use rorqual_types::commit::CommitHeader;

use crate::entry::{Entry, StoredContent};
use crate::format::Extent;
use crate::spans::Spans;

/// Says which commits the log holds.
#[derive(Clone, Copy, Debug, Default, BorshSerialize, BorshDeserialize)]
pub(crate) struct Bounds {
    /// This is the first commit whose header and ids are kept. It is at most `first`.
    pub start: u64,
    /// This is the first commit whose transactions are kept. It is at most `commits`.
    pub first: u64,
    /// Counts all commits, the pruned ones included.
    pub commits: u64,
    /// Counts the commits that a stored certificate covers. It is at most `commits`.
    pub certified: u64,
}

impl Bounds {
    /// Returns whether the bounds are in the order that their fields state.
    pub fn are_ordered(&self) -> bool {
        self.start <= self.first && self.first <= self.commits && self.certified <= self.commits
    }
}

/// Says where the journal holds an entry with a payload.
#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub(crate) struct Placed {
    pub entry: Extent,
    /// This is the first segment that holds any of the payload, or `None` if that is empty.
    pub payload_from: Option<u32>,
}

impl Placed {
    fn new(entry: Extent, payload: &[Extent]) -> Self {
        Self { entry, payload_from: payload.iter().map(|extent| extent.at.segment).min() }
    }

    pub fn first_segment(&self) -> u32 {
        self.payload_from.unwrap_or(self.entry.at.segment)
    }
}

/// Sums up the journal. The manifest holds this as it was at the start of the last segment.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub(crate) struct State {
    /// This random number is chosen when the store is created. The checksum of each frame's header covers it.
    pub salt: u32,
    /// This is the segment that is being written.
    pub segment: u32,
    /// Says that data was lost, and the member has not yet stored that it knows.
    pub lost: bool,
    pub log: Bounds,
    pub last_commit: Option<CommitHeader>,
    /// Says where the latest snapshot is. Recovery starts from there.
    pub snapshot: Option<Extent>,
    /// Lists the entries that the snapshot names, in journal order.
    pub named: Vec<Placed>,
    /// Holds the accepted batches that the snapshot names, and all since, by number.
    pub batches: BTreeMap<u64, Placed>,
    /// Holds the vertices that recovery, a peer or a later commit can need.
    pub vertices: BTreeMap<Slot, Placed>,
    /// Says where the latest proposal is, unless a snapshot has dropped it.
    pub proposal: Option<Placed>,
    pub spans: Spans,
    /// Says that this is a follower's store, which recovers nothing from the journal.
    #[borsh(skip)]
    pub is_log_only: bool,
}

impl State {
    pub fn new(salt: u32, lost: bool) -> Self {
        Self {
            salt,
            segment: 0,
            lost,
            log: Bounds::default(),
            last_commit: None,
            snapshot: None,
            named: Vec::new(),
            batches: BTreeMap::new(),
            vertices: BTreeMap::new(),
            proposal: None,
            spans: Spans::default(),
            is_log_only: false,
        }
    }

    /// Applies the entry at `at`. It fails, and says why, if the entry breaks the contract of
    /// [`rorqual_protocol::Record`].
    pub fn apply(&mut self, entry: &Entry, at: Extent) -> Result<(), &'static str> {
        match entry {
            Entry::Accepted { batch, payload } => {
                self.batches.insert(*batch, Placed::new(at, payload));
            }
            Entry::Proposed { payload, .. } => self.proposal = Some(Placed::new(at, payload)),
            Entry::Vertex { vertex, payload } => {
                self.vertices.insert(vertex.slot(), Placed::new(at, payload));
            }
            Entry::Fact(Fact::Reset { last }) => self.reset(*last)?,
            Entry::Fact(fact) => self.lost &= !matches!(fact, Fact::LostData(_)),
            Entry::Snapshot(snapshot) => self.apply_snapshot(snapshot, at)?,
            Entry::Commit { header, content } => self.apply_commit(header, content)?,
            Entry::Opened(_) | Entry::OpeningProof(_) => {}
            Entry::Certificate(certificate) => {
                let certified = certificate.statement.commits;
                if certified <= self.log.certified || certified > self.log.commits {
                    return Err("a certificate that is out of order");
                }
                self.log.certified = certified;
            }
        }
        Ok(())
    }

    fn apply_snapshot(&mut self, snapshot: &Snapshot, at: Extent) -> Result<(), &'static str> {
        const MISSING: &str = "a snapshot that names a record which is not stored";
        let batches = snapshot.live_batches.iter().map(|batch| Some((*batch, *self.batches.get(batch)?)));
        let batches: BTreeMap<_, _> = batches.collect::<Option<_>>().ok_or(MISSING)?;
        let vertices = snapshot.live_vertices.iter().map(|slot| Some((*slot, *self.vertices.get(slot)?)));
        let vertices: BTreeMap<_, _> = vertices.collect::<Option<_>>().ok_or(MISSING)?;
        let proposal = snapshot.live_proposal.then(|| self.proposal.ok_or(MISSING)).transpose()?;

        self.named = batches.values().chain(vertices.values()).chain(&proposal).copied().collect();
        self.named.sort_unstable_by_key(|placed| placed.entry.at);
        self.vertices.retain(|slot, _| slot.position >= snapshot.serve_from || vertices.contains_key(slot));
        self.batches = batches;
        self.proposal = proposal;
        self.snapshot = Some(at);
        self.lost = false;
        Ok(())
    }

    /// Forgets all vertices, and any commit after `last`. The last snapshot still names its records, so a crash before
    /// the next one loses none that it needs.
    fn reset(&mut self, last: Option<CommitHeader>) -> Result<(), &'static str> {
        let commits = last.map_or(0, |last| last.tip().commits);
        if !(self.log.certified..=self.log.commits).contains(&commits) {
            return Err("a reset that would drop a certified commit");
        }
        self.vertices.clear();
        self.log =
            Bounds { start: self.log.start.min(commits), first: self.log.first.min(commits), commits, ..self.log };
        self.last_commit = last;
        Ok(())
    }

    fn apply_commit(&mut self, header: &CommitHeader, content: &StoredContent) -> Result<(), &'static str> {
        let commits = header.index.checked_add(1).filter(|&commits| commits > self.log.commits);
        let commits = commits.ok_or("a commit that is out of order")?;
        if header.index > self.log.commits {
            self.log.start = header.index;
            self.log.first = header.index;
        }
        match content {
            StoredContent::Vertices(sources) => {
                let mut first_segment = self.segment;
                for (source, _) in sources {
                    first_segment =
                        first_segment.min(self.vertices.get(&source.slot).ok_or(NO_VERTEX)?.first_segment());
                }
                self.spans.refer(first_segment, header);
            }
            StoredContent::Fetched(_) => self.spans.refer(self.segment, header),
            StoredContent::Pruned(_) => self.log.first = commits,
        }
        self.log.commits = commits;
        self.last_commit = Some(*header);
        Ok(())
    }

    /// Returns the first segment that recovery, a peer's request for a vertex or a later commit can need.
    pub fn first_needed_segment(&self) -> u32 {
        if self.is_log_only {
            return self.segment;
        }
        let placed = self.named.iter().chain(self.batches.values()).chain(self.vertices.values()).chain(&self.proposal);
        placed.map(Placed::first_segment).fold(self.snapshot.map_or(0, |snapshot| snapshot.at.segment), u32::min)
    }
}

pub(crate) const NO_VERTEX: &str = "a commit of a vertex that is not stored";
