//! Runs a frozen member, whose log grows only on its peers' witnesses and certified checkpoints.
//!
//! Such a member takes no snapshot and stores no more vertices. So its store keeps the DAG that it froze with, which is
//! the witness of its own log.

use std::sync::Arc;

use rorqual_types::era::{Closing, no_commit};
use rorqual_types::{MemberId, TransactionId};

use super::Member;
use crate::consensus::ChosenKey;
use crate::context::Context;
use crate::eras::EraEnd;
use crate::ordering::{Hashed, Ordering};
use crate::plan::Ending;
use crate::witness::Witness;
use crate::{Branch, Message};

impl Member {
    pub(super) fn poll_freeze(&mut self) {
        for proof in self.cx.take_proofs() {
            self.freeze.on_proof(&mut self.cx, proof, self.ordering.ledger().tip().commits);
            self.submissions.lift_overload();
        }
        // The stored log is rebuilt before a catch-up can replace its DAG, or after one that it has had to wait for.
        self.replay_frozen_log();
        self.poll_catch_up();
        self.replay_frozen_log();
        if self.cx.is_halted() {
            return;
        }
        let may_order = self.may_order();
        if may_order && !self.ordering.ledger().is_closed() && self.freeze.agreement.decision().is_none() {
            self.level();
        }
        self.store_live_batches_if_due();
        let Self { cx, ordering, keys, freeze, era_end, .. } = self;
        let ending = |cx: &Context| ending(cx, ordering, era_end).filter(|_| may_order);
        freeze.poll(cx, ordering.reach(), keys.record().has_lost_data(), ending);
    }

    /// Orders, once, all that this member has stored: its own DAG, a later checkpoint, and the witnesses.
    fn replay_frozen_log(&mut self) {
        let Some(witnesses) = self.may_order().then(|| self.freeze.witnesses.take_for_replay()).flatten() else {
            return;
        };
        while let Some(round) = self.ordering.next_round(&self.cx) {
            self.store_round(round);
        }
        self.ordering.drop_undelivered();
        if let Some(certified) = self.finality.checkpoints.certified()
            && certified.checkpoint.position() > self.ordering.output()
        {
            self.ordering.restore_state(&self.cx, &certified.checkpoint.order);
        }
        for witness in witnesses {
            let vertices: Vec<_> = witness.vertices.iter().map(Hashed::new).collect();
            let (_, rounds) = self.ordering.order_witness(&self.cx, &vertices);
            rounds.into_iter().for_each(|round| self.store_round(round));
        }
    }

    /// Tries each witness that has arrived, and asks for those that are missing.
    fn level(&mut self) {
        while let Some(fetched) = self.freeze.leveling.take_fetched(&mut self.cx, self.ordering.dag(), &self.keys) {
            let base = self.ordering.reach();
            let (vertices, rounds) = self.ordering.order_witness(&self.cx, &fetched.vertices);
            let output = self.ordering.reach();
            self.freeze.leveling.on_tried(&self.cx, &fetched, output);
            if output > base {
                self.cx.took(Branch::TookLongerLog);
                self.freeze.witnesses.keep(&mut self.cx, Witness { base, output, vertices });
            }
            rounds.into_iter().for_each(|round| self.store_round(round));
        }
        self.freeze.leveling.ask(&mut self.cx, &self.ordering);
    }

    /// Routes a message of the recovery. `ids` are those of the vertex that it carries, if it has one.
    pub(super) fn on_freeze_message(&mut self, from: MemberId, message: Message, ids: Arc<[TransactionId]>) {
        let Self { cx, ordering, keys, finality, freeze, .. } = self;
        match message {
            Message::Frozen { output, culprits } => freeze.on_frozen(from, output, culprits),
            Message::WitnessRequest(request) if cx.is_frozen() => {
                // This member lacks the vertices below a checkpoint that it has caught up to.
                if request.output < finality.checkpoints.certified_position() {
                    finality.checkpoints.offer(cx, from);
                }
                freeze.witnesses.on_request(cx, from, request);
            }
            Message::Witness { fetch, vertex } => {
                freeze.leveling.on_vertex(cx, ordering.dag(), keys, from, fetch, Hashed { vertex, ids })
            }
            Message::WitnessEnd { fetch, page, more_from } => {
                freeze.leveling.on_page_end(cx, from, fetch, page, more_from)
            }
            Message::End(end, signature) => freeze.ends.on_end(from, end, signature),
            Message::Attempt { wish, attempt, lock } => freeze.agreement.on_attempt(from, wish, attempt, lock),
            Message::Proposal { attempt, plan, prepared } => {
                freeze.agreement.on_proposal(from, attempt, plan, prepared)
            }
            Message::PlanVote(vote, signature) => freeze.agreement.on_vote(from, vote, signature),
            // It is sent again until this member has signed it.
            Message::Decision(decision) if freeze.frozen_commits().is_some() => freeze.agreement.decide(cx, decision),
            Message::Resumed { resumption, signature, on_tip } => {
                freeze.resuming.on_resumed(from, resumption, signature, on_tip)
            }
            _ => {}
        }
    }
}

/// Returns how the era would end with this log, unless the output has yet to reach commits that were fetched.
fn ending(cx: &Context, ordering: &Ordering, era_end: &EraEnd) -> Option<Ending> {
    let ledger = ordering.ledger();
    let closing = if ledger.is_closed() {
        era_end.closing()?.clone()
    } else {
        let key = ordering.chosen_key().and_then(ChosenKey::era_key);
        Closing { parameters: cx.chain().next_parameters(), window_commit: ledger.window_commit(), key }
    };
    let last = ledger.last().unwrap_or_else(|| no_commit(cx.chain().root()));
    (ordering.reach() >= ledger.position()).then(|| Ending { output: ordering.reach(), last, closing })
}
