//! Semi-AVID-PR's chunks: passing on this member's own, and decoding a vertex from n−2f of them.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use rorqual_types::limits::MAX_FRAME_BYTES;
use rorqual_types::{MemberId, MemberSet, Position, Slot};

use super::Member;
use crate::message::Chunk;
use crate::task::{Task, Work};
use crate::{Action, Message};

/// Of each holder's chunks. The oldest go first, since a faulty author can leave correct holders' waiting for ever.
const QUOTA_BYTES: usize = MAX_FRAME_BYTES;
const OVERHEAD_BYTES: usize = 16 << 10;

#[derive(Default)]
struct Decoding {
    /// Holders whose chunks have been tried. Only another's is a reason to try again, as a failure is dear.
    tried: MemberSet,
    /// The last attempt is given until then.
    retry_us: u64,
}

pub(super) struct Chunks {
    /// By holder, oldest first.
    held: Vec<VecDeque<Chunk>>,
    decodings: BTreeMap<Slot, Decoding>,
    /// Slots of which a chunk has come since the last attempt.
    news: BTreeSet<Slot>,
}

impl Chunks {
    pub fn new(size: usize) -> Self {
        Self { held: vec![VecDeque::new(); size], decodings: BTreeMap::new(), news: BTreeSet::new() }
    }

    pub fn len(&self) -> usize {
        self.decodings.len()
    }

    fn keep(&mut self, chunk: Chunk) {
        let slot = chunk.offer.ballot.slot;
        let held = &mut self.held[chunk.holder.index()];
        held.retain(|old| old.offer.ballot.slot != slot);
        held.push_back(chunk);
        let cost = |chunk: &Chunk| chunk.columns.len() + size_of_val(&*chunk.commitments.columns) + OVERHEAD_BYTES;
        while held.len() > 1 && held.iter().map(cost).sum::<usize>() > QUOTA_BYTES {
            held.pop_front();
        }
        self.decodings.entry(slot).or_default();
        self.news.insert(slot);
    }

    pub fn forget(&mut self, slot: Slot) {
        if self.decodings.remove(&slot).is_some() {
            self.news.remove(&slot);
            self.held.iter_mut().for_each(|held| held.retain(|chunk| chunk.offer.ballot.slot != slot));
        }
    }

    pub fn collect_below(&mut self, floor: Position) {
        while let Some(slot) = self.decodings.keys().next().copied().filter(|slot| slot.position < floor) {
            self.forget(slot);
        }
    }

    fn of(&self, slot: Slot) -> Vec<&Chunk> {
        self.held.iter().filter_map(|held| held.iter().rfind(|chunk| chunk.offer.ballot.slot == slot)).collect()
    }
}

impl Member {
    pub(super) fn on_chunk(&mut self, from: MemberId, chunk: Chunk) {
        let slot = chunk.offer.ballot.slot;
        if chunk.holder == self.config.me {
            if self.is_open(slot) && !self.voting.has_heard_author(slot) {
                self.step.send(self.config.others().without(from), Message::Chunk(chunk.clone()));
            }
            self.on_offer(chunk.offer, true);
        } else if chunk.holder != from {
            return;
        }
        if self.lacks_body(slot) {
            self.chunks.keep(chunk);
        }
    }

    fn lacks_body(&self, slot: Slot) -> bool {
        self.is_open(slot) && self.voting.body(slot).is_none()
    }

    pub(super) fn poll_chunks(&mut self) {
        for slot in std::mem::take(&mut self.chunks.news) {
            let Some(&Decoding { tried, retry_us }) = self.chunks.decodings.get(&slot) else { continue };
            if !self.lacks_body(slot) {
                self.chunks.forget(slot);
            } else if !self.is_due(retry_us) {
                self.chunks.news.insert(slot);
            } else if let Some(chunks) = self.enough_chunks(slot) {
                let holders = chunks.iter().map(|chunk| chunk.holder).collect();
                if !tried.includes(holders) {
                    let retry_us = self.now.monotonic_us + self.config.delta_us() / 2;
                    self.chunks.decodings.insert(slot, Decoding { tried: tried | holders, retry_us });
                    self.step.actions.push(Action::Task(Task(Work::Decode(chunks))));
                }
            }
        }
    }

    /// n−2f holders include a correct one, so the ballot is its author's.
    fn enough_chunks(&self, slot: Slot) -> Option<Vec<Chunk>> {
        let chunks = self.chunks.of(slot);
        let agreeing = |first: &Chunk| {
            let ballot = first.offer.ballot;
            chunks.iter().filter(move |chunk| chunk.offer.ballot == ballot)
        };
        let holders = |first: &Chunk| agreeing(first).map(|chunk| chunk.holder).collect();
        let committee = self.config.committee();
        let best = chunks.iter().max_by_key(|first| committee.weight(holders(first)))?;
        committee.can_rebuild(holders(best)).then(|| agreeing(best).map(|chunk| (*chunk).clone()).collect())
    }
}
