//! A vertex's way into the DAG: its seal is checked, then it is parked until its edges are satisfied.

use std::collections::VecDeque;
use std::sync::Arc;

use rorqual_types::boundary::Mode;
use rorqual_types::change::Change;
use rorqual_types::codec::Framed;
use rorqual_types::{MemberId, MemberSet, Position, Seal, SignedHeader, SignedVertex, Slot, Term, TransactionId};

use super::Member;
use super::parking::{Arrival, quota_bytes};
use crate::dag::{Edges, Node};
use crate::message::Equivocation;
use crate::{Branch, Halt, Message, Record, Rule};

/// For a key certificate, or for an answer about a mismatch.
const PATIENCE_DELTAS: u64 = 10;
/// A vertex is parked only up to this far above what this member or a correct peer has. The rest is pulled later.
const PARKING_WINDOW_ROUNDS: u64 = 256;

fn key_place(arrival: &Arrival) -> (Term, MemberId) {
    (arrival.vertex.slot().position.term, arrival.vertex.slot().author)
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
    keyless: Vec<Keyless>,
    /// Whether the ordering rule may have more to output.
    pub is_stale: bool,
}

impl Intake {
    pub fn new(size: usize) -> Self {
        Self { keyless: (0..size).map(|_| Keyless::default()).collect(), is_stale: false }
    }

    pub fn len(&self) -> usize {
        self.keyless.iter().map(|keyless| keyless.arrivals.len()).sum()
    }
}

impl Member {
    pub(super) fn holds(&self, slot: Slot) -> bool {
        self.dag.contains(slot) || self.parking.vertex(slot).is_some()
    }

    pub(super) fn on_vertex(&mut self, arrival: Arrival) {
        let Slot { position, author } = arrival.vertex.slot();
        if !arrival.is_direct {
            self.syncer.note_relay(arrival.from, arrival.vertex.slot());
        }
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
        let slot = arrival.vertex.slot();
        let header = arrival.vertex.seal.header().copied();
        self.note_heard(slot);
        if let Some(offer) = arrival.vertex.seal.offer() {
            self.compare_with_vote(offer);
        }
        self.voting.close(slot);
        if slot.position < self.dag.floor() {
            return;
        }
        self.note_arrival(slot, arrival.is_direct, !self.holds(slot));

        let held = self.dag.header(slot).or_else(|| self.parking.vertex(slot)?.seal.header());
        if let Some((held, header)) =
            held.copied().zip(header).filter(|(held, new)| held.header.digest != new.header.digest)
        {
            return self.expose([held, header]);
        }
        if self.holds(slot) {
            return;
        }
        if let Some(signed) = header {
            self.note_enclave_mark(&signed.header);
        }
        if !self.is_in_parking_window(slot.position) {
            self.step.took(Branch::VertexBeyondWindow);
            return self.syncer.note_ahead(MemberSet::only(arrival.from));
        }
        self.pulls.forget(slot);
        self.chunks.forget(slot);
        self.pass_on(&arrival.vertex);
        if self.has_parent_quorum(&arrival.vertex)
            && self.dag.check_edges(&arrival.vertex.vertex, self.dag.floor()) == Edges::Satisfied
        {
            self.insert_arrival(arrival);
        } else {
            self.parking.park(arrival, self.dag.floor());
        }
    }

    fn is_in_parking_window(&self, position: Position) -> bool {
        let ahead = self.heartbeat.correct_output;
        let top = Position::new(position.term, self.dag.top_round(position.term));
        let top = if ahead.term == position.term { top.max(ahead) } else { top };
        position.term <= self.front().max(ahead).term + 1 && position <= top.plus(PARKING_WINDOW_ROUNDS)
    }

    fn insert_arrival(&mut self, arrival: Arrival) {
        if !arrival.is_direct {
            self.syncer.note_help(arrival.from);
        }
        self.insert(arrival.vertex, arrival.ids);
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
        let payload_bytes = signed.payload.byte_len();
        let may_hold_envelope = signed.payload.may_hold_envelope();
        let has_dealing = crate::check::has_dealing(&self.config.chain, &signed);
        let change = Change::claims(&self.config.chain, &signed.payload).find_map(|it| Change::decode(it).ok());
        let change = change.map(|change| Arc::new(change.statement));
        let vertex = signed.vertex.clone();
        let header = signed.seal.header().copied();
        let is_by_enclave = header.is_some();
        let node = Node { vertex, ids, payload_bytes, may_hold_envelope, has_dealing, is_by_enclave, change };
        if self.dag.insert(signed.seal.digest(), header, node) {
            self.parking.on_inserted(signed.slot());
            self.ballots.forget(signed.slot());
            self.intake.is_stale = true;
            self.snapshots.bytes_since += signed.encoded_len();
            self.note_own_vertex(&signed);
            self.step.store(Record::Vertex(signed));
        }
    }

    pub(super) fn retry_parked(&mut self) {
        while let Some(slot) = self.parking.take_stale() {
            if slot.position < self.dag.floor() || self.dag.contains(slot) {
                self.parking.unpark(slot);
            } else {
                self.retry(slot);
            }
        }
    }

    /// It then waits for the highest edge that fails, which is the last to be filled or passed by the floor.
    fn retry(&mut self, slot: Slot) {
        let Some(parked) = self.parking.get_mut(slot) else { return };
        let Arrival { from, is_direct, .. } = parked.arrival;
        let vertex = Arc::clone(&parked.arrival.vertex);
        let floor = if self.config.obeys(Rule::ParkFailedEdges) { self.dag.floor() } else { parked.first_floor };
        // One without a quorum of parents stays parked, so that it is not pulled again.
        if !self.has_parent_quorum(&vertex) {
            return;
        }
        let highest = |slots: &[Slot]| slots.iter().max().copied().filter(|it| it.position >= self.dag.floor());
        match self.dag.check_edges(&vertex.vertex, floor) {
            Edges::Satisfied => self.parking.unpark(slot).into_iter().for_each(|arrival| self.insert_arrival(arrival)),
            Edges::Missing(ancestors) => {
                self.parking.wait_for(slot, highest(&ancestors));
                self.pull_ancestors(slot, &ancestors, from, is_direct);
            }
            Edges::Mismatched(targets) => {
                self.parking.wait_for(slot, highest(&targets));
                self.step.took(Branch::EdgesMismatched);
                self.ask_about_mismatch(slot, targets, from);
            }
        }
    }

    /// If the sender holds other vertices in these slots, its answer proves an enclave broken.
    fn ask_about_mismatch(&mut self, slot: Slot, targets: Vec<Slot>, from: MemberId) {
        let now_us = self.now.monotonic_us;
        let again_us = self.after_deltas(PATIENCE_DELTAS);
        let is_stalled = self.terms.output_at_us + PATIENCE_DELTAS * self.config.delta_us() <= now_us;
        let Some(parked) = self.parking.get_mut(slot).filter(|parked| parked.ask_again_us <= now_us) else {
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
        let (from, (term, member)) = (arrival.from, key_place(&arrival));
        if term < self.dag.floor().term || from == self.config.me {
            return;
        }
        self.step.took(Branch::VertexAwaitedKey);
        let now_us = self.now.monotonic_us;
        let expiry_us = self.after_deltas(PATIENCE_DELTAS);
        let keyless = &mut self.intake.keyless[from.index()];
        while let Some((_, expired)) = keyless.arrivals.pop_front_if(|(expiry_us, _)| *expiry_us <= now_us) {
            keyless.bytes -= expired.cost_bytes();
        }
        // A repeat of a waiting vertex is a retry, so the last request or its answer may be lost.
        let waiting = keyless.arrivals.iter().map(|(_, it)| it).rfind(|it| key_place(it) == (term, member));
        if waiting.is_none_or(|waiting| waiting.vertex.slot() >= arrival.vertex.slot()) {
            self.step.reply(from, Message::KeyRequest { member, term });
        }
        if keyless.bytes + arrival.cost_bytes() <= quota_bytes(self.config.committee().size()) {
            keyless.bytes += arrival.cost_bytes();
            keyless.arrivals.push_back((expiry_us, arrival));
        }
    }

    pub(super) fn retry_keyless(&mut self, place: (Term, MemberId)) {
        let mut ready = Vec::new();
        for keyless in &mut self.intake.keyless {
            let (matching, rest): (VecDeque<_>, _) =
                std::mem::take(&mut keyless.arrivals).into_iter().partition(|(_, it)| key_place(it) == place);
            keyless.bytes -= matching.iter().map(|(_, it)| it.cost_bytes()).sum::<usize>();
            keyless.arrivals = rest;
            ready.extend(matching);
        }
        ready.into_iter().for_each(|(_, arrival)| self.on_vertex(arrival));
    }
}
