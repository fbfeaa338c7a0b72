//! The state machine. Each file here keeps one part of its state, and the steps that change that part.

mod acks;
mod admission;
mod amnesia;
mod anchor_wait;
mod approval;
mod ballots;
mod catch_up;
mod checkpoints;
mod chunks;
mod dispersal;
mod era;
mod finality;
mod handover;
mod heartbeat;
mod intake;
mod lateness;
mod offers;
mod opening;
mod opening_proofs;
mod output;
mod pace;
mod parents;
mod parking;
mod parts;
mod piggyback;
mod propose;
mod pull;
mod recovery;
mod report;
mod resumption;
mod sealing_key;
mod setup;
mod snapshot;
mod sources;
mod stream;
mod surplus;
mod sync;
mod terms;
mod voting;
mod vouching;
mod waits;

use std::sync::Arc;

use rorqual_types::boundary::{Refusal, Request, Response};
use rorqual_types::change::ChangeError;
use rorqual_types::{MemberSet, Position};

use parking::Arrival;
use parts::WhichKey;
pub use recovery::{Recovery, RecoveryError};
pub use resumption::ResumptionError;

use crate::dag::Dag;
use crate::ledger::Ledger;
use crate::mempool::Mempool;
use crate::order::Orderer;
use crate::record::Fact;
use crate::{Action, Batch, Checked, Config, Event, Halt, Message, Now, OrderState, Outflow, Record, Step, Ticket};

const MOST_CONGESTION_DELTAS: u64 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SubmitError {
    #[error("the mempool is full; its limit is {limit_bytes} bytes")]
    Full { limit_bytes: usize },
    #[error("transactions arrive faster than this member can send them on; send fewer, or to other members")]
    Overloaded,
    #[error(
        "sealed transactions arrive faster than they are opened; the limit is {} commits behind",
        opening::MAX_LAG_COMMITS
    )]
    BehindWithOpening,
    #[error("this member has halted")]
    Halted,
    #[error("a transaction has the marker of a change of members, and {0}")]
    BadChange(ChangeError),
}

pub struct Member {
    config: Config,
    now: Now,
    step: Step,
    deadline_us: u64,
    connected: MemberSet,
    outflow: Outflow,
    halt: Option<Halt>,
    next_ticket: u64,

    dag: Dag,
    orderer: Orderer,
    ledger: Ledger,
    mempool: Mempool,

    acks: acks::Acks,
    admission: admission::Admission,
    amnesia: amnesia::Amnesia,
    anchor_wait: anchor_wait::AnchorWait,
    approvals: approval::Approvals,
    ballots: ballots::Ballots,
    catch_up: catch_up::CatchUp,
    checkpoints: checkpoints::Checkpoints,
    chunks: chunks::Chunks,
    dispersal: dispersal::Dispersal,
    era: era::EraEnd,
    finality: finality::Finality,
    handover: handover::Handover,
    heartbeat: heartbeat::Heartbeat,
    intake: intake::Intake,
    key_holding: sealing_key::KeyHolding,
    lateness: lateness::LateMarks,
    offers: offers::Offers,
    opener: opening::Opener,
    opening_proofs: opening_proofs::OpeningProofs,
    vouching: vouching::Vouching,
    pace: pace::Pace,
    parking: parking::Parking,
    piggyback: piggyback::Piggyback,
    proposer: propose::Proposer,
    pulls: pull::Pulls,
    setup: setup::Setup,
    snapshots: snapshot::Snapshots,
    stream: stream::Stream,
    surplus: surplus::Surplus,
    syncer: sync::Syncer,
    terms: terms::Terms,
    voting: voting::Voting,
}

impl Member {
    /// A member with nothing stored. [`Recovery`] is the way to make one.
    fn new(config: Config, now: Now) -> Self {
        let chain = &config.chain;
        let size = config.committee().size();
        Self {
            now,
            step: Step::default(),
            deadline_us: now.monotonic_us,
            connected: MemberSet::EMPTY,
            outflow: Outflow::unlimited(0),
            halt: None,
            next_ticket: 0,
            dag: Dag::new(size),
            orderer: Orderer::new(chain, OrderState::new(chain).progress, config.without_rule),
            ledger: Ledger::new(chain),
            mempool: Mempool::new(size),
            acks: Default::default(),
            admission: Default::default(),
            amnesia: amnesia::Amnesia::new(size),
            anchor_wait: anchor_wait::AnchorWait::new(size, config.delta_us()),
            approvals: Default::default(),
            ballots: Default::default(),
            catch_up: Default::default(),
            checkpoints: checkpoints::Checkpoints::new(size),
            chunks: chunks::Chunks::new(size),
            dispersal: dispersal::Dispersal::new(size),
            era: Default::default(),
            finality: Default::default(),
            handover: Default::default(),
            heartbeat: heartbeat::Heartbeat::new(size),
            intake: intake::Intake::new(size),
            key_holding: Default::default(),
            lateness: lateness::LateMarks::new(size),
            offers: Default::default(),
            opener: Default::default(),
            opening_proofs: opening_proofs::OpeningProofs::new(size),
            vouching: Default::default(),
            pace: pace::Pace::new(chain.genesis().broadcast()),
            parking: parking::Parking::new(size),
            piggyback: Default::default(),
            proposer: Default::default(),
            pulls: pull::Pulls::new(size),
            setup: setup::Setup::new(size),
            snapshots: Default::default(),
            stream: Default::default(),
            surplus: surplus::Surplus::new(size),
            syncer: sync::Syncer::new(size),
            terms: terms::Terms::new(size, now.monotonic_us),
            voting: voting::Voting::new(size),
            config,
        }
    }

    pub fn handle(&mut self, now: Now, event: Event) {
        self.now = now;
        match event {
            Event::Connected(peer) => {
                self.connected.insert(peer);
                self.greet(peer);
            }
            Event::Disconnected(peer) => self.connected.remove(peer),
            _ if self.halt.is_some() => {}
            Event::Message(checked) => self.on_message(checked),
            Event::EnclaveConnected => {
                self.setup.enclave = None;
                let open = Request::Open { genesis: self.config.chain.genesis().clone(), member: self.config.me };
                self.step.actions.push(Action::Enclave(open));
            }
            Event::EnclaveLost => self.setup.enclave = None,
            Event::Enclave(response) => self.on_enclave(response),
            Event::Scanned(scan) => self.on_scanned(scan),
        }
    }

    fn on_message(&mut self, Checked { from, message, ids, verdict }: Checked) {
        let ids = ids.unwrap_or_default();
        match message {
            Message::Status(status) => self.on_status(from, status),
            Message::Key { echo, evidence } => self.on_key(echo, evidence, verdict),
            Message::Echo(echo) => self.on_echo(echo),
            Message::KeyRequest { member, term } => self.on_key_request(from, member, term),
            Message::KeyCertificate(certificate) => self.on_key_certificate(certificate),
            Message::Vertex(vertex) => self.on_vertex(Arrival { from, is_direct: true, vertex, ids }),
            Message::Relay(vertex) => self.on_vertex(Arrival { from, is_direct: false, vertex, ids }),
            Message::Ack { position, tag } => self.on_ack(from, position, tag),
            Message::Share { header, share, .. } => self.on_share(from, header, share),
            Message::Receipts(receipts) => self.on_receipts(from, &receipts),
            Message::Missed(authors) => self.on_missed(from, authors),
            Message::Delay { position, members } => self.on_delay(from, position, members),
            request @ (Message::Request(_)
            | Message::Sync { .. }
            | Message::HeadersRequest { .. }
            | Message::CommitsRequest { .. }) => self.on_request(from, request),
            Message::SyncEnd { more_from } => self.on_sync_end(from, more_from),
            Message::Handover(payload) => {
                self.mempool.accept_handover(from, Batch { payload, ids }, self.now.monotonic_us)
            }
            Message::Full(is_full) => self.surplus.on_full(from, is_full),
            Message::TipSignature(tip, signature) => self.on_tip_signature(from, tip, signature),
            Message::TipCertificate(certificate) => self.on_tip_certificate(&certificate),
            Message::CheckpointSignature(id, signature) => self.on_checkpoint_signature(from, id, signature),
            Message::Checkpoint(checkpoint) => self.on_checkpoint(checkpoint),
            Message::Headers { headers, certificate } => self.on_headers(from, headers, certificate),
            Message::Commits { from: first, ids: bare_ids, payload } => {
                let ids = if payload.is_empty() { &bare_ids[..] } else { &ids[..] };
                self.on_commits(from, first, ids, &payload);
            }
            Message::Pruned { first_commit } => self.on_pruned(from, first_commit),
            Message::Equivocation(proof) => self.halt(Halt::BrokenEnclave(proof)),
            Message::Chunk(chunk) => self.on_chunk(from, chunk),
            Message::Votes(votes) => votes.into_iter().for_each(|vote| self.count_vote(from, vote)),
            Message::VotesRequest(slots) => self.on_votes_request(from, slots),
            Message::VoteCertificate(certificate) => self.on_vote_certificate(&certificate),
            Message::EarlierOffer(offer) => self.compare_with_vote(offer),
            Message::PartRequest { term } => self.on_part_request(from, term, WhichKey::Own),
            Message::Part { term, masked } => self.on_part(from, term, WhichKey::Own, masked),
            Message::InheritedPartRequest { term } => self.on_part_request(from, term, WhichKey::Inherited),
            Message::InheritedPart { term, masked } => self.on_part(from, term, WhichKey::Inherited, masked),
            Message::CandidatePartRequest { term, dealer } => {
                self.on_part_request(from, term, WhichKey::Candidate(dealer))
            }
            Message::CandidatePart { term, dealer, masked } => {
                self.on_part(from, term, WhichKey::Candidate(dealer), masked)
            }
            Message::OpeningsRequest { from: commit } => self.on_openings_request(from, commit),
            Message::Openings { first_commit, openings } => self.on_openings(from, first_commit, openings),
            Message::Vouchers { commits, vouchers } => self.on_vouchers(from, commits, &vouchers),
            Message::VouchersRequest { from: commit } => self.on_vouchers_request(from, commit),
        }
    }

    fn on_enclave(&mut self, response: Response) {
        match response {
            Response::Opened { platform, identity, signed } => self.on_opened(platform, identity, signed),
            Response::Evidence { term, evidence } => self.on_evidence(term, evidence),
            Response::Dispersed(headers) => self.on_dispersed(headers),
            Response::AcksTaken { position, enough } => self.on_acks_taken(position, enough),
            Response::Dealt(signed) => self.on_dealt(signed),
            Response::Restored(is_restored) => self.on_restored(WhichKey::Own, is_restored),
            Response::Inherited(is_restored) => self.on_restored(WhichKey::Inherited, is_restored),
            Response::Checked { dealing, is_true } => self.on_checked(dealing, is_true),
            Response::Unsealed { batch, plaintexts } => self.on_unsealed(batch, &plaintexts),
            Response::Refused(Refusal::AlreadySigned(counter)) => self.on_already_signed(counter),
            // A request from before a reconnection. It is made again once the enclave is open.
            Response::Refused(Refusal::NotOpen) => {}
            Response::Refused(refusal) => {
                if matches!(refusal, Refusal::NoSealingKey | Refusal::NotCertified) {
                    self.on_unseal_refused();
                }
                self.step.notice(format!("the enclave refused a request: {refusal}"));
            }
        }
    }

    /// All of the batch is accepted, or none. A batch that holds nothing new needs no room.
    pub fn submit(&mut self, now: Now, batch: Batch) -> Result<Ticket, SubmitError> {
        match self.lack_of_room(batch.cost_bytes()) {
            Some(error) if self.halt.is_none() && self.has_new(&batch) => Err(error),
            _ => self.submit_beyond_room(now, batch),
        }
    }

    /// Why it would refuse new transactions of this cost, if it would.
    pub fn lack_of_room(&self, cost_bytes: usize) -> Option<SubmitError> {
        if cost_bytes > self.room_bytes() {
            return Some(SubmitError::Full { limit_bytes: self.config.tuning.mempool_bytes });
        }
        self.is_overloaded().then_some(SubmitError::Overloaded)
    }

    fn has_new(&self, batch: &Batch) -> bool {
        batch.ids().iter().any(|id| self.lookup(id).is_none())
    }

    /// As [`Self::submit`], however full the mempool is. The driver must bound what it gives this way.
    pub fn submit_beyond_room(&mut self, now: Now, batch: Batch) -> Result<Ticket, SubmitError> {
        self.now = now;
        if self.halt.is_some() {
            return Err(SubmitError::Halted);
        }
        let is_new = || self.has_new(&batch);
        if batch.may_hold_envelope() && self.is_behind_with_opening() && is_new() {
            return Err(SubmitError::BehindWithOpening);
        }
        if batch.payload.changes().next().is_some() && is_new() {
            batch.payload.changes().try_for_each(|change| self.check_change(change)).map_err(SubmitError::BadChange)?;
        }
        let number = self.mempool.next_batch;
        if let Some(payload) = self.mempool.accept(number, batch, &self.ledger, now.monotonic_us) {
            self.snapshots.bytes_since += payload.byte_len();
            self.step.store(Record::Accepted { batch: number, payload });
        }
        let ticket = Ticket(self.next_ticket);
        self.next_ticket += 1;
        self.step.once_stored(Action::Accepted(ticket));
        Ok(ticket)
    }

    /// The number that the next submission gets, if it is accepted.
    pub fn next_batch(&self) -> u64 {
        self.mempool.next_batch
    }

    pub fn mempool_bytes(&self) -> usize {
        self.mempool.bytes()
    }

    /// What a submission takes in the mempool. That is 0 once all of it is ordered, or if none of it was new.
    pub fn promised_bytes(&self, batch: u64) -> usize {
        self.mempool.promised_bytes(batch)
    }

    /// Room in the mempool, so that a driver can refuse a batch before it hashes it. An empty one takes any batch.
    pub fn room_bytes(&self) -> usize {
        match self.mempool.bytes() {
            0 => usize::MAX,
            used => self.config.tuning.mempool_bytes.saturating_sub(used),
        }
    }

    /// Whether it refuses new transactions, because they would wait too long.
    pub fn is_overloaded(&self) -> bool {
        !self.admission.admits(self.mempool.queued_bytes())
    }

    /// Call it before each poll, unless the links have no rate.
    pub fn set_outflow(&mut self, outflow: Outflow) {
        self.outflow = outflow;
    }

    pub fn poll(&mut self, now: Now) -> Step {
        self.now = now;
        self.deadline_us = u64::MAX;
        if self.halt.is_none() {
            self.poll_catch_up();
            self.poll_voting();
            self.poll_output();
        }
        if self.halt.is_none() {
            self.poll_amnesia();
            self.poll_terms();
            self.poll_setup();
            self.poll_sealing_key();
            self.poll_approvals();
            self.poll_opening();
            self.poll_dispersal();
            self.poll_chunks();
            self.poll_acks();
            self.poll_pulls();
            self.poll_sync();
            self.poll_lateness();
            self.poll_offer();
            self.poll_handover();
            self.poll_stream();
            self.poll_proposer();
            self.poll_surplus();
            self.poll_admission();
            self.send_votes();
            self.poll_snapshot();
        }
        self.poll_piggyback();
        self.poll_era();
        // The era's last commit may have just been certified.
        if self.halt.is_none() {
            self.poll_opening_proofs();
        }
        self.poll_finality();
        self.poll_heartbeat();
        std::mem::take(&mut self.step)
    }

    fn poll_admission(&mut self) {
        let due_us = self.admission.update(admission::Reading {
            now_us: self.now.monotonic_us,
            queued_bytes: self.mempool.queued_bytes(),
            left_bytes: self.stream.left_bytes(self.left_until()) + self.surplus.handed_bytes,
            round_us: self.anchor_wait.round_us(),
            round_trip_us: self.outflow.round_trip_us,
        });
        self.wake_at(due_us);
    }

    /// When to poll again, on the monotonic clock, if nothing comes before.
    pub fn deadline_us(&self) -> u64 {
        self.deadline_us
    }

    /// Whether a time has come. If not, the next poll is no later than it.
    fn is_due(&mut self, time_us: u64) -> bool {
        let is_due = time_us <= self.now.monotonic_us;
        if !is_due {
            self.wake_at(time_us);
        }
        is_due
    }

    fn wake_at(&mut self, time_us: u64) {
        self.deadline_us = self.deadline_us.min(time_us);
    }

    fn after_deltas(&self, deltas: u64) -> u64 {
        self.now.monotonic_us + deltas * self.config.delta_us()
    }

    /// What a grace is made longer by, so that nothing is repaired that is only held up. Repair would add to the jam.
    fn congestion_us(&self) -> u64 {
        (2 * self.outflow.congestion_us).min(MOST_CONGESTION_DELTAS * self.config.delta_us())
    }

    /// How far the rounds have come. The DAG's own top can be one faulty member's vertex in the next term.
    fn front(&self) -> Position {
        let term = self.terms.entered;
        Position::new(term, self.dag.top_round(term)).max(self.orderer.output())
    }

    fn remember(&mut self, fact: Fact) {
        self.step.store(Record::Fact(fact));
    }

    fn halt(&mut self, halt: Halt) {
        if self.halt.is_some() {
            return;
        }
        self.remember(Fact::from(&halt));
        if let Halt::BrokenEnclave(proof) = &halt {
            self.step.send(self.config.others(), Message::Equivocation(Arc::clone(proof)));
        }
        self.step.once_stored(Action::Halt(halt.clone()));
        self.halt = Some(halt);
    }
}
