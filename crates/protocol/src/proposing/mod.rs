//! Proposing: makes this member's own vertices, and gets them endorsed.
//!
//! A *proposal* is one vertex, or several after a jump. Only one proposal is in flight at a time. A member with an
//! enclave asks that to sign, and can take the request back. One without offers it to its peers for votes, and cannot.
//! So that member signs nothing more, in any term, until the proposal is in its DAG or below its floor. Its next vertex
//! then descends from every vote that it has cast.

mod anchor_wait;
mod in_flight;
mod inputs;
mod parents;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use rorqual_types::crypto::PublicKey;
use rorqual_types::limits::MAX_DISPERSAL_VERTICES;
use rorqual_types::{
    Digest, Endorsement, MemberSet, Payload, Position, Round, SignedHeader, SignedVertex, Slot, Vertex,
};

use anchor_wait::AnchorWait;
use in_flight::InFlight;
pub(crate) use inputs::Inputs;

use crate::context::Context;
use crate::keys::Keys;
use crate::ordering::Ordering;
use crate::record::Proposal;
use crate::submissions::{Load, Outlook, Submissions};
use crate::switch::switched_off;
use crate::{Branch, Record};

/// Rounds that only keep the network warm are at least this far apart.
const LINGER_ROUND_US: u64 = 25_000;
/// Such a round waits this long after a commit. A client that answers the commit would otherwise just miss it.
const REPLY_US: u64 = 10_000;
/// A proposal that is not endorsed after this many Δ may never be: the enclave hangs, or the votes do not come.
const OVERDUE_DELTAS: u64 = 10;

pub(crate) struct Proposer {
    /// There is none while the member has lost data. A request to an enclave is always of the entered term.
    in_flight: Option<InFlight>,
    /// A request of an earlier term is kept here only in a test that switches off `NoSigningInEarlierTerms`.
    left_behind: Option<InFlight>,
    anchor_wait: AnchorWait,
    /// When the latest proposal was made.
    proposed_at_us: u64,
    /// When the latest proposal was endorsed.
    endorsed_at_us: u64,
}

/// Tells whether a proposal is stored before anyone sees it. A stored request is made again after a restart, so that a
/// round which the enclave has signed is not lost. An offer is stored in any case, since the host's key outlives it.
fn stores_proposals(cx: &Context) -> bool {
    (cx.config().enclave_outlives_host || !cx.has_enclave()) && !switched_off!(cx.switch(), StoreRequestFirst)
}

/// These say what is in flight.
impl Proposer {
    pub fn new(cx: &Context) -> Self {
        Self {
            in_flight: None,
            left_behind: None,
            anchor_wait: AnchorWait::new(cx.committee().size(), cx.delta_us()),
            proposed_at_us: 0,
            endorsed_at_us: 0,
        }
    }

    /// Returns how long a round has lately taken, without the waits for anchors.
    pub fn round_us(&self) -> u64 {
        self.anchor_wait.round_us()
    }

    pub fn has_proposal(&self) -> bool {
        self.in_flight.is_some()
    }

    /// Returns the proposal in flight if it is an offer for votes.
    pub fn offer(&self) -> Option<&Proposal> {
        self.in_flight.as_ref().filter(|it| it.is_offer()).map(|it| it.proposal().as_ref())
    }

    /// Tells whether a restart would need the last stored proposal.
    pub fn has_stored_proposal(&self, cx: &Context) -> bool {
        self.in_flight.as_ref().is_some_and(|it| stores_proposals(cx) || it.is_offer())
    }

    /// Tells whether transactions can be left to this member's own vertices.
    pub fn outlook(&mut self, cx: &Context, can_sign: bool) -> Outlook<'_> {
        let is_overdue = cx.now_us() >= self.proposed_at_us + OVERDUE_DELTAS * cx.delta_us();
        let is_still_leaving = !cx.has_enclave() && cx.outflow().free_among(cx.connected()).is_empty();
        if can_sign && !(self.has_proposal() && is_overdue && !is_still_leaving) {
            Outlook::Proposing
        } else {
            Outlook::Stalled { unendorsed: self.in_flight.as_mut().map(InFlight::load_mut) }
        }
    }
}

/// These make the next proposal.
impl Proposer {
    /// Proposes if a round is due. The member must be able to sign.
    pub fn poll(&mut self, cx: &mut Context, inputs: &mut Inputs) {
        if self.has_proposal() || inputs.ordering.ledger().is_closed() || inputs.keys.record().is_in_doubt(cx) {
            return;
        }
        let term = inputs.keys.term();
        let floor = inputs.ordering.dag().floor();
        if floor.term > term {
            return;
        }
        let signed = inputs.keys.record().last_position();
        let last = if signed.term == term { signed.round } else { 0 };
        // Its parents must lie at or above the floor.
        let first = (last + 1).max(if floor.term == term { floor.round + 1 } else { 1 });
        let top = inputs.ordering.dag().quorum_round(cx.committee(), term);

        if first <= top && !switched_off!(cx.switch(), SignPassedRounds) {
            self.propose_passed_rounds(cx, inputs, first, top);
        } else if first <= top + 1 && self.wants_round(cx, inputs, last) {
            let below = Position::new(term, top);
            let parents = match top {
                0 => Some(MemberSet::EMPTY),
                _ => parents::choose(cx, inputs, &mut self.anchor_wait, below, self.endorsed_at_us),
            };
            if let Some(parents) = parents {
                let vertex = make_vertex(cx, inputs, below, parents, None);
                self.propose(cx, inputs, vec![vertex], true);
            }
        }
    }

    /// Tells whether anything needs a round after this member's `last`. An idle network makes none.
    fn wants_round(&self, cx: &mut Context, inputs: &Inputs, last: Round) -> bool {
        let term = inputs.keys.term();
        inputs.submissions.has_load(cx)
            || inputs.ordering.dag().has_undelivered_transactions(term)
            || inputs.ordering.dag().top_round(term) > last
            || !inputs.ordering.has_output_in(term)
            || inputs.sealing.has_undelivered_attachment(cx, inputs.ordering)
            || self.wants_lingering_round(cx, inputs.ordering)
    }

    /// Rounds go on for a while after a commit, so that the next transaction finds them running.
    fn wants_lingering_round(&self, cx: &mut Context, ordering: &Ordering) -> bool {
        ordering.committed_at_us().is_some_and(|committed_at_us| {
            cx.now_us() < committed_at_us + cx.config().tuning.linger_us
                && cx.is_due((self.endorsed_at_us + LINGER_ROUND_US).max(committed_at_us + REPLY_US))
        })
    }

    /// Signs in each round that the others have passed. To skip them would leave their anchors short of votes.
    fn propose_passed_rounds(&mut self, cx: &mut Context, inputs: &mut Inputs, first: Round, top: Round) {
        cx.took(Branch::SignedPassedRounds);
        let mut vertices: Vec<Vertex> = Vec::new();
        for round in (first..=top).take(MAX_DISPERSAL_VERTICES) {
            let below = Position::new(inputs.keys.term(), round - 1);
            let own = vertices.last().map(|vertex| Vertex::digest_body(vertex.body(&Payload::default()).chunks()));
            let held = inputs.ordering.dag().held(below);
            let parents = if own.is_some() { held.with(cx.me()) } else { held };
            vertices.push(make_vertex(cx, inputs, below, parents, own));
        }
        let is_current = vertices.last().is_some_and(|vertex| vertex.slot.position.round == top);
        self.propose(cx, inputs, vertices, is_current);
    }

    fn propose(&mut self, cx: &mut Context, inputs: &mut Inputs, vertices: Vec<Vertex>, is_current: bool) {
        let Some(last) = vertices.last().map(|last| last.slot.position) else { return };
        debug_assert!(vertices[0].slot.position > inputs.keys.record().last_position(), "a slot was proposed twice");
        debug_assert!(!inputs.keys.record().has_lost_data() && last.term == inputs.keys.term());
        let key = inputs.keys.enclave().map_or(cx.config().signer.identity(), |enclave| enclave.identity()).signing;
        let load = inputs.submissions.take_load(cx, inputs.ordering.ledger(), is_current);
        let batch = load.join();
        inputs.keys.record_mut().note_asked(last);
        self.proposed_at_us = cx.now_us();
        let proposal = Arc::new(Proposal { key, vertices, payload: batch.payload });
        if stores_proposals(cx) {
            cx.store(Record::Proposed(Arc::clone(&proposal)));
        }
        let in_flight = self.in_flight.insert(InFlight::new(cx, proposal, batch.ids, load));
        if cx.has_enclave() { in_flight.ask_enclave(cx) } else { self.poll_offer(cx, inputs) }
    }
}

/// Returns this member's vertex for the round above `below`. `own` is the digest of its vertex in `below`, if that is
/// not signed yet.
fn make_vertex(cx: &Context, inputs: &mut Inputs, below: Position, parents: MemberSet, own: Option<Digest>) -> Vertex {
    let digest_of = |author| own.filter(|_| author == cx.me()).or(inputs.ordering.dag().digest(below.of(author)));
    let parents_digest = Vertex::digest_parents(parents.iter().filter_map(digest_of));
    // This link carries the member's votes in earlier terms into the new one.
    let latest = inputs.keys.record().latest().filter(|latest| {
        below.round == 0 && latest.slot.position < below && !switched_off!(cx.switch(), LinkToLatestVertex)
    });
    let weak_edges = parents::choose_weak_edges(cx, inputs, below, parents, Vec::from_iter(latest));
    let slot = below.next().of(cx.me());
    let of_sealing = inputs.sealing.take_attachment(cx, inputs.ordering, slot.position);
    let attachment = of_sealing.unwrap_or_else(|| inputs.ordering.rule().attachment(cx.config(), slot.position));
    Vertex { slot, timestamp_ms: cx.unix_ms(), parents, parents_digest, weak_edges, attachment }
}

/// These see the proposal in flight through to its endorsement, or drop it.
impl Proposer {
    /// Publishes the vertices that the enclave has signed, if they are those of the proposal in flight.
    pub fn on_signed(&mut self, cx: &mut Context, inputs: &mut Inputs, headers: Vec<SignedHeader>) {
        let is_answered = |it: &mut InFlight| it.is_answered_by(&headers);
        let answered = self.in_flight.take_if(is_answered).or_else(|| self.left_behind.take_if(is_answered));
        let Some(answered) = answered else { return };
        for ((vertex, payload), header) in answered.proposal().parts().zip(headers) {
            let ids = if payload.is_empty() { Arc::default() } else { answered.ids() };
            let signed =
                Arc::new(SignedVertex { endorsement: Endorsement::Enclave(header), vertex: vertex.clone(), payload });
            inputs.broadcast.publish(cx, inputs.ordering, inputs.keys, signed, ids);
        }
        inputs.broadcast.send_held_with_vertex(cx);
        self.on_endorsed(cx, inputs, answered);
    }

    /// Ends an offer once its vertex is in the DAG or below the floor. Until then it sends the offer again and again.
    pub fn poll_offer(&mut self, cx: &mut Context, inputs: &mut Inputs) {
        let dag = inputs.ordering.dag();
        let is_settled = |last: Slot| dag.contains(last) || last.position < dag.floor();
        if let Some(settled) = self.in_flight.take_if(|it| it.is_offer() && it.last_slot().is_some_and(is_settled)) {
            self.on_endorsed(cx, inputs, settled);
        } else if let Some(to) = self.in_flight.as_mut().and_then(|it| it.peers_due_for_offer(cx)) {
            self.send_offer(cx, inputs, to);
        }
    }

    pub fn send_offer(&self, cx: &mut Context, inputs: &mut Inputs, to: MemberSet) {
        if let Some(offer) = self.in_flight.as_ref().filter(|it| it.is_offer()) {
            let term = inputs.keys.term();
            inputs.broadcast.send_offer(cx, inputs.ordering, term, offer.proposal(), &offer.ids(), to);
        }
    }

    fn on_endorsed(&mut self, cx: &Context, inputs: &mut Inputs, endorsed: InFlight) {
        if let Some(last) = endorsed.last_slot() {
            inputs.submissions.on_endorsed(last.position, endorsed.into_load());
            inputs.broadcast.on_own_endorsed(cx, inputs.keys, last.position);
        }
        self.endorsed_at_us = cx.now_us();
    }

    /// Goes on with an enclave that has just been attached, and has signed up to `counter`. The same enclave gives the
    /// same answer to the same request. Another one cannot answer it at all.
    pub fn on_enclave_attached(&mut self, cx: &mut Context, inputs: &mut Inputs, key: PublicKey, counter: Position) {
        match &self.in_flight {
            Some(in_flight) if in_flight.proposal().key == key => in_flight.ask_enclave(cx),
            Some(in_flight) if in_flight.is_offer() => {}
            _ => self.abandon(inputs.submissions),
        }
        let record = inputs.keys.record_mut();
        if counter > record.last_position() {
            record.note_loss(cx, "its enclave has signed further than its store knows");
            record.note_asked(counter);
        }
    }

    /// Takes the enclave's refusal to sign at or below `counter`.
    pub fn on_already_signed(&mut self, cx: &mut Context, inputs: &mut Inputs, counter: Position) {
        let first = self.in_flight.as_ref().and_then(|it| it.proposal().vertices.first());
        if first.is_some_and(|first| first.slot.position <= counter) {
            self.abandon(inputs.submissions);
            inputs.keys.record_mut().note_asked(counter);
            cx.notice(format!("the enclave has signed up to {counter} for someone else; who can reach it?"));
        }
    }

    /// Drops the proposal in flight. A signature that comes for it later is thrown away, so its vertex never exists.
    pub fn abandon(&mut self, submissions: &mut Submissions) {
        if let Some(abandoned) = self.in_flight.take() {
            submissions.on_abandoned(abandoned.into_load());
        }
    }

    /// A member that has entered a term never again signs in an earlier one. An offer is signed already, and stands.
    pub fn on_term_entered(&mut self, cx: &Context, submissions: &mut Submissions) {
        if self.offer().is_some() {
            return;
        }
        if switched_off!(cx.switch(), NoSigningInEarlierTerms) {
            self.left_behind = self.in_flight.take();
        }
        self.abandon(submissions);
    }
}

/// These rebuild the proposal in flight after a restart.
impl Proposer {
    /// Takes on a stored proposal. Its transactions are queued again too, and the log drops whichever copy is second.
    pub fn restore(&mut self, cx: &Context, proposal: Arc<Proposal>) {
        self.in_flight = Some(InFlight::new(cx, proposal, Arc::default(), Load::default()));
    }

    /// Drops the stored proposal if this stored vertex shows that it was endorsed.
    pub fn on_stored_vertex(&mut self, slot: Slot) {
        self.in_flight.take_if(|it| it.last_slot() == Some(slot));
    }

    /// Drops the stored proposal unless it can still be endorsed. A request to an enclave ends with its term, and
    /// with that enclave. An offer may have been sent already.
    pub fn finish_recovery(&mut self, cx: &Context, ordering: &Ordering, keys: &Keys) {
        let is_offer = self.offer().is_some();
        let first_live = ordering.dag().floor().max(Position::new(if is_offer { 0 } else { keys.term() }, 0));
        let is_live = |it: &InFlight| it.last_slot().is_some_and(|last| last.position >= first_live);
        self.in_flight.take_if(|it| !(is_offer || cx.has_enclave()) || !is_live(it));
        self.in_flight.iter_mut().for_each(InFlight::hash_payload);
    }
}
