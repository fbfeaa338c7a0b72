//! Signing checkpoints, and discarding vertices below certified ones.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use rorqual_types::commit::Certificate;
use rorqual_types::crypto::Signature;
use rorqual_types::{Digest, MemberId, MemberSet, Position};

use super::Member;
use crate::record::Fact;
use crate::{CertifiedCheckpoint, Checkpoint, CheckpointId, Message};

/// Uncertified checkpoints that are kept, and signatures from each member.
const MAX_OPEN: usize = 4;
/// Vertices below a certified checkpoint's floor are still served for a while, so that a short absence needs no
/// checkpoint. That ends after this many Δ, or this many more checkpoints.
const SERVED_DELTAS: u64 = 25;
const SERVED_CHECKPOINTS: usize = 16;

pub(super) struct Checkpoints {
    pub certified: Option<Arc<CertifiedCheckpoint>>,
    /// This member's own, oldest first.
    open: VecDeque<(CheckpointId, Checkpoint)>,
    signatures: Vec<BTreeMap<Position, (Digest, Signature)>>,
    /// Each with the time from which nothing below it is served.
    floors: VecDeque<(u64, Position)>,
    /// Nothing below this is kept, and a request for it gets the certified checkpoint.
    pub serve_from: Position,
    /// Peers that have had it since the last heartbeat.
    pub offered: MemberSet,
}

impl Checkpoints {
    pub fn new(size: usize) -> Self {
        let (open, floors, serve_from, offered) = Default::default();
        Self { certified: None, open, signatures: vec![BTreeMap::new(); size], floors, serve_from, offered }
    }

    pub fn certified_position(&self) -> Position {
        self.certified.as_ref().map_or_else(Position::default, |certified| certified.checkpoint.position())
    }
}

impl Member {
    pub(super) fn sign_checkpoint(&mut self) {
        let order = self.orderer.state(&self.dag);
        let checkpoint = Checkpoint { order, tip: self.ledger.tip(), window_commit: self.ledger.window_commit() };
        if self.checkpoints.open.len() == MAX_OPEN {
            self.checkpoints.open.pop_front();
        }
        self.checkpoints.open.push_back((checkpoint.id(), checkpoint));
        self.repeat_checkpoint_signature(self.config.others());
    }

    pub(super) fn repeat_checkpoint_signature(&mut self, to: MemberSet) {
        if let Some(&(id, _)) = self.checkpoints.open.back()
            && id.position > self.checkpoints.certified_position()
        {
            let signature = self.config.sign(&id);
            self.step.send_once_stored(to, Message::CheckpointSignature(id, signature));
            self.on_checkpoint_signature(self.config.me, id, signature);
        }
    }

    pub(super) fn on_checkpoint_signature(&mut self, from: MemberId, id: CheckpointId, signature: Signature) {
        let own = &mut self.checkpoints.signatures[from.index()];
        own.insert(id.position, (id.digest, signature));
        if own.len() > MAX_OPEN {
            own.pop_first();
        }

        let Some(nth) = self.checkpoints.open.iter().position(|(open, _)| *open == id) else { return };
        let signed = self.config.committee().members().filter_map(|member| {
            let (digest, signature) = self.checkpoints.signatures[member.index()].get(&id.position)?;
            (*digest == id.digest).then_some((member, *signature))
        });
        let signatures: Vec<_> = signed.collect();
        if !self.config.committee().is_quorum(signatures.iter().map(|(member, _)| *member).collect()) {
            return;
        }
        self.checkpoints.open.drain(..nth);
        if let Some((_, checkpoint)) = self.checkpoints.open.pop_front() {
            let certificate = Certificate { statement: id, signatures };
            self.keep_checkpoint(Arc::new(CertifiedCheckpoint { checkpoint, certificate }));
        }
    }

    /// For a checkpoint that this member's output has reached.
    pub(super) fn keep_checkpoint(&mut self, certified: Arc<CertifiedCheckpoint>) {
        if certified.checkpoint.position() <= self.checkpoints.certified_position() {
            return;
        }
        let now_us = self.now.monotonic_us;
        let until_us = self.after_deltas(SERVED_DELTAS);
        let checkpoints = &mut self.checkpoints;
        checkpoints.floors.push_back((until_us, certified.checkpoint.order.progress.floor));
        while let is_full = checkpoints.floors.len() > SERVED_CHECKPOINTS
            && let Some((_, floor)) = checkpoints.floors.pop_front_if(|(until_us, _)| is_full || *until_us <= now_us)
        {
            checkpoints.serve_from = checkpoints.serve_from.max(floor);
            self.setup.certificates.retain(|(term, _), _| *term >= floor.term);
        }
        checkpoints.certified = Some(Arc::clone(&certified));
        self.remember(Fact::Checkpoint(certified));
    }

    pub(super) fn offer_checkpoint(&mut self, peer: MemberId) {
        if let Some(certified) = &self.checkpoints.certified
            && self.checkpoints.offered.insert(peer)
        {
            self.step.send_once_stored(MemberSet::only(peer), Message::Checkpoint(Arc::clone(certified)));
        }
    }
}
