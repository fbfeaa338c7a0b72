//! Hands what this member's links cannot broadcast to peers with room. A byte costs n−1 uploads to broadcast, and one
//! to hand over. The promise stays here: what a peer does not get ordered in time is taken back.

use std::collections::VecDeque;

use rorqual_types::{MemberId, MemberSet};

use super::mempool::{Load, Mempool};
use crate::context::Context;
use crate::{Branch, Message};

/// A submission is handed over once it has waited this long, which a passing burst does not.
const FIRST_WAIT_US: u64 = 150_000;
/// Within [`SHORT_WAITS_FOR_US`] of a handover, this shorter wait is enough.
const SHORT_WAIT_US: u64 = 20_000;
const SHORT_WAITS_FOR_US: u64 = 1_000_000;
/// A member says that it is full while its own clients' transactions or a peer's wait this long, and for as long
/// again. One peer's handovers do not make it full for the others.
const FULL_WAIT_US: u64 = 150_000;
/// Each peer is handed about this much in one poll, and then the links are asked again.
const HANDOVER_BYTES: usize = 8 << 10;
/// A peer has this many Δ to get a handover ordered. If it fails, it gets none for as long, doubled for each relapse.
const PATIENCE_DELTAS: u64 = 5;
const MAX_DOUBLINGS: u32 = 8;

/// The latest time for which a peer got no handovers, because it had failed with one.
#[derive(Clone, Copy, Default)]
struct Backoff {
    until_us: u64,
    length_us: u64,
}

impl Backoff {
    fn extend(&mut self, now_us: u64, least_us: u64) {
        if now_us >= self.until_us {
            let is_relapse = now_us < self.until_us + (least_us << MAX_DOUBLINGS);
            let doubled_us = if is_relapse { 2 * self.length_us } else { 0 };
            self.length_us = doubled_us.clamp(least_us, least_us << MAX_DOUBLINGS);
            self.until_us = now_us + self.length_us;
        }
    }
}

struct Handed {
    /// When the load is taken back if it is not ordered.
    due_us: u64,
    peer: MemberId,
    load: Load,
}

pub(super) struct Surplus {
    /// The peers that have said that they are full.
    full: MemberSet,
    /// The peers that this member has told that it is full.
    told_full: MemberSet,
    /// Until when this member counts as full for each peer.
    full_until_us: Vec<u64>,
    /// The oldest is first, so they fall due in order.
    handed: VecDeque<Handed>,
    short_waits_until_us: u64,
    /// How many bytes have been handed over in all.
    handed_bytes: u64,
    /// The peers take turns, and this one had the last.
    last_peer: Option<MemberId>,
    backoffs: Vec<Backoff>,
}

impl Surplus {
    pub fn new(size: usize) -> Self {
        Self {
            full: MemberSet::EMPTY,
            told_full: MemberSet::EMPTY,
            full_until_us: vec![0; size],
            handed: VecDeque::new(),
            short_waits_until_us: 0,
            handed_bytes: 0,
            last_peer: None,
            backoffs: vec![Backoff::default(); size],
        }
    }

    pub fn handed_bytes(&self) -> u64 {
        self.handed_bytes
    }

    pub fn on_full(&mut self, peer: MemberId, is_full: bool) {
        self.full = if is_full { self.full.with(peer) } else { self.full.without(peer) };
    }

    pub fn take_back_overdue(&mut self, cx: &mut Context, mempool: &mut Mempool) {
        let mut overdue = Vec::new();
        while let Some(handed) = self.handed.pop_front() {
            if mempool.is_settled(&handed.load) {
                continue;
            }
            if !cx.is_due(handed.due_us) {
                self.handed.push_front(handed);
                break;
            }
            self.backoffs[handed.peer.index()].extend(cx.now_us(), PATIENCE_DELTAS * cx.delta_us());
            overdue.push(handed.load);
        }
        if !overdue.is_empty() {
            cx.took(Branch::TookBackSurplus);
            overdue.into_iter().rev().for_each(|load| mempool.give_back(load));
            cx.poll_again();
        }
    }

    /// Hands submissions that have waited to those among the `timely` members that have room.
    pub fn hand_over(&mut self, cx: &mut Context, mempool: &mut Mempool, timely: MemberSet) {
        let now_us = cx.now_us();
        let wait_us = if now_us < self.short_waits_until_us { SHORT_WAIT_US } else { FIRST_WAIT_US };
        let willing = (cx.outflow().free & timely) - self.full;
        let mut takers = willing.filter(|peer| now_us >= self.backoffs[peer.index()].until_us);
        // With one peer, to hand a byte over costs as much as to broadcast it.
        while cx.connected().len() > 1
            && let Some(peer) = takers.next_after(self.last_peer)
            && let Some(before_us) = now_us.checked_sub(wait_us)
            && let load = mempool.take_surplus(before_us, HANDOVER_BYTES)
            && !load.is_empty()
        {
            takers.remove(peer);
            cx.took(Branch::HandedOverSurplus);
            cx.reply(peer, Message::Handover(load.payload()));
            self.last_peer = Some(peer);
            self.short_waits_until_us = now_us + SHORT_WAITS_FOR_US;
            self.handed_bytes += load.byte_len() as u64;
            let due_us = cx.after_deltas(PATIENCE_DELTAS);
            cx.wake_at(due_us);
            self.handed.push_back(Handed { due_us, peer, load });
        }
        cx.wake_at(now_us + SHORT_WAIT_US / 2);
    }

    /// Tells each peer when this member becomes full for it, and when that ends.
    pub fn say_whether_full(&mut self, cx: &mut Context, mempool: &Mempool, is_overloaded: bool) {
        let (is_own_slow, slow_senders) = mempool.waiting_since(cx.now_us().saturating_sub(FULL_WAIT_US));
        let full_for = if is_own_slow || is_overloaded { cx.others() } else { slow_senders };
        full_for.iter().for_each(|peer| self.full_until_us[peer.index()] = cx.now_us() + FULL_WAIT_US);
        let before = self.told_full;
        let after = (before | full_for).filter(|peer| !cx.is_due(self.full_until_us[peer.index()]));
        self.told_full = after;
        self.send_whether_full(cx, (before - after) | (after - before));
    }

    pub fn send_whether_full(&self, cx: &mut Context, to: MemberSet) {
        cx.send(to & self.told_full, Message::Full(true));
        cx.send(to - self.told_full, Message::Full(false));
    }
}
