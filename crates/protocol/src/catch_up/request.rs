//! One request of a catch-up, for headers or for a range of commits, and the peers that it has gone to.

use std::collections::BTreeMap;

use rorqual_types::MemberId;

use crate::context::Context;

#[derive(Default)]
pub(super) struct Request {
    /// The peer whose answer is awaited, and until when.
    awaited: Option<(MemberId, u64)>,
    /// When each peer was last asked. An answer from any other is not taken, since it could be short on purpose.
    asked_us: BTreeMap<MemberId, u64>,
}

impl Request {
    pub fn awaited_peer(&self) -> Option<MemberId> {
        self.awaited.map(|(peer, _)| peer)
    }

    pub fn asked_us(&self, peer: MemberId) -> Option<u64> {
        self.asked_us.get(&peer).copied()
    }

    pub fn note_asked(&mut self, cx: &mut Context, peer: MemberId, due_us: u64) {
        self.awaited = Some((peer, due_us));
        self.asked_us.insert(peer, cx.now_us());
        cx.wake_at(due_us);
    }

    /// Stops waiting for a peer that has lost its link or run out of time, and returns that peer.
    pub fn take_overdue(&mut self, cx: &mut Context) -> Option<MemberId> {
        let overdue = self.awaited.take_if(|(peer, due_us)| !cx.connected().contains(*peer) || cx.is_due(*due_us));
        overdue.map(|(peer, _)| peer)
    }

    /// Stops waiting for this peer. Returns whether it was awaited.
    pub fn give_up_on(&mut self, peer: MemberId) -> bool {
        self.awaited.take_if(|(awaited, _)| *awaited == peer).is_some()
    }
}
