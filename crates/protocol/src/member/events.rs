//! Routes each input to the part that owns it.

use rorqual_types::boundary::{Refusal, Request, Response};
use rorqual_types::{Edge, MemberId, Position, Slot};

use super::Member;
use crate::broadcast::Arrival;
use crate::message::Status;
use crate::sealing::{WhichKey, on_part_request};
use crate::switch::switched_off;
use crate::task::Work;
use crate::{Batch, Checked, Event, Message, Now};

/// A frozen member takes only what serves its recovery: keys for witnesses, certificates, and catching up.
fn is_taken_when_frozen(message: &Message) -> bool {
    use Message::*;
    matches!(message, Status(_) | Equivocation(_) | KeyRequest { .. } | KeyCertificate(_))
        || matches!(message, TipSignature(..) | TipCertificate(_) | CheckpointSignature(..) | Checkpoint(_))
        || matches!(
            message,
            HeadersRequest { .. } | Headers { .. } | CommitsRequest { .. } | Commits { .. } | Pruned { .. }
        )
        || matches!(message, Frozen { .. } | WitnessRequest(_) | Witness { .. } | WitnessEnd { .. } | End(..))
        || matches!(message, Attempt { .. } | Proposal { .. } | PlanVote(..) | Decision(_) | Resumed { .. })
}

impl Member {
    /// Takes one input. Whatever should follow from it comes out of the next [`Self::poll`].
    pub fn handle(&mut self, now: Now, event: Event) {
        self.cx.set_now(now);
        match event {
            Event::Connected(peer) => {
                self.cx.set_connected(self.cx.connected().with(peer));
                self.greet(peer);
            }
            Event::Disconnected(peer) => self.cx.set_connected(self.cx.connected().without(peer)),
            _ if self.cx.is_halted() => {}
            Event::Message(checked) if self.cx.is_frozen() && !is_taken_when_frozen(checked.message()) => {}
            Event::Message(checked) => self.on_message(checked),
            _ if self.cx.is_frozen() => {}
            Event::EnclaveConnected => {
                self.keys.detach_enclave();
                let genesis = self.cx.chain().genesis().clone();
                self.cx.ask_enclave(Request::Attach { genesis, member: self.cx.me() });
            }
            Event::EnclaveLost => self.keys.detach_enclave(),
            Event::Enclave(response) => self.on_enclave(response),
            Event::Scanned(scan) => self.sealing.on_scanned(&mut self.cx, &self.ordering, &self.keys, scan),
        }
        self.react_to_keys();
    }

    fn on_message(&mut self, Checked { from, message, ids, verdict }: Checked) {
        let ids = ids.unwrap_or_default();
        let Self { cx, ordering, finality, keys, catch_up, broadcast, sealing, submissions, .. } = self;
        let ledger = ordering.ledger();
        let term = keys.term();
        match message {
            Message::Status(status) => self.on_status(from, status),
            Message::Equivocation(proof) => cx.on_broken_enclave(proof),

            // These are for keys and terms.
            Message::Key { echo, evidence } => {
                if keys.on_key(cx, finality, echo, evidence, verdict) {
                    self.react_to_keys();
                    self.keys.echo(&mut self.cx, &self.finality, echo);
                }
            }
            Message::Echo(echo) => keys.on_echo(cx, finality, echo),
            Message::KeyRequest { member, term } => keys.on_key_request(cx, from, member, term),
            Message::KeyCertificate(certificate) => keys.on_key_certificate(cx, finality, certificate),

            // These are for the broadcast.
            Message::Vertex(vertex) => self.on_vertex(Arrival { from, is_direct: true, vertex, ids }),
            Message::Relay(vertex) => self.on_vertex(Arrival { from, is_direct: false, vertex, ids }),
            Message::Ack { position, tag } => broadcast.on_ack(from, position, tag),
            Message::Share { header, share, .. } => broadcast.on_share(cx, ordering, keys, from, header, share),
            Message::Haves(haves) => broadcast.on_haves(cx, ordering, term, from, &haves),
            Message::Missed(authors) => broadcast.on_missed(cx, from, authors),
            Message::Delay { position, members } => broadcast.on_delay(cx, ordering, term, from, position, members),
            Message::Request(slots) => self.on_request(from, slots),
            Message::Held(held) => self.on_held(from, held),
            Message::Sync { from: lowest, .. } => self.answer_from_store(from, Some(lowest), message),
            Message::SyncEnd { more_from } => broadcast.on_sync_end(cx, ordering, from, more_from),
            Message::Chunk(chunk) => self.with_broadcast(|it, cx, inputs| it.on_chunk(cx, inputs, from, chunk)),
            Message::Votes(votes) => broadcast.on_votes(ordering, term, from, votes),
            Message::VotesRequest(slots) => broadcast.on_votes_request(cx, ordering, term, from, slots),
            Message::VoteCertificate(certificate) => broadcast.on_vote_certificate(ordering, term, &certificate),
            Message::EarlierOffer(offer) => {
                self.with_broadcast(|it, cx, inputs| it.compare_with_vote(cx, inputs, offer))
            }

            // These are for submissions.
            Message::Handover(payload) => submissions.on_handover(cx, from, Batch { payload, ids }),
            Message::Full(is_full) => submissions.on_full(from, is_full),

            // These are for finality.
            Message::TipSignature(tip, signature) => {
                finality.certificates.on_signature(cx, ledger, from, tip, signature)
            }
            Message::TipCertificate(certificate) => finality.certificates.on_certificate(cx, ledger, &certificate),
            Message::CheckpointSignature(id, signature) => finality.checkpoints.on_signature(cx, from, id, signature),
            Message::Checkpoint(it) if it.checkpoint.position() <= ordering.output() => {
                finality.checkpoints.keep(cx, it)
            }

            // These are for catching up.
            Message::Checkpoint(certified) => catch_up.on_checkpoint(cx, ordering, certified),
            Message::HeadersRequest { .. } | Message::CommitsRequest { .. } => {
                self.answer_from_store(from, None, message)
            }
            Message::Headers { headers, certificate } => catch_up.on_headers(cx, ledger, from, headers, certificate),
            Message::Commits { from: first, ids: bare_ids, payload } => {
                let ids = if payload.is_empty() { &bare_ids[..] } else { &ids[..] };
                catch_up.on_commits(cx, from, first, ids, &payload);
            }
            Message::Pruned { first_commit } => catch_up.on_pruned(cx, from, first_commit),

            // These are for sealing.
            Message::PartRequest { term } => on_part_request(cx, ordering, keys, from, term, WhichKey::Own),
            Message::InheritedPartRequest { term } => {
                on_part_request(cx, ordering, keys, from, term, WhichKey::Inherited)
            }
            Message::CandidatePartRequest { term, dealer } => {
                on_part_request(cx, ordering, keys, from, term, WhichKey::Candidate(dealer));
            }
            Message::Part { term, masked } => sealing.on_part(cx, keys, from, term, WhichKey::Own, masked),
            Message::InheritedPart { term, masked } => {
                sealing.on_part(cx, keys, from, term, WhichKey::Inherited, masked)
            }
            Message::CandidatePart { term, dealer, masked } => {
                sealing.on_part(cx, keys, from, term, WhichKey::Candidate(dealer), masked);
            }
            Message::OpeningsRequest { from: commit } => sealing.on_openings_request(from, commit),
            Message::Openings { first_commit, openings } => sealing.on_openings(from, first_commit, openings),
            Message::VouchersRequest { from: commit } => sealing.on_vouchers_request(from, commit),
            Message::Vouchers { commits, vouchers } => sealing.on_vouchers(cx, from, commits, &vouchers),

            // These are for the freeze.
            Message::Frozen { .. }
            | Message::WitnessRequest(_)
            | Message::Witness { .. }
            | Message::WitnessEnd { .. }
            | Message::End(..)
            | Message::Attempt { .. }
            | Message::Proposal { .. }
            | Message::PlanVote(..)
            | Message::Decision(_)
            | Message::Resumed { .. } => self.on_freeze_message(from, message, ids),
        }
    }

    fn on_status(&mut self, from: MemberId, status: Status) {
        if !self.cx.is_frozen() {
            self.keys.on_status(&mut self.cx, from, &status);
            self.broadcast.on_status(&mut self.cx, &self.ordering, self.keys.term(), from, &status);
        }
        self.finality.help_stuck_peer(&mut self.cx, from, self.statuses.of(from), &status);
        self.statuses.replace(self.cx.committee(), from, status);
    }

    fn on_request(&mut self, from: MemberId, mut slots: Vec<Slot>) {
        slots.sort_unstable();
        slots.dedup();
        self.broadcast.relay_waiting(&mut self.cx, from, &slots);
        self.answer_from_store(from, slots.first().map(|slot| slot.position), Message::Request(slots));
    }

    /// Sends a peer a rival of a vertex that it has listed. Only the store knows the slots below the floor.
    fn on_held(&mut self, from: MemberId, mut held: Vec<Edge>) {
        if let Some(slot) = self.broadcast.rival_among(&self.ordering, self.keys.term(), &held) {
            self.on_request(from, vec![slot]);
        }
        held.retain(|edge| edge.slot.position < self.ordering.dag().floor());
        if !held.is_empty() && !switched_off!(self.cx.switch(), SeekRivalsBelowFloor) {
            self.answer_from_store(from, None, Message::Held(held));
        }
    }

    fn on_vertex(&mut self, arrival: Arrival) {
        self.with_broadcast(|broadcast, cx, inputs| broadcast.on_vertex(cx, inputs, arrival));
    }

    /// Has a task answer a request. If it asks for vertices from a `lowest` round that is no longer kept, the peer also
    /// gets the checkpoint to catch up to.
    fn answer_from_store(&mut self, to: MemberId, lowest: Option<Position>, request: Message) {
        if lowest.is_some_and(|lowest| lowest < self.finality.checkpoints.serve_from()) {
            self.finality.checkpoints.offer(&mut self.cx, to);
        }
        self.cx.run_once_stored(Work::Answer { to, request });
    }

    fn on_enclave(&mut self, response: Response) {
        let Self { cx, ordering, finality, keys, broadcast, sealing, .. } = self;
        match response {
            Response::Attached { platform, identity, signed } => {
                keys.attach_enclave(platform, identity);
                self.with_proposer(|it, cx, inputs| it.on_enclave_attached(cx, inputs, identity.signing, signed));
                self.sealing.on_enclave_attached(&mut self.cx, &self.ordering, &self.keys);
            }
            Response::Evidence { term, evidence } => keys.on_evidence(cx, finality, term, evidence),
            // The driver asks again until the evidence is ready.
            Response::Attesting { .. } => {}
            Response::Dispersed(headers) => self.with_proposer(|it, cx, inputs| it.on_signed(cx, inputs, headers)),
            Response::AcksTaken { position, enough } => broadcast.on_acks_taken(position, enough),
            Response::Dealt(dealing) => sealing.on_dealt(dealing),
            Response::Restored(is_restored) => sealing.on_restored(cx, ordering, WhichKey::Own, is_restored),
            Response::Inherited(is_restored) => sealing.on_restored(cx, ordering, WhichKey::Inherited, is_restored),
            Response::Checked { .. } | Response::Unsealed { .. } if !keys.has_attested_enclave(cx) => {}
            Response::Checked { dealing, is_valid: Some(is_valid) } => {
                sealing.on_checked(cx, ordering, dealing, is_valid)
            }
            // The enclave had too few valid parts to tell, and is shown them again when more have come.
            Response::Checked { is_valid: None, .. } => {}
            Response::Unsealed { batch, plaintexts } => sealing.on_unsealed(cx, batch, &plaintexts),
            Response::Refused(Refusal::AlreadySigned(counter)) => {
                self.with_proposer(|it, cx, inputs| it.on_already_signed(cx, inputs, counter));
            }
            // The request was from before a reconnection. It is made again once the enclave is attached.
            Response::Refused(Refusal::NotAttached) => {}
            Response::Refused(refusal) => {
                if matches!(refusal, Refusal::NoSealingKey | Refusal::NotCertified) {
                    sealing.on_unseal_refused(cx);
                }
                cx.notice(format!("the enclave refused a request: {refusal}"));
            }
        }
    }
}
