//! Sends transactions ahead of the vertex that will carry them, so that they travel while the round is waited for.
//! A vertex then takes only what has left, and a full link stretches no round.

use std::collections::VecDeque;

use rorqual_types::Broadcast;
use rorqual_types::limits::{MAX_PAYLOAD_BYTES, MAX_PAYLOAD_TRANSACTIONS};

use super::Member;
use crate::mempool::Load;
use crate::{Action, AwaitedOutflow};

/// A transaction cannot be cut, so a large one holds up all behind it. After a peer's that takes longer than this to
/// leave, handovers pause for so many times as long.
const LONG_US: u64 = 20_000;
const PAUSE_FACTOR: u64 = 15;

#[derive(Default)]
pub(super) struct Stream {
    /// What has been given to the links and is in no vertex yet, each after the offset at which it ends.
    ahead: VecDeque<(u64, Load)>,
    ahead_bytes: usize,
    /// All that has been given to the links.
    end: u64,
    handovers_paused_until_us: u64,
}

impl Stream {
    fn push(&mut self, load: Load) {
        self.ahead_bytes += load.byte_len();
        self.end += load.byte_len() as u64;
        self.ahead.push_back((self.end, load));
    }

    /// As much as one vertex can carry of what lies before an offset.
    fn take(&mut self, until: u64) -> Load {
        let mut taken = Load::default();
        let mut bytes = 0;
        let mut count = 0;
        while let Some((_, load)) = self.ahead.pop_front_if(|(end, load)| {
            *end <= until
                && bytes + load.byte_len() <= MAX_PAYLOAD_BYTES
                && count + load.count() <= MAX_PAYLOAD_TRANSACTIONS
        }) {
            bytes += load.byte_len();
            count += load.count();
            taken.append(load);
        }
        self.ahead_bytes -= bytes;
        taken
    }

    /// How many bytes have left in all, if the links have come as far as `left_until`.
    pub fn left_bytes(&self, left_until: u64) -> u64 {
        self.end.min(left_until)
    }
}

impl Member {
    /// Under Semi-AVID-PR each peer gets a chunk of its own, which exists only once the vertex does.
    fn streams(&self) -> bool {
        !self.outflow.is_unlimited() && self.config.chain.genesis().broadcast() != Broadcast::Avid
    }

    pub(super) fn left_until(&self) -> u64 {
        if self.streams() { self.outflow.left_until } else { u64::MAX }
    }

    /// Whether the links, and not the size of a vertex, keep transactions waiting.
    pub(super) fn is_held_by_links(&self) -> bool {
        self.streams() && self.stream.end >= self.outflow.wanted_until
    }

    pub(super) fn poll_stream(&mut self) {
        if !self.can_propose() {
            return self.recall_stream();
        }
        let is_paused = !self.is_due(self.stream.handovers_paused_until_us);
        self.mempool.pause_handovers(is_paused);
        while self.streams()
            && let wanted_bytes @ 1.. = self.outflow.wanted_until.saturating_sub(self.stream.end) as usize
            && let room_bytes @ 1.. = self.pace.vertex_bytes().saturating_sub(self.stream.ahead_bytes)
            && let load = self.mempool.take(&self.ledger, wanted_bytes.min(room_bytes))
            && !load.is_empty()
        {
            for piece in load.into_pieces() {
                let takes_us = piece.byte_len() as u64 * 1_000_000 / self.outflow.stream_bytes_per_s.max(1);
                if piece.is_handed() && piece.count() == 1 && takes_us > LONG_US {
                    self.stream.handovers_paused_until_us = self.now.monotonic_us + PAUSE_FACTOR * takes_us;
                    self.mempool.pause_handovers(true);
                    self.wake_at(self.stream.handovers_paused_until_us);
                }
                self.step.actions.push(Action::Stream(piece.payload()));
                self.stream.push(piece);
            }
        }
    }

    /// Puts what has been sent ahead back in the mempool. The peers forget it when a later range is named.
    pub(super) fn recall_stream(&mut self) {
        self.stream.ahead_bytes = 0;
        while let Some((_, load)) = self.stream.ahead.pop_back() {
            self.mempool.give_back(load);
        }
    }

    /// Whether the next vertex would carry transactions.
    pub(super) fn has_load(&self) -> bool {
        let has_left = self.stream.ahead.front().is_some_and(|(end, _)| *end <= self.left_until());
        has_left || (!self.streams() && self.mempool.has_queued())
    }

    /// As of the last poll.
    pub fn awaited_outflow(&self) -> AwaitedOutflow {
        let is_held = self.is_held_by_links() && self.mempool.has_queued();
        AwaitedOutflow {
            left_until: self.stream.ahead.front().map(|(end, _)| *end).filter(|end| *end > self.left_until()),
            wanted_until: is_held.then_some(self.stream.end + 1),
        }
    }

    pub(super) fn take_load(&mut self) -> Load {
        if !self.streams() {
            let load = self.mempool.take(&self.ledger, self.pace.vertex_bytes());
            self.stream.push(load);
        }
        self.stream.take(self.left_until())
    }
}
