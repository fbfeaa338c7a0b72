//! Sends transactions ahead of the vertex that will carry them, so that they travel while the round is waited for.
//! A vertex then takes only what has left, and a full link stretches no round.

use std::collections::VecDeque;

use rorqual_types::limits::{MAX_PAYLOAD_BYTES, MAX_PAYLOAD_TRANSACTIONS};

use super::mempool::{Load, Mempool};
use crate::context::Context;
use crate::{Action, AwaitedOutflow, Ledger, host_broadcast};

/// A transaction cannot be cut, so a large one holds up all behind it. After a peer's that takes longer than this to
/// leave, handovers pause for so many times as long.
const LONG_US: u64 = 20_000;
const PAUSE_FACTOR: u64 = 15;

#[derive(Default)]
pub(super) struct Stream {
    /// What has been given to the links and is in no vertex yet. Each load follows the offset at which it ends.
    ahead: VecDeque<(u64, Load)>,
    /// The sum of the sizes in `ahead`.
    ahead_bytes: usize,
    /// How many bytes have been given to the links in all.
    end: u64,
    /// Until then, only this member's own clients' transactions are streamed.
    handovers_paused_until_us: u64,
}

fn is_streaming(cx: &Context) -> bool {
    !cx.outflow().is_unlimited() && host_broadcast::of(cx.chain()).sends_whole_vertex()
}

/// Returns the offset up to which a vertex may take from the stream.
fn left_until(cx: &Context) -> u64 {
    if is_streaming(cx) { cx.outflow().left_until } else { u64::MAX }
}

impl Stream {
    /// Returns how many bytes have left in all.
    pub fn left_bytes(&self, cx: &Context) -> u64 {
        self.end.min(left_until(cx))
    }

    /// Tells whether the links, and not the size of a vertex, keep transactions waiting.
    pub fn is_held_by_links(&self, cx: &Context) -> bool {
        is_streaming(cx) && self.end >= cx.outflow().wanted_until
    }

    pub fn has_load(&self, cx: &Context, mempool: &Mempool) -> bool {
        let has_left = self.ahead.front().is_some_and(|(end, _)| *end <= left_until(cx));
        has_left || (!is_streaming(cx) && mempool.has_queued())
    }

    pub fn awaited_outflow(&self, cx: &Context, mempool: &Mempool) -> AwaitedOutflow {
        AwaitedOutflow {
            left_until: self.ahead.front().map(|(end, _)| *end).filter(|end| *end > left_until(cx)),
            wanted_until: (self.is_held_by_links(cx) && mempool.has_queued()).then_some(self.end + 1),
        }
    }

    /// Gives the links as much as they want, up to the size of one vertex.
    pub fn poll(&mut self, cx: &mut Context, ledger: &Ledger, mempool: &mut Mempool, vertex_bytes: usize) {
        mempool.pause_handovers(!cx.is_due(self.handovers_paused_until_us));
        while is_streaming(cx)
            && let wanted_bytes @ 1.. = cx.outflow().wanted_until.saturating_sub(self.end) as usize
            && let room_bytes @ 1.. = vertex_bytes.saturating_sub(self.ahead_bytes)
            && let load = mempool.take(ledger, wanted_bytes.min(room_bytes))
            && !load.is_empty()
        {
            for piece in load.into_pieces() {
                let takes_us = piece.byte_len() as u64 * 1_000_000 / cx.outflow().stream_bytes_per_s.max(1);
                if piece.is_handed() && piece.count() == 1 && takes_us > LONG_US {
                    self.handovers_paused_until_us = cx.now_us() + PAUSE_FACTOR * takes_us;
                    mempool.pause_handovers(true);
                    cx.wake_at(self.handovers_paused_until_us);
                }
                cx.act(Action::Stream(piece.payload()));
                self.push(piece);
            }
        }
    }

    fn push(&mut self, load: Load) {
        self.ahead_bytes += load.byte_len();
        self.end += load.byte_len() as u64;
        self.ahead.push_back((self.end, load));
    }

    /// Returns as much of what has left as one vertex can carry. Without streaming, that comes from the mempool.
    pub fn take_load(&mut self, cx: &Context, ledger: &Ledger, mempool: &mut Mempool, vertex_bytes: usize) -> Load {
        if !is_streaming(cx) {
            self.push(mempool.take(ledger, vertex_bytes));
        }
        let until = left_until(cx);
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
        debug_assert!(!self.ahead.is_empty() || self.ahead_bytes == 0);
        taken
    }

    /// Puts what has been sent ahead back in the mempool. The peers forget it when a later range is named.
    pub fn recall(&mut self, mempool: &mut Mempool) {
        self.ahead_bytes = 0;
        while let Some((_, load)) = self.ahead.pop_back() {
            mempool.give_back(load);
        }
    }
}
