//! Passing on a share of each vertex, as a receipt or with its body, and rebuilding a vertex from n−2f shares.
//!
//! A vertex that votes have sealed has no shares. The proof of its seal goes where a share's body would.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use rorqual_types::erasure::Share;
use rorqual_types::limits::MAX_FRAME_BYTES;
use rorqual_types::{MemberId, MemberSet, Position, SignedHeader, SignedVertex, Slot};

use super::Member;
use crate::task::{Task, Work};
use crate::{Action, Branch, Message, Rule, Shares, broadcast};

/// Receipts and shares are taken for slots up to this far above the DAG. The rest is pulled later.
const WINDOW_ROUNDS: u64 = 64;
/// Of each sender's shares that wait for a rebuild.
const SHARE_QUOTA_BYTES: usize = MAX_FRAME_BYTES;
const SHARE_OVERHEAD_BYTES: usize = 1024;
/// How long an author counts as having left someone without a vertex.
const SUSPICION_DELTAS: u64 = 20;
/// A member whose own vertices trail by more than this is catching up, and pulls what it needs.
const PRESENT_WITHIN_ROUNDS: u64 = 16;

/// What is known of one slot's spread.
#[derive(Clone, Copy, Default)]
struct Trace {
    /// Authenticated senders of a share or a receipt, the author, and this member.
    holders: MemberSet,
    /// When this member held it, or knew that a correct one did.
    first_seen_us: Option<u64>,
    came_directly: bool,
}

#[derive(Default)]
struct Gathering {
    shares: Vec<(MemberId, SignedHeader, Share)>,
    is_rebuilding: bool,
}

pub(super) struct Dispersal {
    traces: BTreeMap<Position, Vec<Trace>>,
    gatherings: BTreeMap<Slot, Gathering>,
    share_bytes: Vec<usize>,
    /// Vertices whose share goes with its body to whoever has sent no receipt by then.
    graces: VecDeque<(u64, Slot)>,
    /// Vertices that came by another way, and should have come from their author by then.
    awaited_copies: VecDeque<(u64, Slot)>,
    suspected_until_us: Vec<u64>,
    /// By author, then by the peer that it has left without a vertex.
    bodies_until_us: Vec<BTreeMap<MemberId, u64>>,
}

impl Dispersal {
    pub fn new(size: usize) -> Self {
        let (traces, gatherings, graces, awaited_copies) = Default::default();
        Self {
            traces,
            gatherings,
            share_bytes: vec![0; size],
            graces,
            awaited_copies,
            suspected_until_us: vec![0; size],
            bodies_until_us: vec![BTreeMap::new(); size],
        }
    }

    pub fn len(&self) -> usize {
        self.traces.len() + self.gatherings.len()
    }

    fn trace(&self, slot: Slot) -> Trace {
        self.traces.get(&slot.position).map(|traces| traces[slot.author.index()]).unwrap_or_default()
    }

    fn trace_mut(&mut self, slot: Slot) -> &mut Trace {
        let size = self.share_bytes.len();
        &mut self.traces.entry(slot.position).or_insert_with(|| vec![Trace::default(); size])[slot.author.index()]
    }

    pub fn holders(&self, slot: Slot) -> MemberSet {
        self.trace(slot).holders
    }

    pub fn is_suspected(&self, author: MemberId, now_us: u64) -> bool {
        now_us < self.suspected_until_us[author.index()]
    }

    fn end_gathering(&mut self, slot: Slot) {
        for (holder, _, share) in self.gatherings.remove(&slot).unwrap_or_default().shares {
            self.share_bytes[holder.index()] -= share.shards.len() + SHARE_OVERHEAD_BYTES;
        }
    }

    pub fn collect_below(&mut self, floor: Position) {
        while let Some(entry) = self.traces.first_entry().filter(|entry| *entry.key() < floor) {
            entry.remove();
        }
        while let Some(slot) = self.gatherings.keys().next().copied().filter(|slot| slot.position < floor) {
            self.end_gathering(slot);
        }
    }
}

impl Member {
    pub(super) fn is_in_window(&self, position: Position) -> bool {
        position >= self.dag.floor()
            && position.term <= self.terms.entered + 1
            && position.round <= self.dag.top_round(position.term) + WINDOW_ROUNDS
    }

    fn is_present(&self, peer: MemberId, position: Position) -> bool {
        self.dag.latest_of(peer).plus(PRESENT_WITHIN_ROUNDS) >= position
    }

    /// The vertices that it then takes in are old. Nobody needs its shares, and no author has left it out.
    fn is_behind(&self) -> bool {
        self.syncer.is_filling_gap() || self.front().plus(PRESENT_WITHIN_ROUNDS) < self.heartbeat.correct_output
    }

    pub(super) fn note_holders(&mut self, slot: Slot, holders: MemberSet) {
        let committee = self.config.committee();
        let now_us = self.now.monotonic_us;
        let trace = self.dispersal.trace_mut(slot);
        let had_quorum = committee.is_quorum(trace.holders);
        trace.holders = trace.holders | holders;
        // One receipt proves nothing, and must not start the clock against a correct author.
        if trace.holders.contains(self.config.me) || committee.has_correct(trace.holders) {
            let first_seen_us = *trace.first_seen_us.get_or_insert(now_us);
            if !had_quorum && committee.is_quorum(trace.holders) && slot.author != self.config.me {
                self.lateness.note_spread(slot.author, now_us - first_seen_us);
            }
        }
    }

    pub(super) fn note_arrival(&mut self, slot: Slot, is_direct: bool, is_new: bool) {
        if !self.is_in_window(slot.position) {
            return;
        }
        self.dispersal.trace_mut(slot).came_directly |= is_direct;
        self.note_holders(slot, MemberSet::only(slot.author).with(self.config.me));
        let is_current = slot.position.plus(PRESENT_WITHIN_ROUNDS) >= self.front();
        if is_new && !is_direct && is_current && slot.author != self.config.me && !self.is_behind() {
            self.dispersal.awaited_copies.push_back((self.after_deltas(1) + self.congestion_us(), slot));
        }
    }

    /// However the vertex arrived, or a rebuilt or pulled one would never have n−f shares.
    pub(super) fn pass_on(&mut self, vertex: &Arc<SignedVertex>) {
        let slot = vertex.slot();
        let header = vertex.seal.header();
        self.dispersal.end_gathering(slot);
        if !self.is_in_window(slot.position) {
            return;
        }
        self.piggyback.add_receipt(slot);

        let lacking = self.connected - self.dispersal.holders(slot);
        let at_once = if self.config.tuning.shares == Shares::Eager && header.is_some() {
            self.connected.without(slot.author)
        } else {
            let asked = &self.dispersal.bodies_until_us[slot.author.index()];
            let wanting =
                lacking.filter(|peer| asked.get(&peer).is_some_and(|until_us| self.now.monotonic_us < *until_us));
            wanting.filter(|peer| self.is_present(peer, slot.position))
        };
        if header.is_none() && !at_once.is_empty() {
            // It may hold this member's own vote, which is not to leave before it is on disk.
            broadcast::proof(&vertex.seal).into_iter().for_each(|proof| self.step.send_once_stored(at_once, proof));
        } else if !at_once.is_empty() {
            let work = Work::Share { slot, vertex: Some(Arc::clone(vertex)), to: at_once };
            self.step.actions.push(Action::Task(Task(work)));
        }
        if !at_once.includes(lacking) && !self.is_behind() {
            // A receipt takes a delay, even where that is above Δ, and may have been held for its sender's vertex.
            let grace_us = self.config.delta_us().max(self.outflow.round_trip_us / 2 + self.hold_us());
            self.dispersal.graces.push_back((self.now.monotonic_us + grace_us + self.congestion_us(), slot));
        }
    }

    pub(super) fn send_proof(&mut self, slot: Slot, to: MemberId) {
        match self.parking.vertex(slot).and_then(|vertex| broadcast::proof(&vertex.seal)) {
            Some(proof) => self.step.send_once_stored(MemberSet::only(to), proof),
            None => self.on_votes_request(to, vec![slot]),
        }
    }

    pub(super) fn on_receipts(&mut self, from: MemberId, receipts: &[(Position, MemberSet)]) {
        for &(position, authors) in receipts {
            if self.is_in_window(position) {
                authors.iter().for_each(|author| self.on_receipt(from, position.of(author)));
            }
        }
    }

    fn on_receipt(&mut self, from: MemberId, slot: Slot) {
        self.note_holders(slot, MemberSet::only(from));
        if self.config.obeys(Rule::PullOnReceipt) {
            self.pull(slot, from);
        }
    }

    pub(super) fn on_share(&mut self, from: MemberId, header: SignedHeader, share: Share) {
        let slot = header.header.slot;
        if !self.is_in_window(slot.position) {
            return;
        }
        self.on_receipt(from, slot);
        let is_certified = self.setup.key(slot.position.term, slot.author).is_some_and(|key| key.has_key(&header.key));
        let bytes = share.shards.len() + SHARE_OVERHEAD_BYTES;
        if self.holds(slot) || !is_certified || self.dispersal.share_bytes[from.index()] + bytes > SHARE_QUOTA_BYTES {
            return;
        }
        let gathering = self.dispersal.gatherings.entry(slot).or_default();
        if gathering.is_rebuilding || gathering.shares.iter().any(|(holder, ..)| *holder == from) {
            return;
        }
        gathering.shares.push((from, header, share));
        self.dispersal.share_bytes[from.index()] += bytes;

        // n−2f senders include a correct one, so the header is the enclave's, and no junk is ever decoded.
        let agreeing = || gathering.shares.iter().filter(|(_, other, _)| *other == header);
        if self.config.committee().can_rebuild(agreeing().map(|(holder, ..)| *holder).collect()) {
            let shares = agreeing().map(|(holder, _, share)| (*holder, share.clone())).collect();
            gathering.is_rebuilding = true;
            self.step.took(Branch::RebuiltFromShares);
            self.step.actions.push(Action::Task(Task(Work::Rebuild { header, shares })));
        }
    }

    pub(super) fn on_missed(&mut self, from: MemberId, authors: MemberSet) {
        let until_us = self.after_deltas(SUSPICION_DELTAS);
        for author in authors.iter() {
            self.dispersal.bodies_until_us[author.index()].insert(from, until_us);
        }
    }

    /// Whether an author has lately left this member without a vertex, or a correct one that has said so.
    pub(super) fn is_withholding(&self, author: MemberId) -> bool {
        let now_us = self.now.monotonic_us;
        let missed_by =
            self.dispersal.bodies_until_us[author.index()].iter().filter(|(_, until_us)| now_us < **until_us);
        self.dispersal.is_suspected(author, now_us)
            || self.config.committee().has_correct(missed_by.map(|(peer, _)| *peer).collect())
    }

    pub(super) fn poll_dispersal(&mut self) {
        self.end_graces();
        self.report_missed();
    }

    fn end_graces(&mut self) {
        while let Some(&(due_us, slot)) = self.dispersal.graces.front() {
            let to =
                (self.connected - self.dispersal.holders(slot)).filter(|peer| self.is_present(peer, slot.position));
            if !to.is_empty() && slot.position >= self.dag.floor() {
                if !self.is_due(due_us) {
                    return;
                }
                let vertex = self.parking.vertex(slot).cloned();
                self.step.once_stored(Action::Task(Task(Work::Share { slot, vertex, to })));
            }
            self.dispersal.graces.pop_front();
        }
    }

    fn report_missed(&mut self) {
        let mut authors = MemberSet::EMPTY;
        while let Some(&(due_us, slot)) = self.dispersal.awaited_copies.front() {
            if !self.dispersal.trace(slot).came_directly && slot.position >= self.dag.floor() {
                if !self.is_due(due_us) {
                    break;
                }
                authors.insert(slot.author);
                self.dispersal.suspected_until_us[slot.author.index()] = self.after_deltas(SUSPICION_DELTAS);
            }
            self.dispersal.awaited_copies.pop_front();
        }
        if !authors.is_empty() {
            self.step.send(self.connected, Message::Missed(authors));
        }
    }
}
