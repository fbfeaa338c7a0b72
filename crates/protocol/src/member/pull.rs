//! Pull recovery of single vertices, by slot. `sync.rs` fetches a range of rounds when the gap is deep.

use std::collections::{BTreeMap, BTreeSet};

use rorqual_types::{Committee, MemberId, MemberSet, Position, Slot};

use super::Member;
use crate::message::MAX_LIST;
use crate::task::{Task, Work};
use crate::{Action, Branch, Message, Rule};

/// A request goes to another holder after this many Δ.
const RETRY_DELTAS: u64 = 2;
/// A slot is then given up, until a receipt, a status or a parked vertex names it again.
const ATTEMPTS_PER_HOLDER: usize = 2;
/// A vertex further than this above the DAG is fetched with its whole range.
pub(super) const DEEP_GAP_ROUNDS: u64 = 3;
/// Of the slots that are wanted on one member's word. Beyond it, its word leads to a sync.
const QUOTA_SLOTS: usize = 512;

struct Want {
    /// The member on whose word it was first wanted.
    named_by: MemberId,
    holders: MemberSet,
    /// Holders that sent or wrote a descendant. If that is a correct member's, one of them will answer.
    witnesses: MemberSet,
    due_us: u64,
    asked: MemberSet,
    last_asked: Option<MemberId>,
    attempts: usize,
}

impl Want {
    fn choose(&mut self, committee: &Committee, connected: MemberSet, author: MemberId) -> MemberSet {
        let holders = self.holders & connected;
        let mut chosen = MemberSet::EMPTY;
        // One at first. After that f+1 at once, or faulty holders could waste a timeout each.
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
        self.attempts = self.attempts + 1;
        chosen
    }
}

pub(super) struct Pulls {
    wanted: BTreeMap<Slot, Want>,
    /// Each wanted slot, after the time of its next request.
    due: BTreeSet<(u64, Slot)>,
    /// By member: how many are wanted on its word.
    named: Vec<usize>,
}

impl Pulls {
    pub fn new(size: usize) -> Self {
        Self { wanted: BTreeMap::new(), due: BTreeSet::new(), named: vec![0; size] }
    }

    pub fn len(&self) -> usize {
        self.wanted.len()
    }

    /// Returns false if that member's quota is used up.
    fn want(&mut self, slot: Slot, named_by: MemberId, holders: MemberSet, due_us: u64) -> bool {
        if let Some(want) = self.wanted.get_mut(&slot) {
            want.holders = want.holders | holders;
        } else if self.named[named_by.index()] < QUOTA_SLOTS {
            let (witnesses, asked) = Default::default();
            self.wanted
                .insert(slot, Want { named_by, holders, witnesses, due_us, asked, last_asked: None, attempts: 0 });
            self.due.insert((due_us, slot));
            self.named[named_by.index()] += 1;
        } else {
            return false;
        }
        true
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
}

impl Member {
    /// For a slot that a peer says it holds. It asks after a grace of Δ/2, in which the author's own copy or the
    /// shares usually come.
    pub(super) fn pull(&mut self, slot: Slot, holder: MemberId) {
        self.pull_after(slot, holder, MemberSet::only(holder), self.pull_grace_us());
    }

    fn pull_grace_us(&self) -> u64 {
        self.config.delta_us() / 2 + self.congestion_us()
    }

    /// `at_once` asks f+1 of them without a grace.
    pub(super) fn pull_from_voters(&mut self, slot: Slot, voters: MemberSet, at_once: bool) {
        self.pull_after(slot, slot.author, voters, self.pull_grace_us());
        if let Some(want) = self.pulls.wanted.get_mut(&slot) {
            want.witnesses = want.witnesses | voters.without(self.config.me).without(slot.author);
            if at_once && want.attempts == 0 {
                want.attempts = 1;
                self.pulls.reschedule(slot, self.now.monotonic_us);
            }
        }
    }

    fn pull_after(&mut self, slot: Slot, named_by: MemberId, holders: MemberSet, grace_us: u64) {
        let holders = holders.without(self.config.me);
        if slot.position < self.dag.floor() || self.holds(slot) || holders.is_empty() {
            return;
        }
        if slot.position.round > self.dag.top_round(slot.position.term) + DEEP_GAP_ROUNDS {
            self.syncer.note_ahead(holders);
            // Its own later vertex is evidence of a loss even without its history.
            if slot.author != self.config.me {
                return;
            }
        }
        if !self.pulls.want(slot, named_by, holders, self.now.monotonic_us + grace_us) {
            self.step.took(Branch::PullQuotaReached);
            self.syncer.note_ahead(holders);
        }
    }

    pub(super) fn pull_ancestors(&mut self, child: Slot, ancestors: &[Slot], from: MemberId, is_direct: bool) {
        // The ancestors of a pulled vertex have had their grace.
        let grace_us = if is_direct { self.pull_grace_us() } else { 0 };
        let holders = MemberSet::only(from).with(child.author);
        for &ancestor in ancestors {
            if !is_direct && !self.holds(ancestor) && ancestor.position.plus(DEEP_GAP_ROUNDS) < self.front() {
                self.syncer.note_ahead(MemberSet::only(from));
            }
            self.pull_after(ancestor, child.author, holders | self.dispersal.holders(ancestor), grace_us);
            let Some(want) = self.pulls.wanted.get_mut(&ancestor) else { continue };
            let new = holders.without(self.config.me).without(ancestor.author) - want.witnesses;
            let is_sooner =
                !want.asked.includes(new) && !self.config.committee().has_correct(want.asked & want.witnesses);
            want.witnesses = want.witnesses | new;
            if is_sooner {
                let due_us = want.due_us.min(self.now.monotonic_us + grace_us);
                self.pulls.reschedule(ancestor, due_us);
            }
        }
    }

    /// A status is a receipt for each author's latest vertex.
    pub(super) fn compare_frontier(&mut self, from: MemberId, frontier: &[Position]) {
        if !self.config.obeys(Rule::PullOnReceipt) {
            return;
        }
        for (author, &position) in self.config.committee().members().zip(frontier) {
            let slot = position.of(author);
            if position.term > self.terms.entered + 1 || self.parking.vertex(slot).is_some() {
                self.syncer.note_ahead(MemberSet::only(from));
            } else if position.is_valid() {
                self.pull(slot, from);
            }
        }
    }

    pub(super) fn poll_pulls(&mut self) {
        let mut requests: BTreeMap<MemberId, Vec<Slot>> = BTreeMap::new();
        while let Some(&(due_us, slot)) = self.pulls.due.first()
            && self.is_due(due_us)
        {
            let is_wanted = slot.position >= self.dag.floor() && !self.holds(slot) && !self.catch_up.is_fetching();
            let want = self.pulls.wanted.get_mut(&slot).filter(|_| is_wanted);
            let peers =
                want.map(|it| it.choose(self.config.committee(), self.connected, slot.author)).unwrap_or_default();
            peers.iter().for_each(|peer| requests.entry(peer).or_default().push(slot));
            if peers.is_empty() {
                self.pulls.forget(slot);
            } else {
                self.pulls.reschedule(slot, self.after_deltas(RETRY_DELTAS) + self.congestion_us());
            }
        }
        for (peer, slots) in requests {
            slots.chunks(MAX_LIST).for_each(|slots| self.step.reply(peer, Message::Request(slots.to_vec())));
        }
    }

    pub(super) fn on_request(&mut self, from: MemberId, mut request: Message) {
        let lowest = match &mut request {
            Message::Request(slots) => {
                slots.sort_unstable();
                slots.dedup();
                for vertex in slots.iter().filter_map(|slot| self.parking.vertex(*slot).or(self.voting.body(*slot))) {
                    // A certificate may hold this member's own vote.
                    self.step.send_once_stored(MemberSet::only(from), Message::Relay(vertex.clone()));
                }
                slots.first().map(|slot| slot.position)
            }
            Message::Sync { from, .. } => Some(*from),
            _ => None,
        };
        if lowest.is_some_and(|lowest| lowest < self.checkpoints.serve_from) {
            self.offer_checkpoint(from);
        }
        self.step.once_stored(Action::Task(Task(Work::Answer { to: from, request })));
    }
}
