//! Sealed vertices that wait for their edges. Each waits for one slot, and is looked at again only when that slot is
//! filled or passed by the floor. So a vertex that waits for ever costs nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use rorqual_types::codec::Framed;
use rorqual_types::limits::MAX_FRAME_BYTES;
use rorqual_types::{MemberId, Position, SignedVertex, Slot, TransactionId};

/// Of parked vertices, shared evenly among their authors. The same again for vertices that await a key, and votes.
const PARKING_BYTES: usize = 96 << 20;
/// Counted for each vertex beyond its size, which bounds their number too.
const VERTEX_OVERHEAD_BYTES: usize = 16 << 10;

pub(super) fn quota_bytes(size: usize) -> usize {
    (PARKING_BYTES / size).clamp(MAX_FRAME_BYTES, 3 * MAX_FRAME_BYTES)
}

pub(super) struct Arrival {
    pub from: MemberId,
    /// Whether its author sent it unasked.
    pub is_direct: bool,
    pub vertex: Arc<SignedVertex>,
    pub ids: Arc<[TransactionId]>,
}

impl Arrival {
    pub fn cost_bytes(&self) -> usize {
        self.vertex.encoded_len() + size_of_val(&*self.ids) + VERTEX_OVERHEAD_BYTES
    }
}

pub(super) struct Parked {
    pub arrival: Arrival,
    /// When its sender may be asked again about edges that do not match.
    pub ask_again_us: u64,
    /// The floor when it came. Read only with [`crate::Rule::ParkFailedEdges`] switched off.
    pub first_floor: Position,
    awaited: Option<Slot>,
}

#[derive(Clone, Default)]
struct Share {
    positions: BTreeSet<Position>,
    bytes: usize,
}

pub(super) struct Parking {
    vertices: BTreeMap<Slot, Parked>,
    /// By author.
    shares: Vec<Share>,
    /// Each awaited slot, with a vertex that waits for it.
    waiting: BTreeSet<(Slot, Slot)>,
    /// Vertices to look at.
    stale: BTreeSet<Slot>,
    /// Vertices below this have been looked at since their parents came near enough to be pulled.
    reached: Position,
}

fn first_slot(position: Position) -> Slot {
    position.of(MemberId(0))
}

impl Parking {
    pub fn new(size: usize) -> Self {
        let (vertices, waiting, stale, reached) = Default::default();
        Self { vertices, shares: vec![Share::default(); size], waiting, stale, reached }
    }

    pub fn len(&self) -> usize {
        self.vertices.len()
    }

    pub fn vertex(&self, slot: Slot) -> Option<&Arc<SignedVertex>> {
        self.vertices.get(&slot).map(|parked| &parked.arrival.vertex)
    }

    pub fn get_mut(&mut self, slot: Slot) -> Option<&mut Parked> {
        self.vertices.get_mut(&slot)
    }

    pub fn slots_from(&self, position: Position) -> impl Iterator<Item = Slot> {
        self.vertices.range(first_slot(position)..).map(|(slot, _)| *slot)
    }

    /// Over the quota, the author's furthest vertex goes. It is pulled when it is needed.
    pub fn park(&mut self, arrival: Arrival, first_floor: Position) {
        let slot = arrival.vertex.slot();
        let share = &mut self.shares[slot.author.index()];
        share.bytes += arrival.cost_bytes();
        share.positions.insert(slot.position);
        self.vertices.insert(slot, Parked { arrival, ask_again_us: 0, first_floor, awaited: None });
        self.stale.insert(slot);
        while let share = &self.shares[slot.author.index()]
            && share.bytes > quota_bytes(self.shares.len())
            && let Some(&furthest) = share.positions.last()
        {
            self.unpark(furthest.of(slot.author));
        }
    }

    pub fn unpark(&mut self, slot: Slot) -> Option<Arrival> {
        self.wait_for(slot, None);
        let Parked { arrival, .. } = self.vertices.remove(&slot)?;
        let share = &mut self.shares[slot.author.index()];
        share.bytes -= arrival.cost_bytes();
        share.positions.remove(&slot.position);
        self.stale.remove(&slot);
        Some(arrival)
    }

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

    /// The lowest first, so that a whole chain goes in with one look at each vertex.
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

    /// The DAG has come near the vertices below this position.
    pub fn reach(&mut self, position: Position) {
        if position > self.reached {
            let newly_near = self.vertices.range(first_slot(self.reached)..first_slot(position));
            self.stale.extend(newly_near.map(|(slot, _)| *slot));
            self.reached = position;
        }
    }

    /// A request or its answer may be lost, and each correct author's later vertices wait for its lowest.
    pub fn look_again_at_lowest(&mut self) {
        let lowest =
            (0..).map(MemberId).zip(&self.shares).filter_map(|(author, it)| Some(it.positions.first()?.of(author)));
        self.stale.extend(lowest);
    }

    pub fn look_again_at_all(&mut self) {
        self.stale.extend(self.vertices.keys());
    }
}
