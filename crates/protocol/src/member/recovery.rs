//! Rebuilds a member from what it stored.

use std::sync::Arc;

use rorqual_types::commit::{Certificate, CommitHeader, Tip};
use rorqual_types::era::Era;
use rorqual_types::{Position, TransactionId};

use super::Member;
use super::propose::InFlight;
use crate::mempool::Load;
use crate::order::Orderer;
use crate::record::{Fact, Snapshot};
use crate::{Action, Archive, Batch, Config, Halt, Now, Record, window_start};

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct RecoveryError(pub &'static str);

/// Give it, in this order:
///
/// 1. each commit that reaches into the duplicate window, and the last one in any case;
/// 2. the latest certificate;
/// 3. the last snapshot, the records that it names in the order that they were stored, then all after it.
pub struct Recovery {
    member: Member,
    has_lost_data: bool,
    /// If it is an earlier one, only the log and the promises to clients are taken over.
    stored_era: Era,
    had_halted: bool,
}

impl Recovery {
    pub fn new(config: Config, now: Now, has_lost_data: bool) -> Self {
        Self { member: Member::new(config, now), has_lost_data, stored_era: 0, had_halted: false }
    }

    /// The ordinal of the first transaction in the duplicate window of a log that ends with `last`.
    pub fn window_start(&self, last: &CommitHeader) -> u64 {
        window_start(self.member.config.chain.genesis(), last.transactions_through())
    }

    pub fn commit(&mut self, header: CommitHeader, ids: &[TransactionId]) {
        self.member.ledger.restore(header, ids);
    }

    pub fn certificate(&mut self, certificate: Arc<Certificate<Tip>>) {
        self.member.finality.certificate = Some(certificate);
    }

    /// Commits, certificates and openings among the records are passed over.
    pub fn record(&mut self, record: Record) -> Result<(), RecoveryError> {
        let is_current = self.is_current();
        let member = &mut self.member;
        match record {
            Record::Proposed(_) | Record::Vertex(_) if !is_current => {}
            Record::Accepted { batch, payload } => {
                member.snapshots.bytes_since += payload.byte_len();
                member.mempool.accept(batch, Batch::new(payload), &member.ledger, member.now.monotonic_us);
            }
            Record::Proposed(proposal) => {
                let last = proposal.vertices.last().ok_or(RecoveryError("a stored proposal has no vertex"))?;
                member.proposer.last_position = member.proposer.last_position.max(last.slot.position);
                // Its transactions stay queued too. The log drops whichever copy comes second.
                member.proposer.in_flight = Some(InFlight { proposal, ids: Arc::default(), load: Load::default() });
            }
            Record::Vertex(vertex) => {
                let committee = member.config.committee();
                if !committee.everyone().includes(vertex.vertex.parents.with(vertex.slot().author)) {
                    return Err(RecoveryError("a stored vertex names a member that the genesis does not have"));
                }
                let slot = vertex.slot();
                member
                    .proposer
                    .in_flight
                    .take_if(|it| it.proposal.vertices.last().is_some_and(|last| last.slot == slot));
                let ids = vertex.payload.ids().into();
                let stored = member.step.write.records.len();
                member.insert(vertex, ids);
                member.step.write.records.truncate(stored);
            }
            Record::Fact(fact) => self.fact(fact),
            Record::Snapshot(snapshot) => self.snapshot(&snapshot)?,
            Record::Commit(_) | Record::Certificate(_) | Record::Opened(_) | Record::OpeningProof(_) => {}
        }
        Ok(())
    }

    fn snapshot(&mut self, snapshot: &Snapshot) -> Result<(), RecoveryError> {
        let era = snapshot.facts.iter().find_map(|fact| if let Fact::Era(era) = fact { Some(*era) } else { None });
        self.stored_era = era.unwrap_or(0);
        self.member.mempool.next_batch = snapshot.next_batch;
        snapshot.facts.iter().for_each(|fact| self.fact(fact.clone()));
        if self.stored_era > self.member.config.chain.era() {
            return Err(RecoveryError("it is of a later era than the changes of members that are stored with it"));
        }
        if !self.is_current() {
            return Ok(());
        }
        let member = &mut self.member;
        if !snapshot.order.fits(member.config.committee()) {
            return Err(RecoveryError("the stored snapshot is for another committee"));
        }
        member.orderer =
            Orderer::new(&member.config.chain, snapshot.order.progress.clone(), member.config.without_rule);
        member.dag.restore(snapshot.order.progress.floor, &snapshot.order.delivered);
        member.checkpoints.serve_from = snapshot.serve_from;
        Ok(())
    }

    fn is_current(&self) -> bool {
        self.stored_era == self.member.config.chain.era()
    }

    fn fact(&mut self, fact: Fact) {
        let is_of_log = matches!(fact, Fact::Unopened(_) | Fact::ProvedOpenings(_) | Fact::Fetched(_));
        // One that has lost data may have voted in any later era too.
        if !self.is_current() && !is_of_log && !matches!(fact, Fact::Amnesia(_)) {
            self.had_halted |= matches!(fact, Fact::Equivocation(_) | Fact::Diverged(_));
            return;
        }
        let member = &mut self.member;
        match fact {
            Fact::Echoed(echo) => drop(member.setup.echoed.insert((echo.claim.term, echo.claim.member), echo)),
            Fact::KeyCertificate(it) => {
                drop(member.setup.certificates.insert((it.statement.term, it.statement.member), it))
            }
            Fact::Wished(term) => member.terms.note_wish(member.config.me, term),
            Fact::Entered(term) => {
                member.terms.entered = term;
                member.setup.enter(term);
            }
            Fact::LatestOwnVertex(link) => member.proposer.latest = Some(link),
            Fact::Amnesia(is_active) => {
                member.amnesia.is_active = is_active;
                member.proposer.in_flight.take_if(|_| is_active);
            }
            Fact::Unopened(commits) => member.opener.unopened = commits,
            Fact::ProvedOpenings(commits) => member.opening_proofs.next = commits,
            Fact::Fetched(commits) => member.catch_up.fetched_commits = commits,
            Fact::Voted(offer) => member.ballots.note_vote(offer),
            Fact::Readied(ballot) => member.ballots.note_ready(ballot),
            Fact::TwoOffers(proof) => drop(member.ballots.two_offers.insert(proof[0].ballot.slot.author, proof)),
            Fact::Checkpoint(certified) => member.checkpoints.certified = Some(certified),
            Fact::Equivocation(proof) => member.halt = Some(Halt::BrokenEnclave(proof)),
            Fact::Diverged(commits) => member.halt = Some(Halt::Diverged { commits }),
            Fact::Superseded => member.halt = Some(Halt::Superseded),
            Fact::Closing(closing) => member.era.closing = Some(closing),
            Fact::Era(_) | Fact::Reset { .. } => {}
            Fact::EchoesFrom(term) => {
                member.setup.echoes_from = term;
                let recovered_at = Position::new(term.saturating_sub(1), 0);
                member.proposer.last_position = member.proposer.last_position.max(recovered_at);
            }
            Fact::AskedUpTo(position) => member.proposer.last_position = member.proposer.last_position.max(position),
        }
    }

    /// The member's first poll orders whatever the stored vertices decide beyond the stored log.
    pub fn finish(self, archive: &dyn Archive) -> Member {
        let mut member = self.member;
        // A request to an enclave ends with its term, and with that enclave. An offer may have been sent already.
        let is_offer = member.offering().is_some();
        let term_start = Position::new(if is_offer { 0 } else { member.terms.entered }, 0);
        let first_live = member.dag.floor().max(term_start);
        let has_sealer = is_offer || member.config.has_enclave;
        let is_live = |it: &InFlight| it.proposal.vertices.last().is_some_and(|last| last.slot.position >= first_live);
        member.proposer.in_flight.take_if(|it| member.amnesia.is_active || !has_sealer || !is_live(it));
        if let Some(in_flight) = &mut member.proposer.in_flight {
            in_flight.ids = in_flight.proposal.payload.ids().into();
        }
        member.intake.is_stale = true;
        member.check_coin_part();
        if self.has_lost_data {
            member.note_loss("its store is missing or cut short");
        }
        let chain = Arc::clone(&member.config.chain);
        member.begin_era(archive, &chain.successions_since(self.stored_era), self.had_halted);
        member.opening_proofs.resume(member.opened_certified_commits());
        if let Some(halt) = member.halt.clone() {
            member.step.actions.push(Action::Halt(halt));
        }
        member
    }
}
