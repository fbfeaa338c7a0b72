//! The steps of a poll that join several parts.

use std::sync::Arc;

use super::Member;
use crate::broadcast::{self, Broadcast};
use crate::context::Context;
use crate::message::MAX_LIST;
use crate::ordering::OrderedRound;
use crate::proposing::{self, Proposer};
use crate::record::{CommitRecord, Content, Fact};
use crate::switch::switched_off;
use crate::{Action, Branch, CertifiedCheckpoint, Halt, Message, Record, eras};

/// These give a part the others that it needs, and pass on what it has changed.
impl Member {
    pub(super) fn with_broadcast(&mut self, step: impl FnOnce(&mut Broadcast, &mut Context, &mut broadcast::Inputs)) {
        let inputs = &mut broadcast::Inputs {
            ordering: &mut self.ordering,
            keys: &mut self.keys,
            statuses: &self.statuses,
            own_offer: self.proposer.offer(),
            round_us: self.proposer.round_us(),
        };
        step(&mut self.broadcast, &mut self.cx, inputs);
    }

    pub(super) fn with_proposer(&mut self, step: impl FnOnce(&mut Proposer, &mut Context, &mut proposing::Inputs)) {
        let inputs = &mut proposing::Inputs {
            ordering: &mut self.ordering,
            keys: &mut self.keys,
            broadcast: &mut self.broadcast,
            sealing: &mut self.sealing,
            submissions: &mut self.submissions,
        };
        step(&mut self.proposer, &mut self.cx, inputs);
    }

    /// Follows up on three things that many steps can bring about: a checkpoint has expired old keys, a key is newly
    /// certified, or data turns out to be lost. It must run after any step that can, before the next one reads them.
    pub(super) fn react_to_keys(&mut self) {
        self.keys.collect(&self.finality);
        while let Some((term, author)) = self.keys.take_newly_certified() {
            if !self.cx.is_frozen() {
                self.with_broadcast(|broadcast, cx, inputs| broadcast.on_key_certified(cx, inputs, term, author));
            }
        }
        if self.keys.record().has_lost_data() {
            self.proposer.abandon(&mut self.submissions);
        }
    }
}

/// These extend the log, from the peers' commits or from the DAG.
impl Member {
    pub(super) fn poll_catch_up(&mut self) {
        if let Some(reached) = self.catch_up.take_reached_checkpoint(&self.ordering) {
            self.finality.checkpoints.keep(&mut self.cx, reached);
            self.react_to_keys();
        }
        self.catch_up.begin_if_due(&mut self.cx, self.ordering.ledger());
        while let Some(commits) = self.catch_up.take_commits() {
            for commit in commits {
                self.ordering.restore_commit(commit.header, &commit.ids);
                let may_hold_envelope = matches!(&commit.content, Content::Fetched(it) if it.may_hold_envelope());
                self.store_commit(commit, may_hold_envelope);
            }
            self.cx.remember(Fact::Fetched(self.catch_up.fetched_commits()));
        }
        if let Some(certificate) = self.catch_up.take_certificate(self.ordering.ledger()) {
            self.finality.certificates.certify(&mut self.cx, certificate);
        }
        if let Some(reached) = self.catch_up.poll(&mut self.cx, self.ordering.ledger(), &self.statuses) {
            self.ordering.look_again();
            self.broadcast.on_caught_up(&self.cx);
            reached.checkpoint.into_iter().for_each(|certified| self.adopt(certified));
        }
    }

    /// Goes on from a certified checkpoint whose tip the log has reached.
    fn adopt(&mut self, certified: Arc<CertifiedCheckpoint>) {
        let checkpoint = &certified.checkpoint;
        let commits = self.ordering.ledger().tip().commits;
        if self.ordering.ledger().digest_at(checkpoint.tip.commits).is_some_and(|own| own != checkpoint.tip.digest) {
            return self.cx.halt(Halt::Diverged { commits });
        }
        if self.cx.is_frozen() {
            self.ordering.drop_undelivered();
        }
        // Vertices that descend from a rival would stay in the DAG, and no peer could order a log that rests on their
        // votes. Any answer proves an enclave broken.
        let mut rivals = self.ordering.dag().rivals_of(&checkpoint.order.delivered);
        if !rivals.is_empty() && !switched_off!(self.cx.switch(), NoCheckpointOverRival) {
            rivals.truncate(MAX_LIST);
            self.cx.took(Branch::AskedAboutRivalInCheckpoint);
            return self.cx.send(self.cx.connected(), Message::Request(rivals));
        }
        self.cx.notice(format!("caught up to the checkpoint of {}, with {commits} commits", checkpoint.position()));
        self.cx.took(Branch::AdoptedCheckpoint);
        self.ordering.restore_state(&self.cx, &checkpoint.order);
        // A restart could not replay its way here. A frozen member's goes by the stored checkpoint instead.
        if !self.cx.is_frozen() {
            self.finality.checkpoints.raise_serve_from(self.ordering.dag().floor());
            self.take_snapshot();
        }
        self.finality.checkpoints.keep(&mut self.cx, certified);
        self.react_to_keys();
        self.sign_tip();
    }

    pub(super) fn endorse_offers(&mut self) {
        self.with_broadcast(Broadcast::endorse_offers);
        self.react_to_keys();
    }

    /// Output moves the floor, which can free parked vertices, which can bring more output.
    pub(super) fn order(&mut self) {
        while (self.ordering.is_stale() || self.broadcast.has_parked_to_retry()) && !self.cx.is_stopped() {
            self.with_broadcast(Broadcast::retry_parked);
            if !self.ordering.take_stale() {
                continue;
            }
            let may_order = self.may_order();
            while may_order
                && !self.cx.is_stopped()
                && let Some(round) = self.ordering.next_round(&self.cx)
            {
                self.store_round(round);
            }
            self.broadcast.follow_output(&self.ordering, self.keys.term());
        }
    }

    pub(super) fn may_order(&self) -> bool {
        !self.catch_up.is_fetching() && self.ordering.has_whole_log(self.cx.chain())
    }

    pub(super) fn store_round(&mut self, round: OrderedRound) {
        self.cx.growth().rounds += 1;
        if let Some(closing) = round.closing {
            self.era_end.close(&mut self.cx, closing);
        }
        if !round.commits.is_empty() {
            round.commits.into_iter().for_each(|commit| self.store_commit(commit, round.may_hold_envelope));
            // Every member signs the end of every round, so that their signatures meet.
            self.sign_tip();
        }
        if let Some(checkpoint) = round.checkpoint.filter(|_| !self.cx.is_frozen()) {
            self.finality.checkpoints.sign(&mut self.cx, checkpoint);
            self.react_to_keys();
        }
    }

    /// Stores a commit that the ledger has taken.
    fn store_commit(&mut self, commit: CommitRecord, may_hold_envelope: bool) {
        if may_hold_envelope {
            self.sealing.note_envelopes(&mut self.cx, commit.header.index);
        }
        self.submissions.settle(&commit.ids);
        self.cx.growth().transactions += commit.ids.len();
        self.cx.store(Record::Commit(Arc::new(commit)));
    }

    fn sign_tip(&mut self) {
        if let Some(signature) = self.tip_signature() {
            self.broadcast.hold_tip_signature(signature);
        }
    }

    /// The tip of a log that is being fetched is certified already, or in the middle of a round.
    pub(super) fn tip_signature(&mut self) -> Option<Message> {
        let is_frozen = self.cx.is_frozen() && !switched_off!(self.cx.switch(), NoCommitsWhenFrozen);
        if is_frozen || self.catch_up.is_fetching() {
            return None;
        }
        self.finality.certificates.sign(&mut self.cx, self.ordering.ledger())
    }
}

/// These act on the new state, and tell the driver of it.
impl Member {
    pub(super) fn poll_keys(&mut self) {
        let has_recovered = self.keys.recover_from_loss(&mut self.cx, &self.finality);
        let change = self.keys.advance_term(&mut self.cx, &self.ordering);
        for wish in change.wishes {
            self.send_status(self.cx.others(), wish);
        }
        if change.has_entered {
            self.proposer.on_term_entered(&self.cx, &mut self.submissions);
        }
        if has_recovered || change.has_entered {
            self.broadcast.reconsider_offers();
        }
        self.keys.poll_setup(&mut self.cx, &self.finality);
        self.react_to_keys();
    }

    pub(super) fn can_sign(&self) -> bool {
        self.keys.may_sign(&self.cx) && !self.catch_up.is_fetching()
    }

    pub(super) fn propose(&mut self) {
        // An offer that has been endorsed makes room for the next proposal.
        self.with_proposer(Proposer::poll_offer);
        // Transactions are streamed first, since a vertex takes only what has left.
        let can_sign = self.can_sign();
        let outlook = self.proposer.outlook(&self.cx, can_sign);
        self.submissions.prepare(&mut self.cx, &self.ordering, outlook, self.catch_up.is_fetching());
        if can_sign {
            self.with_proposer(Proposer::poll);
        }
        // Only what the vertex has left behind is a surplus.
        let late = self.broadcast.late_marks().late();
        self.submissions.relieve(&mut self.cx, &self.ordering, late, self.proposer.round_us());
    }

    pub(super) fn poll_era(&mut self) {
        eras::certify_start(&mut self.cx, self.ordering.ledger(), &mut self.finality);
        self.era_end.poll(&mut self.cx, self.ordering.ledger(), &self.finality);
    }

    /// Tells the driver how much of the log it may show, whenever that changes.
    pub(super) fn announce_log(&mut self) {
        let certified = self.finality.certified_commits();
        let opened = self.opened_commits();
        let proved = self.proved_commits();
        let counts = [self.ordering.ledger().tip().commits, certified, opened, proved];
        if self.announced.replace(counts) != Some(counts) {
            self.cx.act_once_stored(Action::Log { commits: opened, certified: certified.min(opened), proved });
            self.finality.certificates.collect(self.ordering.ledger());
        }
    }
}
