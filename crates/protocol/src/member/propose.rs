//! This member's own vertices: when to make one, the request to the enclave, and sending what it signs.
//! `offers.rs` takes the enclave's place for a member that has none.

use std::sync::Arc;

use rorqual_types::boundary::Request;
use rorqual_types::codec::Blob;
use rorqual_types::crypto::PublicKey;
use rorqual_types::limits::MAX_DISPERSAL_VERTICES;
use rorqual_types::{
    Digest, Link, MemberSet, Payload, Position, Round, Seal, SignedHeader, SignedVertex, TransactionId, Vertex,
};

use super::Member;
use crate::mempool::Load;
use crate::record::{Fact, Proposal};
use crate::{Action, Branch, Message, Record, Rule};

/// Above this much in its own undelivered vertices, a member's vertices are empty.
const MAX_UNDELIVERED_BYTES: usize = 16 << 20;
/// Rounds that only keep the network warm are at least this far apart.
const LINGER_ROUND_US: u64 = 25_000;
/// Such a round waits this long after a commit. A client that answers the commit would otherwise just miss it.
const REPLY_US: u64 = 10_000;

/// A proposal that is not sealed after this many Δ may never be: the enclave hangs, or the votes do not come.
const SEALING_DELTAS: u64 = 10;

/// A proposal that is not sealed yet.
pub(super) struct InFlight {
    pub proposal: Arc<Proposal>,
    pub ids: Arc<[TransactionId]>,
    pub load: Load,
}

#[derive(Default)]
pub(super) struct Proposer {
    pub in_flight: Option<InFlight>,
    /// Only with [`Rule::NoSigningInEarlierTerms`] switched off.
    left_behind: Option<InFlight>,
    /// The highest position that this member may have asked an enclave to sign.
    pub last_position: Position,
    pub latest: Option<Link>,
    pub latest_sent: Option<Arc<SignedVertex>>,
    proposed_at_us: u64,
    pub signed_at_us: u64,
    /// When this member last made a commit.
    pub committed_at_us: Option<u64>,
}

impl Member {
    pub(super) fn can_sign(&self) -> bool {
        self.has_certified_mode(self.terms.entered)
            && !self.amnesia.is_active
            && !self.catch_up.is_fetching()
            // An enclave that has signed in a later term would refuse each request at once, without end.
            && self.proposer.last_position.term <= self.terms.entered
    }

    /// Whether transactions can be left to this member's own vertices. The heartbeat brings the polls.
    pub(super) fn can_propose(&self) -> bool {
        let is_overdue =
            self.now.monotonic_us >= self.proposer.proposed_at_us + SEALING_DELTAS * self.config.delta_us();
        let is_leaving = !self.config.has_enclave && self.outflow.free_among(self.connected).is_empty();
        self.can_sign() && !(self.proposer.in_flight.is_some() && is_overdue && !is_leaving)
    }

    /// The proposal stands, since its seal may still come. The log then drops whichever copy is second.
    pub(super) fn requeue_proposed_load(&mut self) {
        if let Some(in_flight) = self.proposer.in_flight.as_mut().filter(|in_flight| !in_flight.load.is_empty()) {
            self.mempool.give_back(std::mem::take(&mut in_flight.load));
            self.step.took(Branch::HandedOverUnsignedRequest);
        }
    }

    pub(super) fn poll_proposer(&mut self) {
        if self.proposer.in_flight.is_some() || self.ledger.is_closed() || !self.can_sign() || self.is_in_doubt() {
            return;
        }
        let term = self.terms.entered;
        let floor = self.dag.floor();
        if floor.term > term {
            return;
        }
        let last = if self.proposer.last_position.term == term { self.proposer.last_position.round } else { 0 };
        // Its parents must lie at or above the floor.
        let first = (last + 1).max(if floor.term == term { floor.round + 1 } else { 1 });
        let top = self.dag.quorum_round(self.config.committee(), term);

        if first <= top && self.config.obeys(Rule::SignPassedRounds) {
            self.sign_passed_rounds(first, top);
        } else if first <= top + 1 && self.wants_round(last) {
            let round = Position::new(term, top);
            let Some(parents) = (if top == 0 { Some(MemberSet::EMPTY) } else { self.choose_parents(round) }) else {
                return;
            };
            let vertex = self.make_vertex(round, parents, None);
            self.request_signatures(vec![vertex], true);
        }
    }

    /// An idle network makes no rounds.
    fn wants_round(&mut self, last: Round) -> bool {
        self.has_load()
            || self.dag.has_undelivered_transactions(self.terms.entered)
            || self.dag.top_round(self.terms.entered) > last
            || !self.has_output_in_term()
            || self.has_dealing_to_deliver()
            || self.has_approval_to_deliver()
            || self.wants_lingering_round()
    }

    fn wants_lingering_round(&mut self) -> bool {
        let Proposer { committed_at_us: Some(committed_at_us), signed_at_us, .. } = self.proposer else { return false };
        self.now.monotonic_us < committed_at_us + self.config.tuning.linger_us
            && self.is_due((signed_at_us + LINGER_ROUND_US).max(committed_at_us + REPLY_US))
    }

    /// A jump. Skipping these rounds would leave their anchors short of votes.
    fn sign_passed_rounds(&mut self, first: Round, top: Round) {
        self.step.took(Branch::SignedPassedRounds);
        let mut vertices: Vec<Vertex> = Vec::new();
        for round in (first..=top).take(MAX_DISPERSAL_VERTICES) {
            let below = Position::new(self.terms.entered, round - 1);
            let own = vertices.last().map(|vertex| Vertex::digest_body(vertex.body(&Payload::default()).chunks()));
            let held = self.dag.held(below);
            let parents = if own.is_some() { held.with(self.config.me) } else { held };
            vertices.push(self.make_vertex(below, parents, own));
        }
        let is_current = vertices.last().is_some_and(|vertex| vertex.slot.position.round == top);
        self.request_signatures(vertices, is_current);
    }

    /// `own` is the digest of this member's vertex in `below`, if that is not signed yet.
    fn make_vertex(&mut self, below: Position, parents: MemberSet, own: Option<Digest>) -> Vertex {
        let me = self.config.me;
        let digests =
            parents.iter().filter_map(|author| own.filter(|_| author == me).or(self.dag.digest(below.of(author))));
        let parents_digest = Vertex::digest_parents(digests);
        // The link that carries this member's votes in earlier terms into the new one.
        let latest = self.proposer.latest.filter(|latest| {
            below.round == 0 && latest.slot.position < below && self.config.obeys(Rule::LinkToLatestVertex)
        });
        let links = self.choose_links(below, parents, Vec::from_iter(latest));
        let slot = below.next().of(me);
        let timestamp_ms = self.now.unix_ms;
        let of_sealing = self.dealing_to_attach(slot.position).or_else(|| self.approvals_to_attach(slot.position));
        let attachment = of_sealing.unwrap_or_else(|| self.orderer.rule().attachment(&self.config, slot.position));
        Vertex { slot, timestamp_ms, parents, parents_digest, links, attachment }
    }

    fn request_signatures(&mut self, vertices: Vec<Vertex>, with_transactions: bool) {
        let Some(last) = vertices.last() else { return };
        let key = self.setup.enclave.as_ref().map_or(self.config.signer.identity(), |enclave| enclave.identity).signing;
        let has_room = self.handover.undelivered_bytes() < MAX_UNDELIVERED_BYTES && !self.handover.awaits_links();
        let load = if with_transactions && has_room { self.take_load() } else { Load::default() };
        let is_backlogged = with_transactions && self.mempool.has_queued() && !self.is_held_by_links();
        self.pace.on_proposal(self.now.monotonic_us, self.config.delta_us(), is_backlogged);
        let batch = load.join();
        self.proposer.last_position = last.slot.position;
        self.proposer.proposed_at_us = self.now.monotonic_us;
        let proposal = Arc::new(Proposal { key, vertices, payload: batch.payload });
        if self.stores_proposals() {
            self.step.store(Record::Proposed(Arc::clone(&proposal)));
        }
        self.proposer.in_flight = Some(InFlight { proposal: Arc::clone(&proposal), ids: batch.ids, load });
        if self.config.has_enclave { self.ask_enclave(&proposal) } else { self.begin_offer() }
    }

    /// A stored request is made again after a restart, so that a round which the enclave has signed is not lost. An
    /// offer is stored in any case, since the host's key outlives it.
    pub(super) fn stores_proposals(&self) -> bool {
        (self.config.enclave_outlives_host || !self.config.has_enclave) && self.config.obeys(Rule::StoreRequestFirst)
    }

    fn ask_enclave(&mut self, proposal: &Proposal) {
        let mut body_lengths = Vec::new();
        let mut bodies = Blob::default();
        for (vertex, payload) in proposal.parts() {
            let body = vertex.body(&payload);
            body_lengths.push(body.len() as u32);
            bodies.append(&body);
        }
        let request = Action::Enclave(Request::Disperse { body_lengths, bodies });
        if self.config.enclave_outlives_host { self.step.once_stored(request) } else { self.step.actions.push(request) }
    }

    /// The same enclave gives the same answer to the same request. Another one cannot answer it at all.
    pub(super) fn resume_proposing(&mut self, key: PublicKey, counter: Position) {
        match self.proposer.in_flight.as_ref().map(|it| Arc::clone(&it.proposal)) {
            Some(proposal) if proposal.key == key => self.ask_enclave(&proposal),
            _ if self.offering().is_some() => {}
            _ => self.abandon_proposal(),
        }
        if counter > self.proposer.last_position {
            self.note_loss("its enclave has signed further than its store knows");
            self.proposer.last_position = counter;
        }
    }

    pub(super) fn on_already_signed(&mut self, counter: Position) {
        let first = self.proposer.in_flight.as_ref().and_then(|it| it.proposal.vertices.first());
        if first.is_some_and(|first| first.slot.position <= counter) {
            self.abandon_proposal();
            self.proposer.last_position = self.proposer.last_position.max(counter);
            self.step.notice(format!("the enclave has signed up to {counter} for someone else; who can reach it?"));
        }
    }

    /// A signature that comes for it later is thrown away unseen, so the vertex never exists.
    pub(super) fn abandon_proposal(&mut self) {
        if let Some(InFlight { load, .. }) = self.proposer.in_flight.take() {
            self.recall_stream();
            self.mempool.give_back(load);
        }
    }

    pub(super) fn leave_term(&mut self) {
        if self.offering().is_some() {
            return;
        }
        if self.config.obeys(Rule::NoSigningInEarlierTerms) {
            self.abandon_proposal();
        } else {
            self.proposer.left_behind = self.proposer.in_flight.take();
        }
    }

    pub(super) fn on_dispersed(&mut self, headers: Vec<SignedHeader>) {
        let is_answered = |it: &mut InFlight| {
            let asked = it.proposal.vertices.iter().map(|vertex| (vertex.slot, it.proposal.key));
            asked.eq(headers.iter().map(|signed| (signed.header.slot, signed.key)))
        };
        let answered = self.proposer.in_flight.take_if(is_answered);
        let Some(answered) = answered.or_else(|| self.proposer.left_behind.take_if(is_answered)) else { return };
        for ((vertex, payload), header) in answered.proposal.parts().zip(headers) {
            let ids = if payload.is_empty() { Arc::default() } else { Arc::clone(&answered.ids) };
            self.note_enclave_mark(&header.header);
            self.publish(Arc::new(SignedVertex { seal: Seal::Enclave(header), vertex: vertex.clone(), payload }), ids);
        }
        self.send_with_vertex();
        self.note_sealed(answered);
    }

    pub(super) fn note_sealed(&mut self, InFlight { proposal, load, .. }: InFlight) {
        if let Some(last) = proposal.vertices.last() {
            self.handover.watch(last.slot.position, load);
            self.note_signed(last.slot.position);
        }
        self.proposer.signed_at_us = self.now.monotonic_us;
    }

    fn publish(&mut self, vertex: Arc<SignedVertex>, ids: Arc<[TransactionId]>) {
        let slot = vertex.slot();
        self.acks.expect(slot.position);
        if slot.position >= self.dag.floor() {
            self.note_holders(slot, MemberSet::only(slot.author));
            self.insert(Arc::clone(&vertex), ids);
        } else {
            // The floor has passed it while it was being signed. Unsent, it would earn a mark.
            self.note_own_vertex(&vertex);
            self.step.store(Record::Vertex(Arc::clone(&vertex)));
            self.remember(Fact::LatestOwnVertex(vertex.link()));
        }
        if self.config.obeys(Rule::StoreBeforeSending) {
            self.step.send_once_stored(self.config.others(), Message::Vertex(vertex));
        } else {
            self.step.send(self.config.others(), Message::Vertex(vertex));
        }
    }

    /// For any vertex that enters the DAG, since this member's own can come back from the store or from a peer.
    pub(super) fn note_own_vertex(&mut self, vertex: &Arc<SignedVertex>) {
        let slot = vertex.slot();
        if slot.author == self.config.me && self.proposer.latest.is_none_or(|latest| latest.slot <= slot) {
            self.proposer.last_position = self.proposer.last_position.max(slot.position);
            self.proposer.latest = Some(vertex.link());
            self.proposer.latest_sent = Some(Arc::clone(vertex));
        }
    }
}
