//! Pull recovery: single vertices by slot, and a range of rounds when the gap is deep.

use std::collections::BTreeMap;

use rorqual_types::{Committee, MemberId, MemberSet, Position, Slot};

use super::Member;
use crate::message::MAX_LIST;
use crate::task::{Task, Work};
use crate::{Action, Message, Rule};

/// A request goes to another holder after this many Δ. A whole range gets three times as long.
const RETRY_DELTAS: u64 = 2;
/// A slot is then given up, until a receipt, a status or a parked vertex names it again.
const ATTEMPTS_PER_HOLDER: usize = 2;
/// A vertex further than this above the DAG is fetched with its whole range.
const DEEP_GAP_ROUNDS: u64 = 3;
/// An answer that is still arriving gets this many more timeouts. To ask again would fill a slow link with repeats.
const MAX_EXTENSIONS: u32 = 4;
const MAX_WANTED: usize = 65_536;

#[derive(Default)]
struct Want {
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
        let (holders, mut chosen) = (self.holders & connected, MemberSet::EMPTY);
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
        (self.asked, self.attempts) = (self.asked | chosen, self.attempts + 1);
        chosen
    }
}

struct Syncing {
    peer: MemberId,
    due_us: u64,
    /// [`Pulls::relayed`] when it was asked, to tell whether the answer helped.
    relayed: u64,
    /// The same when `due_us` was last set, and how often that was.
    relayed_by_due: u64,
    extensions: u32,
}

#[derive(Default)]
pub(super) struct Pulls {
    wanted: BTreeMap<Slot, Want>,
    /// Peers that seem to hold rounds that this member lacks.
    ahead: MemberSet,
    syncing: Option<Syncing>,
    last_synced: Option<MemberId>,
    /// How many new vertices have come other than from their authors.
    pub relayed: u64,
}

impl Pulls {
    pub fn len(&self) -> usize {
        self.wanted.len()
    }

    pub fn forget(&mut self, slot: Slot) {
        self.wanted.remove(&slot);
    }
}

impl Member {
    /// Asks after a grace of Δ/2, in which the author's own copy or the shares usually come.
    pub(super) fn pull(&mut self, slot: Slot, holders: MemberSet) {
        self.pull_after(slot, holders, self.pull_grace_us());
    }

    fn pull_grace_us(&self) -> u64 {
        self.config.delta_us() / 2 + self.congestion_us()
    }

    /// `at_once` asks f+1 of them without a grace.
    pub(super) fn pull_from_voters(&mut self, slot: Slot, voters: MemberSet, at_once: bool) {
        self.pull(slot, voters);
        if let Some(want) = self.pulls.wanted.get_mut(&slot) {
            want.witnesses = want.witnesses | voters.without(self.config.me).without(slot.author);
            if at_once && want.attempts == 0 {
                (want.attempts, want.due_us) = (1, self.now.monotonic_us);
            }
        }
    }

    fn pull_after(&mut self, slot: Slot, holders: MemberSet, grace_us: u64) {
        let holders = holders.without(self.config.me);
        if slot.position < self.dag.floor() || self.holds(slot) || holders.is_empty() {
            return;
        }
        if slot.position.round > self.dag.top_round(slot.position.term) + DEEP_GAP_ROUNDS
            || self.pulls.wanted.len() >= MAX_WANTED
        {
            self.pulls.ahead = self.pulls.ahead | holders;
            // Its own later vertex is evidence of a loss even without its history.
            if slot.author != self.config.me || self.pulls.wanted.len() >= MAX_WANTED {
                return;
            }
        }
        let due_us = self.now.monotonic_us + grace_us;
        let want = self.pulls.wanted.entry(slot).or_insert(Want { due_us, ..Want::default() });
        want.holders = want.holders | holders;
    }

    pub(super) fn pull_ancestors(&mut self, child: Slot, ancestors: &[Slot], from: MemberId, is_direct: bool) {
        // The ancestors of a pulled vertex have had their grace.
        let grace_us = if is_direct { self.pull_grace_us() } else { 0 };
        let holders = MemberSet::only(from).with(child.author);
        for &ancestor in ancestors {
            if !is_direct && !self.holds(ancestor) && ancestor.position.plus(DEEP_GAP_ROUNDS) < self.front() {
                self.pulls.ahead.insert(from);
            }
            self.pull_after(ancestor, holders | self.dispersal.holders(ancestor), grace_us);
            let Some(want) = self.pulls.wanted.get_mut(&ancestor) else { continue };
            let new = holders.without(self.config.me).without(ancestor.author) - want.witnesses;
            if !want.asked.includes(new) && !self.config.committee().has_correct(want.asked & want.witnesses) {
                want.due_us = want.due_us.min(self.now.monotonic_us + grace_us);
            }
            want.witnesses = want.witnesses | new;
        }
    }

    /// A status is a receipt for each author's latest vertex.
    pub(super) fn compare_frontier(&mut self, from: MemberId, frontier: &[Position]) {
        if !self.config.obeys(Rule::PullOnReceipt) {
            return;
        }
        for (author, &position) in self.config.committee().members().zip(frontier) {
            let slot = position.of(author);
            if position.term > self.terms.entered + 1 {
                self.pulls.ahead.insert(from);
            } else if self.intake.parked(slot).is_some() {
                self.pulls.ahead.insert(from);
                self.intake.is_stale = true;
            } else if position.is_valid() {
                self.pull(slot, MemberSet::only(from));
            }
        }
    }

    pub(super) fn sync_with(&mut self, peers: MemberSet) {
        (self.pulls.ahead, self.pulls.syncing) = (peers, None);
    }

    pub(super) fn is_syncing(&self) -> bool {
        let deep_gap = DEEP_GAP_ROUNDS * self.config.committee().size() as u64;
        self.pulls.syncing.as_ref().is_some_and(|syncing| self.pulls.relayed - syncing.relayed > deep_gap)
    }

    pub(super) fn poll_pulls(&mut self) {
        if self.catch_up.is_fetching() {
            self.pulls.syncing = None;
            return self.pulls.wanted.clear();
        }
        self.request_wanted();
        self.extend_sync();
        if let Some(due_us) = self.pulls.syncing.as_ref().map(|syncing| syncing.due_us)
            && !self.is_due(due_us)
        {
            return;
        }
        self.pulls.syncing = None;
        if let Some(peer) = (self.pulls.ahead & self.connected).next_after(self.pulls.last_synced) {
            self.sync(peer, self.dag.floor());
        }
    }

    fn extend_sync(&mut self) {
        let (now_us, next_us) = (self.now.monotonic_us, self.after_deltas(3 * RETRY_DELTAS));
        if let Some(syncing) = &mut self.pulls.syncing
            && syncing.due_us <= now_us
            && syncing.extensions < MAX_EXTENSIONS
            && syncing.relayed_by_due < self.pulls.relayed
        {
            syncing.due_us = next_us;
            syncing.relayed_by_due = self.pulls.relayed;
            syncing.extensions += 1;
        }
    }

    fn request_wanted(&mut self) {
        let mut wanted = std::mem::take(&mut self.pulls.wanted);
        let mut requests: BTreeMap<MemberId, Vec<Slot>> = BTreeMap::new();
        wanted.retain(|&slot, want| {
            if slot.position < self.dag.floor() || self.holds(slot) {
                return false;
            }
            if !self.is_due(want.due_us) {
                return true;
            }
            let peers = want.choose(self.config.committee(), self.connected, slot.author);
            want.due_us = self.after_deltas(RETRY_DELTAS) + self.congestion_us();
            self.wake_at(want.due_us);
            peers.iter().for_each(|peer| requests.entry(peer).or_default().push(slot));
            !peers.is_empty()
        });
        self.pulls.wanted = wanted;
        for (peer, slots) in requests {
            slots.chunks(MAX_LIST).for_each(|slots| self.step.reply(peer, Message::Request(slots.to_vec())));
        }
    }

    fn sync(&mut self, peer: MemberId, from: Position) {
        let mut held: BTreeMap<_, _> = self.dag.rounds(from..).take(MAX_LIST).collect();
        for slot in self.intake.parked_slots().filter(|slot| slot.position >= from) {
            held.entry(slot.position).or_default().insert(slot.author);
        }
        self.step.reply(peer, Message::Sync { from, held: held.into_iter().take(MAX_LIST).collect() });
        let due_us = self.after_deltas(3 * RETRY_DELTAS);
        self.wake_at(due_us);
        self.pulls.ahead.remove(peer);
        self.pulls.last_synced = Some(peer);
        let relayed = self.pulls.relayed;
        self.pulls.syncing = Some(Syncing { peer, due_us, relayed, relayed_by_due: relayed, extensions: 0 });
    }

    pub(super) fn on_sync_end(&mut self, from: MemberId, more_from: Option<Position>) {
        let Some(syncing) = self.pulls.syncing.as_mut().filter(|syncing| syncing.peer == from) else { return };
        let has_helped = self.pulls.relayed > syncing.relayed;
        match more_from {
            // A peer whose answers bring nothing keeps its turn only while no other is waiting for one.
            Some(more_from) if more_from > self.dag.floor() && more_from <= self.dag.top().next() => {
                self.pulls.ahead.insert(from);
                let is_alone = (self.pulls.ahead & self.connected).len() == 1;
                if has_helped || is_alone {
                    self.sync(from, more_from);
                }
            }
            Some(_) if has_helped => {
                self.pulls.ahead.insert(from);
                self.pulls.syncing = None;
            }
            // A pause, or a peer that only claims to be ahead would be asked without end.
            _ if !has_helped => {
                syncing.due_us = self.now.monotonic_us + self.config.delta_us() / 2;
                syncing.extensions = MAX_EXTENSIONS;
            }
            _ => self.pulls.syncing = None,
        }
    }

    pub(super) fn on_request(&mut self, from: MemberId, mut request: Message) {
        let lowest = match &mut request {
            Message::Request(slots) => {
                slots.sort_unstable();
                slots.dedup();
                for vertex in slots.iter().filter_map(|slot| self.intake.parked(*slot).or(self.voting.body(*slot))) {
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
