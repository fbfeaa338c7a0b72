//! Gathers n−f signatures on checkpoints, and says which vertices may be discarded below the certified ones.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use rorqual_types::commit::Certificate;
use rorqual_types::crypto::Signature;
use rorqual_types::{Digest, MemberId, MemberSet, Position};

use crate::context::Context;
use crate::record::Fact;
use crate::{CertifiedCheckpoint, Checkpoint, CheckpointId, Message};

/// This many uncertified checkpoints are kept, and as many signatures from each member.
const MAX_UNCERTIFIED: usize = 4;
/// Vertices below a certified checkpoint's floor are still served for a while, so that a short absence needs no
/// checkpoint. That ends after this many Δ, or this many more checkpoints.
const SERVED_DELTAS: u64 = 25;
const SERVED_CHECKPOINTS: usize = 16;

pub(crate) struct Checkpoints {
    /// The highest certified checkpoint that this member's output has reached.
    certified: Option<Arc<CertifiedCheckpoint>>,
    /// The checkpoints that this member has signed and that have no certificate yet, oldest first.
    uncertified: VecDeque<(CheckpointId, Checkpoint)>,
    /// Each member's signatures on the highest checkpoints that it has signed.
    signatures: Vec<BTreeMap<Position, (Digest, Signature)>>,
    /// The floors of the latest certified checkpoints, each after the time until which lower vertices are served.
    floors: VecDeque<(u64, Position)>,
    /// The highest floor whose time has run out since this member started. It is never above `serve_from`.
    expired_floor: Position,
    /// No vertex below this is kept, and a request for one gets the certified checkpoint.
    serve_from: Position,
    /// The peers that have been sent the certified checkpoint since the last heartbeat.
    offered: MemberSet,
}

impl Checkpoints {
    pub(super) fn new(size: usize) -> Self {
        Self {
            certified: None,
            uncertified: VecDeque::new(),
            signatures: vec![BTreeMap::new(); size],
            floors: VecDeque::new(),
            expired_floor: Position::default(),
            serve_from: Position::default(),
            offered: MemberSet::EMPTY,
        }
    }

    pub fn certified(&self) -> Option<&Arc<CertifiedCheckpoint>> {
        self.certified.as_ref()
    }

    pub fn certified_position(&self) -> Position {
        self.certified.as_ref().map_or_else(Position::default, |certified| certified.checkpoint.position())
    }

    pub fn expired_floor(&self) -> Position {
        self.expired_floor
    }

    pub fn serve_from(&self) -> Position {
        self.serve_from
    }

    /// Notes that the store has no vertices below this position.
    pub fn raise_serve_from(&mut self, position: Position) {
        self.serve_from = self.serve_from.max(position);
    }

    pub fn restore(&mut self, certified: Arc<CertifiedCheckpoint>) {
        self.certified = Some(certified);
    }

    /// Signs a checkpoint that this member's own output has made.
    pub fn sign(&mut self, cx: &mut Context, checkpoint: Checkpoint) {
        if self.uncertified.len() == MAX_UNCERTIFIED {
            self.uncertified.pop_front();
        }
        self.uncertified.push_back((checkpoint.id(), checkpoint));
        self.send_signature(cx, cx.others());
    }

    /// Sends this member's signature on its latest checkpoint, unless that is certified.
    pub fn send_signature(&mut self, cx: &mut Context, to: MemberSet) {
        if let Some(&(id, _)) = self.uncertified.back()
            && id.position > self.certified_position()
        {
            let signature = cx.config().sign(&id);
            cx.send_once_stored(to, Message::CheckpointSignature(id, signature));
            self.on_signature(cx, cx.me(), id, signature);
        }
    }

    pub fn on_signature(&mut self, cx: &mut Context, from: MemberId, id: CheckpointId, signature: Signature) {
        let of_sender = &mut self.signatures[from.index()];
        of_sender.insert(id.position, (id.digest, signature));
        if of_sender.len() > MAX_UNCERTIFIED {
            of_sender.pop_first();
        }

        let Some(nth) = self.uncertified.iter().position(|(own, _)| *own == id) else { return };
        let signed = cx.committee().members().filter_map(|member| {
            let (digest, signature) = self.signatures[member.index()].get(&id.position)?;
            (*digest == id.digest).then_some((member, *signature))
        });
        let signatures: Vec<_> = signed.collect();
        if !cx.committee().is_quorum(signatures.iter().map(|(member, _)| *member).collect()) {
            return;
        }
        self.uncertified.drain(..nth);
        if let Some((_, checkpoint)) = self.uncertified.pop_front() {
            let certificate = Certificate { statement: id, signatures };
            self.keep(cx, Arc::new(CertifiedCheckpoint { checkpoint, certificate }));
        }
    }

    /// Stores a certified checkpoint if it is the highest so far. This member's output must have reached it.
    pub fn keep(&mut self, cx: &mut Context, certified: Arc<CertifiedCheckpoint>) {
        if certified.checkpoint.position() <= self.certified_position() {
            return;
        }
        self.floors.push_back((cx.after_deltas(SERVED_DELTAS), certified.checkpoint.order.progress.floor));
        while let is_full = self.floors.len() > SERVED_CHECKPOINTS
            && let Some((_, floor)) = self.floors.pop_front_if(|(until_us, _)| is_full || *until_us <= cx.now_us())
        {
            self.expired_floor = self.expired_floor.max(floor);
            self.raise_serve_from(floor);
        }
        self.certified = Some(Arc::clone(&certified));
        cx.remember(Fact::Checkpoint(certified));
    }

    /// Sends a peer the certified checkpoint. It is large, so each peer gets it once a heartbeat at most.
    pub fn offer(&mut self, cx: &mut Context, peer: MemberId) {
        if let Some(certified) = &self.certified
            && self.offered.insert(peer)
        {
            cx.reply_once_stored(peer, Message::Checkpoint(Arc::clone(certified)));
        }
    }

    pub fn on_heartbeat(&mut self) {
        self.offered = MemberSet::EMPTY;
    }
}
