//! Endorsed vertices that wait for their edges. Each waits for one slot, and is looked at again only when that slot is
//! filled or passed by the floor. So a vertex that waits for ever costs nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use rorqual_types::codec::Framed;
use rorqual_types::limits::MAX_FRAME_BYTES;
use rorqual_types::{Edge, MemberId, Position, SignedVertex, Slot, TransactionId};

/// Parked vertices may take this much, shared evenly among their authors. Vertices that wait for a key may take as much
/// again, and so may those that wait for votes.
const PARKING_BYTES: usize = 96 << 20;
/// Each vertex counts for this much beyond its size, which bounds their number too.
const VERTEX_OVERHEAD_BYTES: usize = 16 << 10;

/// Returns one member's part of that, in a committee of this size.
pub(super) fn quota_bytes(size: usize) -> usize {
    (PARKING_BYTES / size).clamp(MAX_FRAME_BYTES, 3 * MAX_FRAME_BYTES)
}

/// A vertex that has passed the checks which need no state, and how it came.
pub(crate) struct Arrival {
    /// The peer that sent it, or this member if it was rebuilt or signed here.
    pub from: MemberId,
    /// Whether its author sent it unasked, and any votes for it came without a peer's certificate. If not, the author
    /// is soon suspected of withholding.
    pub is_direct: bool,
    pub vertex: Arc<SignedVertex>,
    /// The ids of the vertex's transactions, in order.
    pub ids: Arc<[TransactionId]>,
}

impl Arrival {
    pub(super) fn cost_bytes(&self) -> usize {
        self.vertex.encoded_len() + size_of_val(&*self.ids) + VERTEX_OVERHEAD_BYTES
    }
}

pub(super) struct Parked {
    pub arrival: Arrival,
    /// The floor when it came. Only a test that switches off the rule `ParkFailedEdges` judges it by that.
    pub first_floor: Position,
    /// When its sender may be asked again about edges that do not match.
    ask_again_us: u64,
    /// The slot under which it was last entered in [`Parking::waiting`].
    awaited: Option<Slot>,
}

#[derive(Clone, Default)]
struct AuthorUsage {
    /// The rounds of that author's parked vertices.
    positions: BTreeSet<Position>,
    /// The sum of their costs. It never exceeds the quota.
    bytes: usize,
}

pub(super) struct Parking {
    vertices: BTreeMap<Slot, Parked>,
    usage: Vec<AuthorUsage>,
    /// Each pair is an awaited slot and a parked vertex that waits for it. A vertex is in one pair at most.
    waiting: BTreeSet<(Slot, Slot)>,
    /// The parked vertices that should be tried again.
    stale: BTreeSet<Slot>,
    /// Vertices below this have been looked at since their parents came near enough to be pulled.
    reached: Position,
}

fn first_slot(position: Position) -> Slot {
    position.of(MemberId(0))
}

impl Parking {
    pub fn new(size: usize) -> Self {
        Self {
            vertices: BTreeMap::new(),
            usage: vec![AuthorUsage::default(); size],
            waiting: BTreeSet::new(),
            stale: BTreeSet::new(),
            reached: Position::default(),
        }
    }

    pub fn len(&self) -> usize {
        self.vertices.len()
    }

    pub fn vertex(&self, slot: Slot) -> Option<&Arc<SignedVertex>> {
        self.vertices.get(&slot).map(|parked| &parked.arrival.vertex)
    }

    pub fn get(&self, slot: Slot) -> Option<&Parked> {
        self.vertices.get(&slot)
    }

    /// Tells whether a vertex's sender may be asked about its edges now. If so, it may not be again before `next_us`.
    pub fn may_ask_again(&mut self, slot: Slot, now_us: u64, next_us: u64) -> bool {
        let due = self.vertices.get_mut(&slot).filter(|parked| parked.ask_again_us <= now_us);
        due.map(|parked| parked.ask_again_us = next_us).is_some()
    }

    pub fn edges(&self) -> impl Iterator<Item = Edge> {
        self.vertices.values().map(|parked| parked.arrival.vertex.as_edge())
    }

    pub fn slots_from(&self, position: Position) -> impl Iterator<Item = Slot> {
        self.vertices.range(first_slot(position)..).map(|(slot, _)| *slot)
    }

    /// Parks a vertex. Over the quota, its author's furthest vertex goes, and is pulled when it is needed.
    pub fn park(&mut self, arrival: Arrival, first_floor: Position) {
        let slot = arrival.vertex.slot();
        debug_assert!(!self.vertices.contains_key(&slot), "a slot was parked twice");
        let usage = &mut self.usage[slot.author.index()];
        usage.bytes += arrival.cost_bytes();
        usage.positions.insert(slot.position);
        self.vertices.insert(slot, Parked { arrival, ask_again_us: 0, first_floor, awaited: None });
        self.stale.insert(slot);
        while let usage = &self.usage[slot.author.index()]
            && usage.bytes > quota_bytes(self.usage.len())
            && let Some(&furthest) = usage.positions.last()
        {
            self.unpark(furthest.of(slot.author));
        }
    }

    pub fn unpark(&mut self, slot: Slot) -> Option<Arrival> {
        self.wait_for(slot, None);
        let Parked { arrival, .. } = self.vertices.remove(&slot)?;
        let usage = &mut self.usage[slot.author.index()];
        usage.bytes -= arrival.cost_bytes();
        usage.positions.remove(&slot.position);
        self.stale.remove(&slot);
        debug_assert_eq!(usage.bytes == 0, usage.positions.is_empty());
        Some(arrival)
    }

    /// Has a vertex tried again when that slot is filled or passed by the floor, and no longer for any other.
    pub fn wait_for(&mut self, slot: Slot, awaited: Option<Slot>) {
        let Some(parked) = self.vertices.get_mut(&slot) else { return };
        if let Some(before) = std::mem::replace(&mut parked.awaited, awaited) {
            self.waiting.remove(&(before, slot));
        }
        self.waiting.extend(awaited.map(|awaited| (awaited, slot)));
    }

    pub fn has_stale(&self) -> bool {
        !self.stale.is_empty()
    }

    /// Returns a vertex to try again. The lowest goes first, so that a whole chain goes in with one look at each
    /// vertex.
    pub fn take_stale(&mut self) -> Option<Slot> {
        self.stale.pop_first()
    }

    pub fn on_inserted(&mut self, slot: Slot) {
        let from = (slot, first_slot(Position::default()));
        while let Some(&(awaited, waiter)) = self.waiting.range(from..).next().filter(|(awaited, _)| *awaited == slot) {
            self.waiting.remove(&(awaited, waiter));
            self.stale.insert(waiter);
        }
    }

    pub fn collect_below(&mut self, floor: Position) {
        while let Some(slot) = self.vertices.keys().next().copied().filter(|slot| slot.position < floor) {
            self.unpark(slot);
        }
        while let Some(&(awaited, _)) = self.waiting.first().filter(|(awaited, _)| awaited.position < floor) {
            self.on_inserted(awaited);
        }
    }

    /// Notes that the DAG has come near the vertices below this position, so that their parents can be pulled.
    pub fn reach(&mut self, position: Position) {
        if position > self.reached {
            let newly_near = self.vertices.range(first_slot(self.reached)..first_slot(position));
            self.stale.extend(newly_near.map(|(slot, _)| *slot));
            self.reached = position;
        }
    }

    /// Tries each author's lowest vertex again, since a request or its answer may be lost. A correct author's later
    /// vertices wait for that one.
    pub fn look_again_at_lowest(&mut self) {
        let lowest =
            (0..).map(MemberId).zip(&self.usage).filter_map(|(author, it)| Some(it.positions.first()?.of(author)));
        self.stale.extend(lowest);
    }

    pub fn look_again_at_all(&mut self) {
        self.stale.extend(self.vertices.keys());
    }
}
