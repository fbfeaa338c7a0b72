//! What a member shows of its state.

use std::sync::Arc;

use rorqual_types::{Chain, Digest, MemberId, MemberSet, Position, Slot, TransactionId};

use super::Member;
use crate::{Activity, CertifiedCheckpoint, PeerView, TransactionState, VertexView, View};

/// A member whose output trails a correct peer's by more than this is catching up.
const BEHIND_ROUNDS: u64 = 64;

impl Member {
    pub fn lookup(&self, id: &TransactionId) -> Option<TransactionState> {
        if self.mempool.is_pending(id) {
            return Some(TransactionState::Pending);
        }
        self.ledger.locate(id).map(|(commit, position)| TransactionState::Ordered { commit, position })
    }

    /// The era in which it runs.
    pub fn chain(&self) -> &Chain {
        &self.config.chain
    }

    pub fn view(&self) -> View {
        let term = self.terms.entered;
        let own = self.dag.latest_of(self.config.me);
        View {
            member: self.config.me,
            term,
            round: if self.can_sign() && own.term == term { own.round } else { self.dag.top_round(term) },
            enclave: self.setup.enclave.as_ref().map(|enclave| enclave.platform),
            activity: self.activity(),
            mempool_transactions: self.mempool.transactions(),
            mempool_bytes: self.mempool.bytes(),
            unsent_bytes: self.mempool.queued_bytes(),
            settled_transactions: self.mempool.settled,
            commits: self.ledger.tip().commits,
            members: self.config.committee().members().map(|member| self.peer_view(member)).collect(),
        }
    }

    /// The vertices of the highest rounds, in ascending order.
    pub fn recent_vertices(&self, rounds: usize) -> Vec<VertexView> {
        let mut rounds: Vec<_> = self.dag.rounds(..).rev().take(rounds).collect();
        rounds.reverse();
        let slots = rounds.into_iter().flat_map(|(position, held)| held.iter().map(move |author| position.of(author)));
        let view = |slot: Slot| VertexView {
            slot,
            votes: self.dag.votes(slot),
            is_delivered: self.dag.node(slot).is_none(),
            is_first_anchor: self.first_anchor(slot.position) == Some(slot.author),
        };
        slots.map(view).collect()
    }

    /// The proof of the sealing key, once there is one.
    pub fn sealing_checkpoint(&self) -> Option<Arc<CertifiedCheckpoint>> {
        self.checkpoints.certified.clone().filter(|certified| certified.checkpoint.sealing_key().is_some())
    }

    fn activity(&self) -> Activity {
        let committee = self.config.committee();
        let is_behind = self.heartbeat.correct_output > self.orderer.output().plus(BEHIND_ROUNDS);
        match &self.halt {
            Some(halt) => Activity::Halted(halt.clone()),
            None if !committee.is_quorum(self.connected.with(self.config.me)) => Activity::NoQuorum,
            None if self.catch_up.is_fetching() || is_behind => Activity::CatchingUp,
            None if self.amnesia.is_active => Activity::Recovering,
            None if !self.can_sign() => Activity::AwaitingKey,
            None => Activity::Signing,
        }
    }

    fn peer_view(&self, member: MemberId) -> PeerView {
        PeerView {
            member,
            connected: self.connected.contains(member) || member == self.config.me,
            enclave: self.setup.key(self.terms.entered, member).and_then(|key| key.platform()),
            key_refusal: self.setup.refusals[member.index()].clone(),
            latest_vertex: Some(self.dag.latest_of(member)).filter(|position| position.is_valid()),
            is_anchor: self.orderer.rule().members().contains(member),
            late: self.lateness.mark(member),
            equivocated: self.ballots.two_offers.get(&member).map(|proof| proof[0].ballot.slot.position),
        }
    }
}

/// For the simulator's checks and adversaries.
impl Member {
    pub fn first_anchor(&self, position: Position) -> Option<MemberId> {
        self.orderer.rule().first_anchor(position)
    }

    pub fn output(&self) -> Position {
        self.orderer.output()
    }

    /// Since it started or last caught up.
    pub fn fallback_commits(&self) -> u64 {
        self.orderer.fallbacks
    }

    /// The highest position that it may have signed.
    pub fn proposed(&self) -> Position {
        self.proposer.last_position
    }

    pub fn floor(&self) -> Position {
        self.dag.floor()
    }

    /// Of a vertex in the DAG.
    pub fn digest(&self, slot: Slot) -> Option<Digest> {
        self.dag.digest(slot)
    }

    /// The authors of a round's delivered vertices.
    pub fn delivered(&self, position: Position) -> MemberSet {
        self.dag.held(position) - self.dag.undelivered(position)
    }

    /// How many rounds it holds above its output.
    pub fn open_rounds(&self) -> u64 {
        self.dag.rounds(self.orderer.output().next()..).count() as u64
    }

    /// A count of the work that it has done since it started: how often it has looked into its DAG.
    pub fn work(&self) -> u64 {
        self.dag.lookups()
    }

    pub fn late_members(&self) -> MemberSet {
        self.lateness.late
    }

    /// How many things it keeps on a peer's word alone.
    pub fn unproved_items(&self) -> usize {
        let of_vertices =
            self.intake.len() + self.parking.len() + self.dispersal.len() + self.voting.len() + self.chunks.len();
        of_vertices + self.pulls.len() + self.finality.len() + self.setup.len()
    }
}
