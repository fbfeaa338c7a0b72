//! Ordering: from the vertices in the DAG to the commits in the log.
//!
//! The rules in `consensus/` say which rounds are decided and what they deliver. The ledger turns that into commits.

mod ledger;
mod scratch;
#[cfg(test)]
mod tests;
mod window;

use std::sync::Arc;

use rorqual_types::change::Change;
use rorqual_types::commit::CommitHeader;
use rorqual_types::era::{Closing, EraKey};
use rorqual_types::{Chain, Position, SignedVertex, Slot, Term, TransactionId};

pub use ledger::Ledger;
pub(crate) use ledger::RECENT_COMMITS;
pub(crate) use scratch::Hashed;
pub use window::{Window, window_start};

use crate::check::has_dealing;
use crate::consensus::{Candidates, ChosenKey, Orderer, OrderingRule};
use crate::context::Context;
use crate::dag::{Dag, DagVertex};
use crate::record::CommitRecord;
use crate::{Archive, Checkpoint, OrderState};

/// What the output of one round adds to the log.
pub(crate) struct OrderedRound {
    /// The ledger has taken these. There are none if the round brought no new transaction.
    pub commits: Vec<CommitRecord>,
    pub may_hold_envelope: bool,
    /// This is set if the last of the commits ends the era.
    pub closing: Option<Closing>,
    /// This is set if the member should sign a checkpoint after this round.
    pub checkpoint: Option<Checkpoint>,
}

pub(crate) struct Ordering {
    /// Its floor is always the orderer's.
    dag: Dag,
    orderer: Orderer,
    /// After a restart or a catch-up it can be ahead of the orderer, which then makes no commits until it is level.
    ledger: Ledger,
    /// Whether anything has happened since the rule last ran that could let it output more.
    is_stale: bool,
    /// When the last round was output, or else when the member started.
    output_at_us: u64,
    /// When a round's output last made a commit.
    committed_at_us: Option<u64>,
}

impl Ordering {
    pub fn new(cx: &Context) -> Self {
        Self {
            dag: Dag::new(cx.committee().size()),
            orderer: Orderer::new(cx.chain(), OrderState::new(cx.chain()).progress, cx.switch()),
            ledger: Ledger::new(cx.chain()),
            is_stale: true,
            output_at_us: cx.now_us(),
            committed_at_us: None,
        }
    }

    pub fn dag(&self) -> &Dag {
        &self.dag
    }

    pub fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    pub fn rule(&self) -> &dyn OrderingRule {
        self.orderer.rule()
    }

    /// Returns the last round that was output.
    pub fn output(&self) -> Position {
        self.orderer.output()
    }

    /// Returns the last round that the log stands for. A restart does not replay a log that has ended its era, so the
    /// output can trail that.
    pub fn reach(&self) -> Position {
        if self.ledger.is_closed() { self.ledger.position() } else { self.output() }
    }

    pub fn output_at_us(&self) -> u64 {
        self.output_at_us
    }

    pub fn committed_at_us(&self) -> Option<u64> {
        self.committed_at_us
    }

    /// Tells whether a round of this term, or of a later one, has been output.
    pub fn has_output_in(&self, term: Term) -> bool {
        self.output().term >= term && self.output().round > 0
    }

    /// Returns how far the rounds have come for a member that is in this term. The DAG's own top would not do, since
    /// it can be one faulty member's vertex in the next term.
    pub fn front(&self, term: Term) -> Position {
        Position::new(term, self.dag.top_round(term)).max(self.output())
    }

    /// Returns this era's sealing key, as far as the output has chosen one.
    pub fn chosen_key(&self) -> Option<&ChosenKey> {
        self.orderer.chosen_key()
    }

    /// Returns the round after which this era's sealing key is in use.
    pub fn key_active_after(&self) -> Option<Position> {
        self.chosen_key()?.active_after
    }

    /// Returns the dealings that wait for approvals.
    pub fn candidates(&self) -> &Candidates {
        self.orderer.candidates()
    }

    pub fn fallback_commits(&self) -> u64 {
        self.orderer.fallback_commits()
    }

    /// Returns all that is needed to go on from the last output.
    pub fn state(&self) -> OrderState {
        self.orderer.state(&self.dag)
    }

    /// Goes on from the state in a snapshot or a certified checkpoint.
    pub fn restore_state(&mut self, cx: &Context, state: &OrderState) {
        self.orderer = Orderer::new(cx.chain(), state.progress.clone(), cx.switch());
        self.dag.restore(state.progress.floor, &state.delivered);
    }

    /// Empties the DAG of all that is not delivered, so that a witness can take its place.
    pub fn drop_undelivered(&mut self) {
        self.dag.drop_undelivered();
    }

    /// Appends a commit that comes from the store or from a peer.
    pub fn restore_commit(&mut self, header: CommitHeader, ids: &[TransactionId]) {
        self.ledger.restore(header, ids);
    }

    /// Takes back all commits after `last`.
    pub fn rewind(&mut self, chain: &Chain, archive: &dyn Archive, last: Option<CommitHeader>) {
        self.ledger = Ledger::read(chain, archive, last);
    }

    /// Adds a vertex whose edges are satisfied. Returns false if its slot is filled or below the floor.
    pub fn insert(&mut self, chain: &Chain, signed: &SignedVertex, ids: Arc<[TransactionId]>) -> bool {
        let header = signed.endorsement.header().copied();
        let change = Change::claims(chain, &signed.payload).find_map(|it| Change::decode(it).ok());
        let vertex = DagVertex {
            vertex: signed.vertex.clone(),
            ids,
            payload_bytes: signed.payload.byte_len(),
            may_hold_envelope: signed.payload.may_hold_envelope(),
            has_dealing: has_dealing(chain, signed),
            is_by_enclave: header.is_some(),
            change: change.map(|change| Arc::new(change.statement)),
        };
        let is_new = self.dag.insert(signed.endorsement.digest(), header, vertex);
        self.is_stale |= is_new;
        is_new
    }

    /// Notes that this member's next vertex has these vertices, and so all their ancestors, in its history.
    pub fn note_linked(&mut self, targets: impl Iterator<Item = Slot>) {
        self.dag.note_linked(targets);
    }

    pub fn is_stale(&self) -> bool {
        self.is_stale
    }

    /// Has the rule run again although no vertex is new.
    pub fn look_again(&mut self) {
        self.is_stale = true;
    }

    /// Tells whether the rule should run, and counts that as done.
    pub fn take_stale(&mut self) -> bool {
        std::mem::take(&mut self.is_stale)
    }

    /// Tells whether the log holds all that ordering builds on: the earlier eras, and the ids that tell a duplicate.
    pub fn has_whole_log(&self, chain: &Chain) -> bool {
        self.ledger.has_reached_era() && self.ledger.has_whole_window(chain.genesis())
    }

    /// Outputs the next round, if it is decided and the era is not over.
    pub fn next_round(&mut self, cx: &Context) -> Option<OrderedRound> {
        if self.ledger.is_closed() {
            return None;
        }
        let before = self.output();
        let output = self.orderer.next(cx.chain(), &mut self.dag)?;
        debug_assert!(before < output.position && self.dag.floor() <= output.position);
        self.output_at_us = cx.now_us();
        let (commits, closing) = self.ledger.order(cx.chain(), &output, self.orderer.chosen_key());
        debug_assert!(closing.is_none() || self.ledger.is_closed());
        if !commits.is_empty() {
            self.committed_at_us = Some(cx.now_us());
        }
        // A member that caught up to the closing commit by a checkpoint would not know what follows it.
        let is_checkpoint_due =
            output.ends_checkpoint_interval && !self.ledger.is_closed() && output.position >= self.ledger.position();
        Some(OrderedRound {
            commits,
            may_hold_envelope: output.vertices.iter().any(|vertex| vertex.may_hold_envelope),
            closing,
            checkpoint: is_checkpoint_due.then(|| self.checkpoint()),
        })
    }

    fn checkpoint(&self) -> Checkpoint {
        Checkpoint { order: self.state(), tip: self.ledger.tip(), window_commit: self.ledger.window_commit() }
    }

    /// Returns the sealing key that the stored vertices make active. The stored order can trail those vertices, so the
    /// rule runs to their end, and makes no commits on the way. The member must not run afterwards.
    pub fn run_to_last_key(&mut self, chain: &Chain) -> Option<EraKey> {
        while self.orderer.next(chain, &mut self.dag).is_some() {}
        self.chosen_key()?.era_key()
    }
}
