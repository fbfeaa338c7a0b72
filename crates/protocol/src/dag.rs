//! The DAG holds the vertices at or above the floor. A delivered vertex shrinks to its digest, and no payload is kept
//! here.

use std::cell;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeBounds;
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};
use rorqual_types::{
    Committee, Digest, Edge, Genesis, MemberId, MemberSet, Position, Round, SignedHeader, Slot, Term, TransactionId,
    Vertex,
};

/// One round's delivered vertices. Their digests let later edges be checked.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct DeliveredSlots {
    pub position: Position,
    pub authors: MemberSet,
    /// There is one digest for each author, in their order.
    pub digests: Vec<Digest>,
}

/// What ordering needs of a vertex that is not delivered yet.
#[derive(Clone, Debug)]
pub(crate) struct DagVertex {
    pub vertex: Vertex,
    pub ids: Arc<[TransactionId]>,
    pub payload_bytes: usize,
    pub may_hold_envelope: bool,
    /// Whether its attachment is a dealing that its author's enclave has signed.
    pub has_dealing: bool,
    pub is_by_enclave: bool,
    /// The parameters that its first change of members asks for.
    pub change: Option<Arc<Genesis>>,
}

#[derive(Default)]
struct Cell {
    digest: Digest,
    /// It is missing if no enclave has signed the vertex, or if that is known only from a checkpoint or a snapshot.
    header: Option<Box<SignedHeader>>,
    /// It is there exactly until the vertex is delivered.
    body: Option<Box<DagVertex>>,
    /// The authors of the next round's vertices that have a strong edge to this one.
    votes: MemberSet,
}

/// One round's vertices.
struct Row {
    /// The authors whose slots are filled. It is never empty.
    held: MemberSet,
    /// Those among them whose cells have a body.
    undelivered: MemberSet,
    /// There is one cell for each member.
    cells: Vec<Cell>,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum EdgeCheck {
    Satisfied,
    Missing(Vec<Slot>),
    /// The targets are here under other digests. Its author lies, or an enclave is broken.
    Mismatched(Vec<Slot>),
}

pub(crate) struct Dag {
    size: usize,
    /// No row lies below it, and it only rises.
    floor: Position,
    /// Each edge of an undelivered vertex leads to a filled slot, or below the floor.
    rows: BTreeMap<Position, Row>,
    /// The position of each author's latest vertex, even if that is below the floor by now.
    frontier: Vec<Position>,
    /// The undelivered vertices that are in the history of none of this member's own.
    unlinked: BTreeSet<Slot>,
    /// The undelivered vertices that carry transactions.
    loaded: BTreeSet<Slot>,
    /// How often a slot or a round has been looked up. Nearly all of a member's loops do that at each turn.
    lookups: cell::Cell<u64>,
}

impl Dag {
    pub fn new(size: usize) -> Self {
        Self {
            size,
            floor: Position::default(),
            rows: BTreeMap::new(),
            frontier: vec![Position::default(); size],
            unlinked: BTreeSet::new(),
            loaded: BTreeSet::new(),
            lookups: cell::Cell::new(0),
        }
    }

    pub fn floor(&self) -> Position {
        self.floor
    }

    /// Returns the position of each author's latest vertex.
    pub fn frontier(&self) -> &[Position] {
        &self.frontier
    }

    pub fn top(&self) -> Position {
        self.rows.last_key_value().map_or(self.floor, |(position, _)| *position)
    }

    /// Returns the highest round held of a term, or 0.
    pub fn top_round(&self, term: Term) -> Round {
        self.rounds_of(term).next_back().map_or(0, |(position, _)| position.round)
    }

    /// Returns the highest round of a term of which n−f vertices are held, or 0.
    pub fn quorum_round(&self, committee: &Committee, term: Term) -> Round {
        self.rounds_of(term).rfind(|(_, held)| committee.is_quorum(*held)).map_or(0, |(position, _)| position.round)
    }

    fn rounds_of(&self, term: Term) -> impl DoubleEndedIterator<Item = (Position, MemberSet)> {
        self.rounds(Position::new(term, 0)..=Position::new(term, Round::MAX))
    }

    /// Returns each round with the authors held of it.
    pub fn rounds(&self, range: impl RangeBounds<Position>) -> impl DoubleEndedIterator<Item = (Position, MemberSet)> {
        self.rows.range(range).map(|(position, row)| (*position, row.held))
    }

    pub fn lookups(&self) -> u64 {
        self.lookups.get()
    }

    fn row(&self, position: Position) -> Option<&Row> {
        self.lookups.update(|lookups| lookups + 1);
        self.rows.get(&position)
    }

    pub fn held(&self, position: Position) -> MemberSet {
        self.row(position).map_or(MemberSet::EMPTY, |row| row.held)
    }

    pub fn undelivered(&self, position: Position) -> MemberSet {
        self.row(position).map_or(MemberSet::EMPTY, |row| row.undelivered)
    }

    pub fn contains(&self, slot: Slot) -> bool {
        self.held(slot.position).contains(slot.author)
    }

    fn cell(&self, slot: Slot) -> Option<&Cell> {
        self.row(slot.position).filter(|row| row.held.contains(slot.author))?.cells.get(slot.author.index())
    }

    pub fn digest(&self, slot: Slot) -> Option<Digest> {
        self.cell(slot).map(|cell| cell.digest)
    }

    pub fn header(&self, slot: Slot) -> Option<&SignedHeader> {
        self.cell(slot)?.header.as_deref()
    }

    /// Returns a vertex that is held and not delivered yet.
    pub fn vertex(&self, slot: Slot) -> Option<&DagVertex> {
        self.cell(slot)?.body.as_deref()
    }

    /// Returns the authors of the next round's vertices that have a strong edge to this one.
    pub fn votes(&self, slot: Slot) -> MemberSet {
        self.cell(slot).map_or(MemberSet::EMPTY, |cell| cell.votes)
    }

    /// Tells whether transactions wait in this term or an earlier one. No round of this term can deliver a later one's.
    pub fn has_undelivered_transactions(&self, term: Term) -> bool {
        self.loaded.first().is_some_and(|slot| slot.position.term <= term)
    }

    pub fn undelivered_slots(&self) -> impl Iterator<Item = Slot> {
        self.rows.iter().flat_map(|(position, row)| row.undelivered.iter().map(|author| position.of(author)))
    }

    pub fn undelivered_edges(&self) -> impl Iterator<Item = Edge> {
        self.rows.iter().flat_map(|(position, row)| {
            let edge = |author: MemberId| Edge { slot: position.of(author), digest: row.cells[author.index()].digest };
            row.undelivered.iter().map(edge)
        })
    }

    /// An edge that points below `floor` counts as satisfied.
    pub fn check_edges(&self, vertex: &Vertex, floor: Position) -> EdgeCheck {
        let below = vertex.slot.position.previous();
        let parents = if below < floor { MemberSet::EMPTY } else { vertex.parents };
        let weak_edges = || vertex.weak_edges.iter().filter(|edge| edge.slot.position >= floor);

        let mut missing: Vec<_> = (parents - self.held(below)).iter().map(|author| below.of(author)).collect();
        missing.extend(weak_edges().map(|edge| edge.slot).filter(|slot| !self.contains(*slot)));
        if !missing.is_empty() {
            return EdgeCheck::Missing(missing);
        }

        let mut wrong: Vec<_> =
            weak_edges().filter(|edge| self.digest(edge.slot) != Some(edge.digest)).map(|edge| edge.slot).collect();
        let digests = vertex.parent_slots().filter_map(|slot| self.digest(slot));
        if !parents.is_empty() && Vertex::digest_parents(digests) != vertex.parents_digest {
            wrong.extend(vertex.parent_slots());
        }
        if wrong.is_empty() { EdgeCheck::Satisfied } else { EdgeCheck::Mismatched(wrong) }
    }

    fn occupy(&mut self, slot: Slot, digest: Digest) -> &mut Row {
        let latest = &mut self.frontier[slot.author.index()];
        *latest = slot.position.max(*latest);
        let row = self.rows.entry(slot.position).or_insert_with(|| Row {
            held: MemberSet::EMPTY,
            undelivered: MemberSet::EMPTY,
            cells: (0..self.size).map(|_| Cell::default()).collect(),
        });
        row.held.insert(slot.author);
        row.cells[slot.author.index()].digest = digest;
        row
    }

    /// Returns false, and does nothing, if the slot is filled or below the floor.
    pub fn insert(&mut self, digest: Digest, header: Option<SignedHeader>, body: DagVertex) -> bool {
        let slot = body.vertex.slot;
        if slot.position < self.floor || self.contains(slot) {
            return false;
        }
        if let Some(below) = self.rows.get_mut(&slot.position.previous()) {
            for parent in body.vertex.parents.iter() {
                below.cells[parent.index()].votes.insert(slot.author);
            }
        }
        self.unlinked.insert(slot);
        self.loaded.extend((!body.ids.is_empty()).then_some(slot));
        let row = self.occupy(slot, digest);
        row.undelivered.insert(slot.author);
        let cell = &mut row.cells[slot.author.index()];
        cell.header = header.map(Box::new);
        cell.body = Some(Box::new(body));
        true
    }

    /// Returns the undelivered history of several vertices, from a round on. It is the paper's `read_causal`.
    pub fn read_causal(&self, of: Position, authors: MemberSet, from: Position) -> BTreeMap<Position, MemberSet> {
        let mut history = BTreeMap::new();
        let mut reached = BTreeMap::from([(of, authors)]);
        while let Some((position, authors)) = reached.pop_last().filter(|(position, _)| *position >= from) {
            let Some(row) = self.row(position) else { continue };
            let authors = authors & row.undelivered;
            let mut parents = MemberSet::EMPTY;
            for body in authors.iter().filter_map(|author| row.cells[author.index()].body.as_ref()) {
                parents = parents | body.vertex.parents;
                for edge in &body.vertex.weak_edges {
                    reached.entry(edge.slot.position).or_default().insert(edge.slot.author);
                }
            }
            if !parents.is_empty() {
                let below = reached.entry(position.previous()).or_default();
                *below = *below | parents;
            }
            if !authors.is_empty() {
                history.insert(position, authors);
            }
        }
        history
    }

    /// Takes out a vertex, and leaves its digest. Returns `None` if it is missing or delivered already.
    pub fn deliver(&mut self, slot: Slot) -> Option<DagVertex> {
        let row = self.rows.get_mut(&slot.position)?;
        let body = row.cells.get_mut(slot.author.index())?.body.take()?;
        row.undelivered.remove(slot.author);
        self.unlinked.remove(&slot);
        self.loaded.remove(&slot);
        debug_assert!(row.held.contains(slot.author) && row.held.includes(row.undelivered));
        Some(*body)
    }

    pub fn raise_floor(&mut self, floor: Position) {
        self.floor = self.floor.max(floor);
        while let Some(entry) = self.rows.first_entry().filter(|entry| *entry.key() < floor) {
            for body in entry.remove().cells.into_iter().filter_map(|cell| cell.body) {
                self.unlinked.remove(&body.vertex.slot);
                self.loaded.remove(&body.vertex.slot);
            }
        }
        debug_assert!(self.unlinked.first().into_iter().chain(self.loaded.first()).all(|it| it.position >= self.floor));
    }

    pub fn delivered_slots(&self) -> Vec<DeliveredSlots> {
        let delivered = self.rows.iter().map(|(position, row)| {
            let authors = row.held - row.undelivered;
            let digests = authors.iter().map(|author| row.cells[author.index()].digest).collect();
            DeliveredSlots { position: *position, authors, digests }
        });
        delivered.filter(|delivered| !delivered.authors.is_empty()).collect()
    }

    /// Takes on a checkpoint's floor and delivered slots.
    pub fn restore(&mut self, floor: Position, delivered: &[DeliveredSlots]) {
        self.raise_floor(floor);
        for delivered in delivered {
            for (author, digest) in delivered.authors.iter().zip(&delivered.digests) {
                self.deliver(delivered.position.of(author));
                self.occupy(delivered.position.of(author), *digest);
            }
        }
    }

    /// Returns the slots in which an enclave has signed this DAG's vertex, and a checkpoint has delivered another.
    pub fn rivals_of(&self, delivered: &[DeliveredSlots]) -> Vec<Slot> {
        let edges =
            delivered.iter().flat_map(|it| it.authors.iter().map(|author| it.position.of(author)).zip(&it.digests));
        let is_rival =
            |(slot, digest): &(Slot, &Digest)| self.header(*slot).is_some_and(|it| it.header.digest != **digest);
        edges.filter(is_rival).map(|(slot, _)| slot).collect()
    }

    /// Takes out every vertex that is not delivered, with the votes for it.
    pub fn drop_undelivered(&mut self) {
        self.unlinked.clear();
        self.loaded.clear();
        self.rows.retain(|_, row| {
            let dropped = std::mem::take(&mut row.undelivered);
            dropped.iter().for_each(|author| row.cells[author.index()] = Cell::default());
            row.held = row.held - dropped;
            !row.held.is_empty()
        });
    }

    /// Notes that this member's next vertex has these vertices, and so all their ancestors, in its history.
    pub fn note_linked(&mut self, targets: impl Iterator<Item = Slot>) {
        let mut stack: Vec<_> = targets.collect();
        while let Some(slot) = stack.pop() {
            if self.unlinked.remove(&slot)
                && let Some(body) = self.vertex(slot)
            {
                stack.extend(body.vertex.edges().filter(|edge| self.unlinked.contains(edge)));
            }
        }
    }

    /// Returns the highest unlinked vertex before a slot.
    pub fn unlinked_before(&self, slot: Slot) -> Option<Slot> {
        self.unlinked.range(..slot).next_back().copied()
    }

    pub fn latest_of(&self, author: MemberId) -> Position {
        self.frontier[author.index()]
    }
}
