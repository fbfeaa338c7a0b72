//! The paper's pull recovery: asks peers for single vertices, by slot.
//!
//! A gap that is too deep to fill in this way is left to `sync.rs`. So each method that takes a wish for a slot returns
//! the peers that should be asked for a whole range.

use std::collections::{BTreeMap, BTreeSet};

use rorqual_types::{Committee, MemberId, MemberSet, Slot};

use super::slots::{DEEP_GAP_ROUNDS, Slots};
use crate::context::Context;
use crate::message::MAX_LIST;
use crate::{Branch, Message};

/// A request goes to another holder after this many Δ.
const RETRY_DELTAS: u64 = 2;
/// After this many attempts a slot is given up, until a have notice, a status or a parked vertex names it again.
const ATTEMPTS_PER_HOLDER: usize = 2;
/// This many slots can be wanted on one member's word. Beyond that, its word leads to a sync.
const QUOTA_SLOTS: usize = 512;

/// A parked vertex whose ancestor is missing.
#[derive(Clone, Copy)]
pub(super) struct Child {
    pub author: MemberId,
    /// The peer that sent it.
    pub from: MemberId,
    pub is_direct: bool,
}

struct Want {
    /// The member on whose word the slot was first wanted, and whose quota it takes.
    named_by: MemberId,
    /// The peers that are said to hold the vertex.
    holders: MemberSet,
    /// The holders that sent or wrote a descendant. If that is a correct member's, one of them will answer.
    witnesses: MemberSet,
    /// When the next request is due.
    due_us: u64,
    asked: MemberSet,
    /// The holders that are no witnesses take turns, and this one had the last.
    last_asked: Option<MemberId>,
    attempts: usize,
}

impl Want {
    /// Returns the peers to ask next, or none if the slot should be given up.
    fn choose(&mut self, committee: &Committee, connected: MemberSet, author: MemberId) -> MemberSet {
        let holders = self.holders & connected;
        let mut chosen = MemberSet::EMPTY;
        // One witness is asked at first. After that f+1 are, or faulty ones could waste a timeout each.
        for witness in ((self.witnesses & connected) - self.asked).iter() {
            let is_enough = committee.has_correct((self.asked & self.witnesses) | chosen);
            if chosen.is_empty() || (self.attempts > 0 && !is_enough) {
                chosen.insert(witness);
            }
        }
        if chosen.is_empty() && self.attempts < ATTEMPTS_PER_HOLDER * holders.len() {
            // The author goes last: if it were willing, the vertex would be here.
            self.last_asked = holders.next_after(self.last_asked.or(Some(author)));
            chosen = self.last_asked.into_iter().collect();
        }
        self.asked = self.asked | chosen;
        self.attempts += 1;
        chosen
    }
}

pub(super) struct Pulls {
    wanted: BTreeMap<Slot, Want>,
    /// Each wanted slot is here once, after the time of its next request.
    due: BTreeSet<(u64, Slot)>,
    /// How many slots are wanted on each member's word. It never exceeds the quota.
    named: Vec<usize>,
}

/// Returns how long to wait before a pull. The author's own copy or the shares usually come within Δ/2.
fn grace_us(cx: &Context) -> u64 {
    cx.delta_us() / 2 + cx.congestion_us()
}

impl Pulls {
    pub fn new(size: usize) -> Self {
        Self { wanted: BTreeMap::new(), due: BTreeSet::new(), named: vec![0; size] }
    }

    pub fn len(&self) -> usize {
        self.wanted.len()
    }

    /// Wants a vertex that a peer says it holds.
    #[must_use]
    pub fn pull(&mut self, cx: &mut Context, slots: Slots, slot: Slot, holder: MemberId) -> MemberSet {
        self.want(cx, slots, slot, holder, MemberSet::only(holder), grace_us(cx))
    }

    /// Wants a vertex that has votes. With `at_once`, f+1 of the voters are asked without a grace.
    #[must_use]
    pub fn pull_from_voters(
        &mut self,
        cx: &mut Context,
        slots: Slots,
        slot: Slot,
        voters: MemberSet,
        at_once: bool,
    ) -> MemberSet {
        let ahead = self.want(cx, slots, slot, slot.author, voters, grace_us(cx));
        if let Some(want) = self.wanted.get_mut(&slot) {
            want.witnesses = want.witnesses | voters.without(cx.me()).without(slot.author);
            if at_once && want.attempts == 0 {
                want.attempts = 1;
                self.reschedule(slot, cx.now_us());
            }
        }
        ahead
    }

    /// Wants a vertex that a parked one has an edge to. `holders` are the peers that have said that they hold it.
    #[must_use]
    pub fn pull_ancestor(
        &mut self,
        cx: &mut Context,
        slots: Slots,
        ancestor: Slot,
        holders: MemberSet,
        child: Child,
    ) -> MemberSet {
        // The ancestors of a pulled vertex have had their grace.
        let grace_us = if child.is_direct { grace_us(cx) } else { 0 };
        let witnesses = MemberSet::only(child.from).with(child.author);
        let mut ahead = self.want(cx, slots, ancestor, child.author, witnesses | holders, grace_us);
        if !child.is_direct && !slots.holds(ancestor) && ancestor.position.plus(DEEP_GAP_ROUNDS) < slots.front() {
            ahead.insert(child.from);
        }
        if let Some(want) = self.wanted.get_mut(&ancestor) {
            let new = witnesses.without(cx.me()).without(ancestor.author) - want.witnesses;
            let is_sooner = !want.asked.includes(new) && !cx.committee().has_correct(want.asked & want.witnesses);
            want.witnesses = want.witnesses | new;
            if is_sooner {
                let due_us = want.due_us.min(cx.now_us() + grace_us);
                self.reschedule(ancestor, due_us);
            }
        }
        ahead
    }

    fn want(
        &mut self,
        cx: &mut Context,
        slots: Slots,
        slot: Slot,
        named_by: MemberId,
        holders: MemberSet,
        grace_us: u64,
    ) -> MemberSet {
        let holders = holders.without(cx.me());
        if slot.position < slots.floor() || slots.holds(slot) || holders.is_empty() {
            return MemberSet::EMPTY;
        }
        let is_deep = slot.position.round > slots.dag().top_round(slot.position.term) + DEEP_GAP_ROUNDS;
        // This member's own later vertex is pulled in any case, since it shows a loss even without its history.
        if is_deep && slot.author != cx.me() {
            return holders;
        }
        if let Some(want) = self.wanted.get_mut(&slot) {
            want.holders = want.holders | holders;
        } else if self.named[named_by.index()] < QUOTA_SLOTS {
            let due_us = cx.now_us() + grace_us;
            let none = MemberSet::EMPTY;
            let want = Want { named_by, holders, witnesses: none, due_us, asked: none, last_asked: None, attempts: 0 };
            self.wanted.insert(slot, want);
            self.due.insert((due_us, slot));
            self.named[named_by.index()] += 1;
        } else {
            cx.took(Branch::PullQuotaReached);
            return holders;
        }
        if is_deep { holders } else { MemberSet::EMPTY }
    }

    fn reschedule(&mut self, slot: Slot, due_us: u64) {
        if let Some(want) = self.wanted.get_mut(&slot) {
            self.due.remove(&(std::mem::replace(&mut want.due_us, due_us), slot));
            self.due.insert((due_us, slot));
        }
    }

    pub fn forget(&mut self, slot: Slot) {
        if let Some(want) = self.wanted.remove(&slot) {
            self.due.remove(&(want.due_us, slot));
            self.named[want.named_by.index()] -= 1;
        }
    }

    /// Sends the requests that are due. A member that is catching up drops them, since it will skip those rounds.
    pub fn poll(&mut self, cx: &mut Context, slots: Slots, is_catching_up: bool) {
        debug_assert!(self.due.len() == self.wanted.len() && self.named.iter().sum::<usize>() == self.wanted.len());
        let mut requests: BTreeMap<MemberId, Vec<Slot>> = BTreeMap::new();
        while let Some(&(due_us, slot)) = self.due.first()
            && cx.is_due(due_us)
        {
            let is_wanted = slot.position >= slots.floor() && !slots.holds(slot) && !is_catching_up;
            let want = self.wanted.get_mut(&slot).filter(|_| is_wanted);
            let peers = want.map(|it| it.choose(cx.committee(), cx.connected(), slot.author)).unwrap_or_default();
            peers.iter().for_each(|peer| requests.entry(peer).or_default().push(slot));
            if peers.is_empty() {
                self.forget(slot);
            } else {
                self.reschedule(slot, cx.after_deltas(RETRY_DELTAS) + cx.congestion_us());
            }
        }
        for (peer, slots) in requests {
            slots.chunks(MAX_LIST).for_each(|slots| cx.reply(peer, Message::Request(slots.to_vec())));
        }
    }
}
