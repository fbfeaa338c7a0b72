//! Hands what this member's links cannot broadcast to peers with room. A byte costs n−1 uploads to broadcast, and one
//! to hand over. The promise stays here: what a peer does not get ordered in time is taken back.

use std::collections::VecDeque;

use rorqual_types::{MemberId, MemberSet};

use super::Member;
use crate::mempool::Load;
use crate::{Branch, Message};

/// A submission is handed over once it has waited this long, which a passing burst does not.
const FIRST_WAIT_US: u64 = 150_000;
/// For a while after a handover, a shorter wait is enough.
const USUAL_WAIT_US: u64 = 20_000;
const WHILE_US: u64 = 1_000_000;
/// A member says that it is full while its own clients' transactions or a peer's wait this long, and for as long
/// again. One peer's handovers do not make it full for the others.
const FULL_WAIT_US: u64 = 150_000;
/// The links are asked again after each such amount for each peer.
const HANDOVER_BYTES: usize = 8 << 10;
/// A peer has this many Δ to get a handover ordered. If it fails, it gets none for as long, doubled for each relapse.
const PATIENCE_DELTAS: u64 = 5;
const MAX_DOUBLINGS: u32 = 8;

#[derive(Clone, Copy, Default)]
struct Distrust {
    until_us: u64,
    length_us: u64,
}

pub(super) struct Surplus {
    /// The peers that have said that they are full.
    full: MemberSet,
    /// The peers that this member has told that it is full.
    told_full: MemberSet,
    /// By peer.
    full_until_us: Vec<u64>,
    /// Each with when to take it back, and who has it. Oldest first.
    handed: VecDeque<(u64, MemberId, Load)>,
    handed_until_us: u64,
    /// All that has been handed over.
    pub handed_bytes: u64,
    last_peer: Option<MemberId>,
    /// By peer.
    distrust: Vec<Distrust>,
}

impl Surplus {
    pub fn new(size: usize) -> Self {
        Self {
            full: MemberSet::EMPTY,
            told_full: MemberSet::EMPTY,
            full_until_us: vec![0; size],
            handed: VecDeque::new(),
            handed_until_us: 0,
            handed_bytes: 0,
            last_peer: None,
            distrust: vec![Distrust::default(); size],
        }
    }

    pub fn on_full(&mut self, peer: MemberId, is_full: bool) {
        self.full = if is_full { self.full.with(peer) } else { self.full.without(peer) };
    }

    fn distrust(&mut self, peer: MemberId, now_us: u64, least_us: u64) {
        let distrust = &mut self.distrust[peer.index()];
        if now_us >= distrust.until_us {
            let is_relapse = now_us < distrust.until_us + (least_us << MAX_DOUBLINGS);
            let doubled_us = if is_relapse { 2 * distrust.length_us } else { 0 };
            let length_us = doubled_us.clamp(least_us, least_us << MAX_DOUBLINGS);
            *distrust = Distrust { until_us: now_us + length_us, length_us };
        }
    }
}

impl Member {
    pub(super) fn poll_surplus(&mut self) {
        self.take_back_surplus();
        if self.is_held_by_links() && self.mempool.queued_bytes() > 0 {
            self.hand_over_surplus();
            self.wake_at(self.now.monotonic_us + USUAL_WAIT_US / 2);
        }
        self.say_whether_full();
    }

    fn take_back_surplus(&mut self) {
        let mut overdue = Vec::new();
        while let Some((due_us, peer, load)) = self.surplus.handed.pop_front() {
            if self.mempool.is_settled(&load) {
                continue;
            }
            if !self.is_due(due_us) {
                self.surplus.handed.push_front((due_us, peer, load));
                break;
            }
            self.surplus.distrust(peer, self.now.monotonic_us, PATIENCE_DELTAS * self.config.delta_us());
            overdue.push(load);
        }
        if !overdue.is_empty() {
            self.step.took(Branch::TookBackSurplus);
            overdue.into_iter().rev().for_each(|load| self.mempool.give_back(load));
            self.wake_at(self.now.monotonic_us);
        }
    }

    fn hand_over_surplus(&mut self) {
        let now_us = self.now.monotonic_us;
        let wait_us = if now_us < self.surplus.handed_until_us { USUAL_WAIT_US } else { FIRST_WAIT_US };
        let willing = (self.outflow.free & self.orderer.rule().members()) - self.surplus.full - self.lateness.late;
        let mut takers = willing.filter(|peer| now_us >= self.surplus.distrust[peer.index()].until_us);
        // With one peer, to hand a byte over costs as much as to broadcast it.
        while self.connected.len() > 1
            && let Some(peer) = takers.next_after(self.surplus.last_peer)
            && let Some(before_us) = now_us.checked_sub(wait_us)
            && let load = self.mempool.take_surplus(before_us, HANDOVER_BYTES)
            && !load.is_empty()
        {
            takers.remove(peer);
            self.step.took(Branch::HandedOverSurplus);
            self.step.reply(peer, Message::Handover(load.payload()));
            self.surplus.last_peer = Some(peer);
            self.surplus.handed_until_us = now_us + WHILE_US;
            self.surplus.handed_bytes += load.byte_len() as u64;
            let due_us = self.after_deltas(PATIENCE_DELTAS);
            self.wake_at(due_us);
            self.surplus.handed.push_back((due_us, peer, load));
        }
    }

    fn say_whether_full(&mut self) {
        let now_us = self.now.monotonic_us;
        let (is_own_slow, slow_handers) = self.mempool.waiting_since(now_us.saturating_sub(FULL_WAIT_US));
        let full_for = if is_own_slow || self.admission.is_limiting() { self.config.others() } else { slow_handers };
        full_for.iter().for_each(|peer| self.surplus.full_until_us[peer.index()] = now_us + FULL_WAIT_US);
        let before = self.surplus.told_full;
        let after = (before | full_for).filter(|peer| !self.is_due(self.surplus.full_until_us[peer.index()]));
        self.surplus.told_full = after;
        self.repeat_whether_full((before - after) | (after - before));
    }

    pub(super) fn repeat_whether_full(&mut self, to: MemberSet) {
        self.step.send(to & self.surplus.told_full, Message::Full(true));
        self.step.send(to - self.surplus.told_full, Message::Full(false));
    }
}
