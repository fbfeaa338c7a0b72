//! A vertex's way into the DAG. It waits for its author's key, then for votes unless an enclave has signed it, and
//! then for its edges.

use std::sync::Arc;

use rorqual_types::boundary::Mode;
use rorqual_types::codec::Framed;
use rorqual_types::{
    Endorsement, MemberId, MemberSet, Offer, Position, SignedHeader, SignedVertex, Slot, Term, TransactionId,
};

use super::dispersal::PRESENT_WITHIN_ROUNDS;
use super::parking::{Arrival, Parking};
use super::piggyback::hold_us;
use super::pull::Child;
use super::slots::Slots;
use super::voting::Decision;
use super::{Broadcast, Inputs};
use crate::context::Context;
use crate::dag::EdgeCheck;
use crate::keys::Keys;
use crate::message::{Chunk, Equivocation};
use crate::ordering::Ordering;
use crate::switch::switched_off;
use crate::{Branch, Halt, Message, Record};

/// A sender is asked again about edges that do not match after this many Δ.
const MISMATCH_DELTAS: u64 = 10;
/// A vertex is parked only up to this far above what this member or a correct peer has. The rest is pulled later.
const PARKING_WINDOW_ROUNDS: u64 = 256;

impl Inputs<'_> {
    fn slots<'a>(&'a self, parking: &'a Parking) -> Slots<'a> {
        Slots::new(self.ordering, self.keys.term(), parking)
    }

    fn front(&self) -> Position {
        self.ordering.front(self.keys.term())
    }

    fn floor(&self) -> Position {
        self.ordering.dag().floor()
    }

    fn is_in_parking_window(&self, position: Position) -> bool {
        let ahead = self.statuses.correct_output();
        let top = Position::new(position.term, self.ordering.dag().top_round(position.term));
        let top = if ahead.term == position.term { top.max(ahead) } else { top };
        position.term <= self.front().max(ahead).term + 1 && position <= top.plus(PARKING_WINDOW_ROUNDS)
    }
}

/// Step 1: the vertex must be signed in the way that its author's certified key says.
impl Broadcast {
    pub fn on_vertex(&mut self, cx: &mut Context, inputs: &mut Inputs, arrival: Arrival) {
        let slot = arrival.vertex.slot();
        if !arrival.is_direct {
            self.syncer.note_relay(arrival.from, slot);
        }
        // Correct hosts vote only in their author's mode, so a certificate needs no key.
        if let Endorsement::Votes(_) = arrival.vertex.endorsement {
            return self.admit(cx, inputs, arrival);
        }
        let Some(mode) = inputs.keys.mode(cx, slot.position.term, slot.author) else {
            return self.keyless.keep(cx, inputs.floor(), arrival);
        };
        match (&arrival.vertex.endorsement, mode) {
            (Endorsement::Enclave(signed), Mode::Enclave { identity, .. }) if identity.signing == signed.key => {
                if arrival.is_direct && slot.author != cx.me() {
                    let ack = self.acks.acknowledge(cx, &identity, &signed.header);
                    ack.into_iter().for_each(|ack| self.piggyback.hold_ack(slot.author, ack));
                }
                self.admit(cx, inputs, arrival);
            }
            (Endorsement::Host(offer), _) if mode == Mode::Host || switched_off!(cx.switch(), OneModeATerm) => {
                self.on_offered_vertex(cx, inputs, *offer, arrival);
            }
            _ => {}
        }
    }

    /// Takes in the vertices that have waited for a key which is now certified.
    pub fn on_key_certified(&mut self, cx: &mut Context, inputs: &mut Inputs, term: Term, author: MemberId) {
        self.keyless.take(term, author).into_iter().for_each(|arrival| self.on_vertex(cx, inputs, arrival));
    }

    /// Notes a vertex under its author's certified key or its host's, endorsed or not.
    fn note_signed(&mut self, cx: &mut Context, inputs: &mut Inputs, slot: Slot) {
        if slot.author == cx.me() {
            inputs.keys.record_mut().compare_with_vertex(cx, slot.position);
        }
        // One vertex far ahead must not excuse its author's silence in all the rounds up to it.
        if slot.position <= inputs.front().next() {
            self.late_marks.note_seen(slot);
        }
    }
}

/// Step 2: a vertex that only its host has signed needs votes.
impl Broadcast {
    fn on_offered_vertex(&mut self, cx: &mut Context, inputs: &mut Inputs, offer: Offer, arrival: Arrival) {
        if !self.on_offer(cx, inputs, offer, arrival.is_direct) {
            return;
        }
        if arrival.is_direct || arrival.from == cx.me() {
            self.pulls.forget(offer.ballot.slot);
        }
        if let Some(held) = self.voting.on_body(cx, offer, arrival) {
            self.compare_offers(cx, inputs, held, offer);
        }
    }

    /// Under Semi-AVID-PR, a member's own chunk stands for the author's offer.
    pub fn on_chunk(&mut self, cx: &mut Context, inputs: &mut Inputs, from: MemberId, chunk: Chunk) {
        if chunk.holder == cx.me() {
            self.voting.pass_on_chunk(cx, inputs.slots(&self.parking), from, &chunk);
            self.on_offer(cx, inputs, chunk.offer, true);
        } else if chunk.holder != from {
            return;
        }
        self.voting.keep_chunk(inputs.slots(&self.parking), chunk);
    }

    /// Takes any offer under its author's signature. Returns whether its slot is vacant.
    fn on_offer(&mut self, cx: &mut Context, inputs: &mut Inputs, offer: Offer, is_direct: bool) -> bool {
        let slot = offer.ballot.slot;
        self.note_signed(cx, inputs, slot);
        self.compare_with_vote(cx, inputs, offer);
        let slots = inputs.slots(&self.parking);
        if slots.is_vacant(slot) {
            self.voting.on_offer(cx, offer, is_direct);
            return true;
        }
        // The author still asks for votes, so it is sent the proof that it has enough.
        if is_direct && slots.holds(slot) && slot.author != cx.me() {
            if slots.is_in_window(slot.position) {
                self.dispersal.note_arrival(cx, &mut self.late_marks, slot, true);
            }
            self.voting.send_proof(cx, slots, slot);
        }
        false
    }

    /// Looks for an equivocation between this offer and the one that this member has voted for.
    pub fn compare_with_vote(&mut self, cx: &mut Context, inputs: &mut Inputs, offer: Offer) {
        if let Some(known) = self.voting.ballots().voted(offer.ballot.slot) {
            self.compare_offers(cx, inputs, known, offer);
        }
    }

    /// Two offers fork nothing, since only one can be endorsed. So a peer's are recorded, and that is all.
    fn compare_offers(&mut self, cx: &mut Context, inputs: &mut Inputs, known: Offer, new: Offer) {
        let Slot { position, author } = new.ballot.slot;
        if known.ballot == new.ballot {
            return;
        }
        if author == cx.me() {
            if inputs.own_offer.is_some_and(|own| own.vertices.iter().any(|it| it.slot.position == position)) {
                inputs.keys.record_mut().note_loss(cx, "a peer holds another vertex of its own");
            }
        } else if switched_off!(cx.switch(), OnlyRecordHostEquivocation) {
            cx.halt(Halt::Diverged { commits: inputs.ordering.ledger().tip().commits });
        } else {
            self.voting.record_equivocation(cx, [known, new]);
        }
    }

    /// Casts the votes that are due, and admits the vertices that have enough.
    pub fn endorse_offers(&mut self, cx: &mut Context, inputs: &mut Inputs) {
        while let Some(decision) = self.voting.next_decision(cx, inputs.slots(&self.parking), inputs.keys) {
            match decision {
                Decision::Endorsed(arrival) => self.admit(cx, inputs, arrival),
                Decision::LacksBody { ballot, voters, holds_rival } => {
                    // The body is usually just behind its votes, unless its author sent another or has lately sent
                    // none.
                    let is_left_out =
                        ballot.commitment.is_none() && self.dispersal.is_suspected(cx, ballot.slot.author);
                    let slots = inputs.slots(&self.parking);
                    let ahead = self.pulls.pull_from_voters(cx, slots, ballot.slot, voters, is_left_out || holds_rival);
                    self.syncer.note_ahead(ahead);
                }
            }
        }
        self.voting.ask_for_votes(cx, inputs.slots(&self.parking));
        self.voting.close_below(inputs.floor());
    }
}

/// Step 3: an endorsed vertex is passed on, and parked unless its edges are satisfied.
impl Broadcast {
    fn admit(&mut self, cx: &mut Context, inputs: &mut Inputs, arrival: Arrival) {
        let slot = arrival.vertex.slot();
        self.note_signed(cx, inputs, slot);
        if let Some(offer) = arrival.vertex.endorsement.offer() {
            self.compare_with_vote(cx, inputs, offer);
        }
        self.voting.close(slot);
        if slot.position < inputs.floor() {
            return;
        }

        let slots = inputs.slots(&self.parking);
        let is_new = !slots.holds(slot);
        let is_in_window = slots.is_in_window(slot.position);
        // The vertices that a member takes in while it is behind are old. Nobody needs its shares of them, and no
        // author has left it out.
        let is_behind = self.syncer.is_filling_gap()
            || slots.front().plus(PRESENT_WITHIN_ROUNDS) < inputs.statuses.correct_output();
        if is_in_window {
            self.dispersal.note_arrival(cx, &mut self.late_marks, slot, arrival.is_direct);
            if is_new && !arrival.is_direct && !is_behind {
                self.dispersal.await_authors_copy(cx, slots, slot);
            }
        }
        let header = arrival.vertex.endorsement.header();
        if !is_new {
            return header.into_iter().for_each(|header| stop_if_rival(cx, slots, inputs.keys, header));
        }
        if let Some(signed) = header {
            self.late_marks.note_enclave_mark(cx, slots, &signed.header);
        }
        if !inputs.is_in_parking_window(slot.position) {
            cx.took(Branch::VertexBeyondWindow);
            return self.syncer.note_ahead(MemberSet::only(arrival.from));
        }

        self.pulls.forget(slot);
        self.voting.forget_chunks(slot);
        self.dispersal.forget_shares(slot);
        if is_in_window {
            self.piggyback.hold_have(slot);
            let hold_us = hold_us(cx, inputs.round_us);
            self.dispersal.pass_on(cx, slots, &arrival.vertex, (!is_behind).then_some(hold_us));
        }
        if has_parent_quorum(cx, &arrival.vertex)
            && slots.dag().check_edges(&arrival.vertex.vertex, slots.floor()) == EdgeCheck::Satisfied
        {
            self.insert_arrival(cx, inputs, arrival);
        } else {
            self.parking.park(arrival, inputs.floor());
        }
    }
}

/// Step 4: a vertex whose edges are satisfied enters the DAG and the store.
impl Broadcast {
    /// Tries again each parked vertex for which something has changed.
    pub fn retry_parked(&mut self, cx: &mut Context, inputs: &mut Inputs) {
        while let Some(slot) = self.parking.take_stale() {
            if slot.position < inputs.floor() || inputs.ordering.dag().contains(slot) {
                self.parking.unpark(slot);
            } else {
                self.retry(cx, inputs, slot);
            }
        }
    }

    /// A vertex that still fails waits for its highest failed edge, which is the last to be filled or passed by the
    /// floor.
    fn retry(&mut self, cx: &mut Context, inputs: &mut Inputs, slot: Slot) {
        let Some(parked) = self.parking.get(slot) else { return };
        let Arrival { from, is_direct, ref vertex, .. } = parked.arrival;
        // A vertex without a quorum of parents stays parked, so that it is not pulled again.
        if !has_parent_quorum(cx, vertex) {
            return;
        }
        let floor = inputs.floor();
        let judged_at = if switched_off!(cx.switch(), ParkFailedEdges) { parked.first_floor } else { floor };
        let highest = |slots: &[Slot]| slots.iter().max().copied().filter(|it| it.position >= floor);
        match inputs.ordering.dag().check_edges(&vertex.vertex, judged_at) {
            EdgeCheck::Satisfied => {
                self.parking.unpark(slot).into_iter().for_each(|arrival| self.insert_arrival(cx, inputs, arrival));
            }
            EdgeCheck::Missing(ancestors) => {
                self.parking.wait_for(slot, highest(&ancestors));
                let slots = inputs.slots(&self.parking);
                let child = Child { author: slot.author, from, is_direct };
                for ancestor in ancestors {
                    let holders = self.dispersal.holders(ancestor);
                    self.syncer.note_ahead(self.pulls.pull_ancestor(cx, slots, ancestor, holders, child));
                }
            }
            EdgeCheck::Mismatched(targets) => {
                self.parking.wait_for(slot, highest(&targets));
                cx.took(Branch::EdgesMismatched);
                if self.parking.may_ask_again(slot, cx.now_us(), cx.after_deltas(MISMATCH_DELTAS)) {
                    ask_about_mismatch(cx, inputs, slot, targets, from);
                }
            }
        }
    }

    fn insert_arrival(&mut self, cx: &mut Context, inputs: &mut Inputs, arrival: Arrival) {
        if !arrival.is_direct {
            self.syncer.note_help(arrival.from);
        }
        if self.insert(cx, inputs.ordering, inputs.keys, &arrival.vertex, arrival.ids) {
            cx.store(Record::Vertex(arrival.vertex));
        }
    }

    /// Adds a vertex whose edges are satisfied to the DAG. Returns whether it is new, and so must be in the store.
    pub fn insert(
        &mut self,
        cx: &mut Context,
        ordering: &mut Ordering,
        keys: &mut Keys,
        vertex: &Arc<SignedVertex>,
        ids: Arc<[TransactionId]>,
    ) -> bool {
        if !ordering.insert(cx.chain(), vertex, ids) {
            return false;
        }
        let slot = vertex.slot();
        self.parking.on_inserted(slot);
        self.voting.forget_ballot(slot);
        cx.growth().bytes += vertex.encoded_len();
        if slot.author == cx.me() {
            keys.record_mut().note_endorsed(vertex);
        }
        true
    }
}

fn has_parent_quorum(cx: &Context, signed: &SignedVertex) -> bool {
    signed.slot().position.round == 1
        || cx.committee().is_quorum(signed.vertex.parents)
        || switched_off!(cx.switch(), ParentQuorum)
}

/// Stops the member if it holds another vertex that the same enclave has signed for this slot.
fn stop_if_rival(cx: &mut Context, slots: Slots, keys: &Keys, new: &SignedHeader) {
    let slot = new.header.slot;
    let held = slots.dag().header(slot).or_else(|| slots.parking.vertex(slot)?.endorsement.header());
    if let Some(held) = held.filter(|held| held.header.digest != new.header.digest)
        && let Some(key) = keys.certificate(slot.position.term, slot.author)
    {
        cx.on_broken_enclave(Arc::new(Equivocation { key: key.clone(), headers: [*held, *new] }));
    }
}

/// Asks for the vertices that an edge names under other digests. If a peer holds such vertices, its answer proves an
/// enclave broken.
fn ask_about_mismatch(cx: &mut Context, inputs: &Inputs, slot: Slot, targets: Vec<Slot>, from: MemberId) {
    let mut peers = MemberSet::only(from).with(slot.author);
    // The culprit will not answer. Others are asked only in a stall, or any invalid edge would cost them all.
    if inputs.ordering.output_at_us() + MISMATCH_DELTAS * cx.delta_us() <= cx.now_us() {
        let has_reached =
            |peer| inputs.statuses.of(peer).is_some_and(|it| it.frontier[slot.author.index()] >= slot.position);
        peers = peers | cx.connected().filter(has_reached);
    }
    cx.send(peers.without(cx.me()), Message::Request(targets));
}
