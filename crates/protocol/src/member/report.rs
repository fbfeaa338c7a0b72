//! What a member shows of its state. Nothing here changes it.

use std::ops::Range;
use std::sync::Arc;

use rorqual_types::{Chain, Digest, MemberId, MemberSet, Position, Slot};

use super::Member;
use crate::{Activity, CertifiedCheckpoint, FreezeStep, PeerView, VertexView, View};

/// A member whose output trails a correct peer's by more than this is catching up.
const BEHIND_ROUNDS: u64 = 64;

impl Member {
    /// Returns the era in which it runs.
    pub fn chain(&self) -> &Chain {
        self.cx.chain()
    }

    pub fn view(&self) -> View {
        let term = self.keys.term();
        let dag = self.ordering.dag();
        let own = dag.latest_of(self.cx.me());
        let mempool = self.submissions.mempool();
        View {
            member: self.cx.me(),
            term,
            round: if self.can_sign() && own.term == term { own.round } else { dag.top_round(term) },
            enclave: self.keys.enclave().map(|enclave| enclave.platform()),
            activity: self.activity(),
            mempool_transactions: mempool.transactions(),
            mempool_bytes: mempool.bytes(),
            unsent_bytes: mempool.queued_bytes(),
            settled_transactions: mempool.settled_transactions(),
            commits: self.ordering.ledger().tip().commits,
            members: self.cx.committee().members().map(|member| self.peer_view(member)).collect(),
        }
    }

    /// Returns the vertices of the highest rounds, in ascending order.
    pub fn recent_vertices(&self, rounds: usize) -> Vec<VertexView> {
        let dag = self.ordering.dag();
        let mut rounds: Vec<_> = dag.rounds(..).rev().take(rounds).collect();
        rounds.reverse();
        let slots = rounds.into_iter().flat_map(|(position, held)| held.iter().map(move |author| position.of(author)));
        let view = |slot: Slot| VertexView {
            slot,
            votes: dag.votes(slot),
            is_delivered: dag.vertex(slot).is_none(),
            is_first_anchor: self.first_anchor(slot.position) == Some(slot.author),
        };
        slots.map(view).collect()
    }

    /// Returns the checkpoint that proves the sealing key, once there is one.
    pub fn sealing_checkpoint(&self) -> Option<Arc<CertifiedCheckpoint>> {
        self.finality.checkpoints.certified().filter(|it| it.checkpoint.sealing_key().is_some()).cloned()
    }

    /// Returns the commits that it had shown as ordered, and took back when this era began. Other commits get their
    /// indices.
    pub fn taken_back(&self) -> Option<Range<u64>> {
        self.era_end.taken_back()
    }

    fn activity(&self) -> Activity {
        let is_behind = self.statuses.correct_output() > self.output().plus(BEHIND_ROUNDS);
        match self.cx.halt_reason() {
            Some(halt) => Activity::Halted(halt.clone()),
            None if self.cx.is_frozen() => Activity::Frozen(self.freeze.view()),
            None if !self.cx.is_connected_to_quorum() => Activity::NoQuorum,
            None if self.catch_up.is_fetching() || is_behind => Activity::CatchingUp,
            None if self.keys.record().has_lost_data() => Activity::Recovering,
            None if !self.can_sign() => Activity::AwaitingKey,
            None => Activity::Signing,
        }
    }

    fn peer_view(&self, member: MemberId) -> PeerView {
        PeerView {
            member,
            connected: self.cx.connected().contains(member) || member == self.cx.me(),
            enclave: self.keys.key(self.keys.term(), member).and_then(|key| key.platform()),
            key_refusal: self.keys.refusal(member).cloned(),
            latest_vertex: Some(self.ordering.dag().latest_of(member)).filter(|position| position.is_valid()),
            is_anchor: self.ordering.rule().members().contains(member),
            late: self.broadcast.late_marks().mark_of(member),
            equivocated: self.broadcast.equivocation_of(member),
        }
    }
}

/// These serve the simulator's checks and adversaries.
impl Member {
    pub fn first_anchor(&self, position: Position) -> Option<MemberId> {
        self.ordering.rule().first_anchor(position)
    }

    /// Returns the last round that it has output.
    pub fn output(&self) -> Position {
        self.ordering.output()
    }

    /// Returns how often Bullshark's fallback has committed since the member started or last caught up.
    pub fn fallback_commits(&self) -> u64 {
        self.ordering.fallback_commits()
    }

    /// Returns the highest position that it may have signed.
    pub fn proposed(&self) -> Position {
        self.keys.record().last_position()
    }

    pub fn floor(&self) -> Position {
        self.ordering.dag().floor()
    }

    /// Returns the digest of a vertex in the DAG.
    pub fn digest(&self, slot: Slot) -> Option<Digest> {
        self.ordering.dag().digest(slot)
    }

    /// Tells whether it knows which vertex is endorsed in a slot.
    pub fn knows_endorsed(&self, slot: Slot) -> bool {
        self.broadcast.knows_endorsed(&self.cx, &self.ordering, slot)
    }

    /// Returns the authors of a round's delivered vertices.
    pub fn delivered(&self, position: Position) -> MemberSet {
        self.ordering.dag().held(position) - self.ordering.dag().undelivered(position)
    }

    /// Returns how many rounds it holds above its output.
    pub fn open_rounds(&self) -> u64 {
        self.ordering.dag().rounds(self.output().next()..).count() as u64
    }

    /// Returns how long this term may go without output before a wish for the next is granted.
    pub fn term_timeout_us(&self) -> u64 {
        self.keys.term_timeout_us(&self.cx, &self.ordering)
    }

    /// Returns a count of the work that it has done since it started: how often it has looked into its DAG.
    pub fn work(&self) -> u64 {
        self.ordering.dag().lookups()
    }

    pub fn freeze_step(&self) -> Option<FreezeStep> {
        self.cx.is_frozen().then(|| self.freeze.view().step)
    }

    pub fn late_members(&self) -> MemberSet {
        self.broadcast.late_marks().late()
    }

    /// Returns how many things it keeps on a peer's word alone.
    pub fn unproved_items(&self) -> usize {
        self.broadcast.unproved_items() + self.finality.certificates.unproved_items() + self.keys.unproved_items()
    }
}
