//! A vertex's way into the DAG: its seal is checked, then it is parked until its edges are satisfied.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use rorqual_types::boundary::Mode;
use rorqual_types::change::Change;
use rorqual_types::codec::Framed;
use rorqual_types::limits::MAX_FRAME_BYTES;
use rorqual_types::{MemberId, MemberSet, Position, Seal, SignedHeader, SignedVertex, Slot, Term, TransactionId};

use super::Member;
use crate::dag::{Edges, Node};
use crate::message::Equivocation;
use crate::{Halt, Message, Record, Rule};

/// Of parked vertices, shared evenly among their authors. The same again for vertices that await a key, and votes.
const PARKING_BYTES: usize = 96 << 20;
/// Counted for each vertex beyond its size, which bounds their number too.
const VERTEX_OVERHEAD_BYTES: usize = 16 << 10;
/// For a key certificate, or for an answer about a mismatch.
const PATIENCE_DELTAS: u64 = 10;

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

    fn key_place(&self) -> (Term, MemberId) {
        (self.vertex.slot().position.term, self.vertex.slot().author)
    }
}

struct Parked {
    arrival: Arrival,
    /// When its sender may be asked again about edges that do not match.
    ask_again_us: u64,
    /// The floor when it came. Read only with [`Rule::ParkFailedEdges`] switched off.
    first_floor: Position,
}

/// One sender's vertices whose keys have no certificate here. Anyone can sign these, so they count against the
/// sender and not the author.
#[derive(Default)]
struct Keyless {
    /// With the time at which each expires.
    arrivals: VecDeque<(u64, Arrival)>,
    bytes: usize,
}

pub(super) struct Intake {
    parked: BTreeMap<Slot, Parked>,
    parked_bytes: Vec<usize>,
    keyless: Vec<Keyless>,
    quota_bytes: usize,
    /// Whether a parked vertex may have become ready.
    pub is_stale: bool,
}

impl Intake {
    pub fn new(size: usize) -> Self {
        Self {
            parked: BTreeMap::new(),
            parked_bytes: vec![0; size],
            keyless: (0..size).map(|_| Keyless::default()).collect(),
            quota_bytes: quota_bytes(size),
            is_stale: false,
        }
    }

    pub fn len(&self) -> usize {
        self.parked.len() + self.keyless.iter().map(|keyless| keyless.arrivals.len()).sum::<usize>()
    }

    pub fn parked(&self, slot: Slot) -> Option<&Arc<SignedVertex>> {
        self.parked.get(&slot).map(|parked| &parked.arrival.vertex)
    }

    pub fn parked_slots(&self) -> impl Iterator<Item = Slot> {
        self.parked.keys().copied()
    }

    /// Over the quota, the author's furthest vertex goes. It is pulled when it is needed.
    fn park(&mut self, arrival: Arrival, first_floor: Position) {
        let slot = arrival.vertex.slot();
        self.parked_bytes[slot.author.index()] += arrival.cost_bytes();
        self.parked.insert(slot, Parked { arrival, ask_again_us: 0, first_floor });
        self.is_stale = true;
        while self.parked_bytes[slot.author.index()] > self.quota_bytes
            && let Some(furthest) = self.parked.keys().rfind(|parked| parked.author == slot.author).copied()
        {
            self.unpark(furthest);
        }
    }

    fn unpark(&mut self, slot: Slot) -> Option<Arrival> {
        let Parked { arrival, .. } = self.parked.remove(&slot)?;
        self.parked_bytes[slot.author.index()] -= arrival.cost_bytes();
        Some(arrival)
    }
}

impl Member {
    pub(super) fn holds(&self, slot: Slot) -> bool {
        self.dag.contains(slot) || self.intake.parked.contains_key(&slot)
    }

    pub(super) fn on_vertex(&mut self, arrival: Arrival) {
        let Slot { position, author } = arrival.vertex.slot();
        // Correct hosts vote only in their author's mode, so a certificate needs no key.
        if let Seal::Votes(_) = arrival.vertex.seal {
            return self.admit(arrival);
        }
        let Some(mode) = self.mode(position.term, author) else { return self.await_key(arrival) };
        match (&arrival.vertex.seal, mode) {
            (Seal::Enclave(header), Mode::Enclave { identity, .. }) if identity.signing == header.key => {
                if arrival.is_direct && author != self.config.me {
                    self.acknowledge(&identity, &header.header);
                }
                self.admit(arrival);
            }
            (Seal::Host(offer), _) if mode == Mode::Host || !self.config.obeys(Rule::OneModeATerm) => {
                self.on_offered_vertex(*offer, arrival);
            }
            _ => {}
        }
    }

    /// For a vertex under its author's certified key or its host's, sealed or not.
    pub(super) fn note_heard(&mut self, slot: Slot) {
        if slot.author == self.config.me {
            self.check_own_vertex(slot.position);
        }
        // One vertex far ahead must not excuse its author's silence in all the rounds up to it.
        if slot.position <= self.front().next() {
            self.lateness.note_heard(slot);
        }
    }

    /// For a vertex that is the only one in its slot.
    pub(super) fn admit(&mut self, arrival: Arrival) {
        let (slot, header) = (arrival.vertex.slot(), arrival.vertex.seal.header().copied());
        self.note_heard(slot);
        if let Some(offer) = arrival.vertex.seal.offer() {
            self.compare_with_vote(offer);
        }
        self.voting.close(slot);
        if slot.position < self.dag.floor() {
            return;
        }
        self.note_arrival(slot, arrival.is_direct, !self.holds(slot));

        let held = self.dag.header(slot).or_else(|| self.intake.parked(slot)?.seal.header());
        if let Some((held, header)) =
            held.copied().zip(header).filter(|(held, new)| held.header.digest != new.header.digest)
        {
            return self.expose([held, header]);
        }
        if self.holds(slot) {
            return;
        }
        self.pulls.relayed += u64::from(!arrival.is_direct);
        if let Some(signed) = header {
            self.note_enclave_mark(&signed.header);
        }
        self.pass_on(&arrival.vertex);
        if self.has_parent_quorum(&arrival.vertex)
            && self.dag.check_edges(&arrival.vertex.vertex, self.dag.floor()) == Edges::Satisfied
        {
            self.insert(arrival.vertex, arrival.ids);
        } else {
            self.intake.park(arrival, self.dag.floor());
        }
    }

    fn has_parent_quorum(&self, signed: &SignedVertex) -> bool {
        signed.slot().position.round == 1
            || self.config.committee().is_quorum(signed.vertex.parents)
            || !self.config.obeys(Rule::ParentQuorum)
    }

    fn expose(&mut self, headers: [SignedHeader; 2]) {
        let Slot { position, author } = headers[0].header.slot;
        if let Some(key) = self.setup.certificates.get(&(position.term, author)) {
            self.halt(Halt::BrokenEnclave(Arc::new(Equivocation { key: (**key).clone(), headers })));
        }
    }

    /// Its edges must be satisfied.
    pub(super) fn insert(&mut self, signed: Arc<SignedVertex>, ids: Arc<[TransactionId]>) {
        let (payload_bytes, may_hold_envelope) = (signed.payload.byte_len(), signed.payload.may_hold_envelope());
        let has_dealing = crate::check::has_dealing(&self.config.chain, &signed);
        let change = Change::claims(&self.config.chain, &signed.payload).find_map(|it| Change::decode(it).ok());
        let change = change.map(|change| Arc::new(change.statement));
        let node = Node { vertex: signed.vertex.clone(), ids, payload_bytes, may_hold_envelope, has_dealing, change };
        if self.dag.insert(signed.seal.digest(), signed.seal.header().copied(), node) {
            self.intake.is_stale = true;
            self.snapshots.bytes_since += signed.encoded_len();
            self.note_own_vertex(&signed);
            self.step.store(Record::Vertex(signed));
        }
    }

    /// In ascending order, so that one pass takes in a whole chain.
    pub(super) fn retry_parked(&mut self) {
        for slot in self.intake.parked_slots().collect::<Vec<_>>() {
            let Some(Parked { arrival, first_floor, .. }) = self.intake.parked.get(&slot) else { continue };
            if slot.position < self.dag.floor() || self.dag.contains(slot) {
                self.intake.unpark(slot);
                continue;
            }
            // One without a quorum of parents stays parked, so that it is not pulled again.
            if !self.has_parent_quorum(&arrival.vertex) {
                continue;
            }
            let (from, is_direct) = (arrival.from, arrival.is_direct);
            let floor = if self.config.obeys(Rule::ParkFailedEdges) { self.dag.floor() } else { *first_floor };
            match self.dag.check_edges(&arrival.vertex.vertex, floor) {
                Edges::Satisfied => {
                    if let Some(Arrival { vertex, ids, .. }) = self.intake.unpark(slot) {
                        self.insert(vertex, ids);
                    }
                }
                Edges::Missing(ancestors) => self.pull_ancestors(slot, &ancestors, from, is_direct),
                Edges::Mismatched(targets) => self.ask_about_mismatch(slot, targets, from),
            }
        }
    }

    /// If the sender holds other vertices in these slots, its answer proves an enclave broken.
    fn ask_about_mismatch(&mut self, slot: Slot, targets: Vec<Slot>, from: MemberId) {
        let (now_us, again_us) = (self.now.monotonic_us, self.after_deltas(PATIENCE_DELTAS));
        let is_stalled = self.terms.output_at_us + PATIENCE_DELTAS * self.config.delta_us() <= now_us;
        let Some(parked) = self.intake.parked.get_mut(&slot).filter(|parked| parked.ask_again_us <= now_us) else {
            return;
        };
        parked.ask_again_us = again_us;
        let mut sources = MemberSet::only(from).with(slot.author);
        // The culprit will not answer. Others are asked only in a stall, or any false edge would cost them all.
        if is_stalled {
            let frontier =
                |peer: MemberId| Some(self.heartbeat.statuses[peer.index()].as_ref()?.frontier[slot.author.index()]);
            sources = sources | self.connected.filter(|peer| frontier(peer) >= Some(slot.position));
        }
        self.step.send(sources.without(self.config.me), Message::Request(targets));
    }

    fn await_key(&mut self, arrival: Arrival) {
        let (from, (term, member)) = (arrival.from, arrival.key_place());
        if term < self.dag.floor().term || from == self.config.me {
            return;
        }
        let (now_us, expiry_us) = (self.now.monotonic_us, self.after_deltas(PATIENCE_DELTAS));
        let keyless = &mut self.intake.keyless[from.index()];
        while let Some((_, expired)) = keyless.arrivals.pop_front_if(|(expiry_us, _)| *expiry_us <= now_us) {
            keyless.bytes -= expired.cost_bytes();
        }
        // A repeat of a waiting vertex is a retry, so the last request or its answer may be lost.
        let waiting = keyless.arrivals.iter().map(|(_, it)| it).rfind(|it| it.key_place() == (term, member));
        if waiting.is_none_or(|waiting| waiting.vertex.slot() >= arrival.vertex.slot()) {
            self.step.reply(from, Message::KeyRequest { member, term });
        }
        if keyless.bytes + arrival.cost_bytes() <= self.intake.quota_bytes {
            keyless.bytes += arrival.cost_bytes();
            keyless.arrivals.push_back((expiry_us, arrival));
        }
    }

    pub(super) fn retry_keyless(&mut self, place: (Term, MemberId)) {
        let mut ready = Vec::new();
        for keyless in &mut self.intake.keyless {
            let (matching, rest): (VecDeque<_>, _) =
                std::mem::take(&mut keyless.arrivals).into_iter().partition(|(_, it)| it.key_place() == place);
            keyless.bytes -= matching.iter().map(|(_, it)| it.cost_bytes()).sum::<usize>();
            keyless.arrivals = rest;
            ready.extend(matching);
        }
        ready.into_iter().for_each(|(_, arrival)| self.on_vertex(arrival));
    }
}
