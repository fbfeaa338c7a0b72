//! Semi-AVID-PR's chunks of vertices that this member lacks, until n−2f of them let it decode one.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use rorqual_types::limits::MAX_FRAME_BYTES;
use rorqual_types::{Committee, MemberSet, Position, Slot};

use crate::context::Context;
use crate::message::Chunk;
use crate::task::Work;

/// Each holder's chunks may take this much. The oldest go first, since a faulty author can leave the chunks of correct
/// holders waiting for ever.
const QUOTA_BYTES: usize = MAX_FRAME_BYTES;
const OVERHEAD_BYTES: usize = 16 << 10;

#[derive(Default)]
struct Decoding {
    /// The holders whose chunks have been tried. A failure is expensive, so only another's is a reason to try again.
    tried: MemberSet,
    /// The last attempt has until this time.
    retry_us: u64,
}

pub(super) struct Chunks {
    /// Each holder's chunks, oldest first, with at most one for a slot.
    held: Vec<VecDeque<Chunk>>,
    /// Every slot of which a chunk is held has an entry.
    decodings: BTreeMap<Slot, Decoding>,
    /// The slots of which a chunk has come since the last attempt.
    stale: BTreeSet<Slot>,
}

impl Chunks {
    pub fn new(size: usize) -> Self {
        Self { held: vec![VecDeque::new(); size], decodings: BTreeMap::new(), stale: BTreeSet::new() }
    }

    pub fn len(&self) -> usize {
        self.decodings.len()
    }

    pub fn keep(&mut self, chunk: Chunk) {
        let slot = chunk.offer.ballot.slot;
        let held = &mut self.held[chunk.holder.index()];
        held.retain(|old| old.offer.ballot.slot != slot);
        held.push_back(chunk);
        let cost = |chunk: &Chunk| chunk.columns.len() + size_of_val(&*chunk.commitments.columns) + OVERHEAD_BYTES;
        while held.len() > 1 && held.iter().map(cost).sum::<usize>() > QUOTA_BYTES {
            held.pop_front();
        }
        self.decodings.entry(slot).or_default();
        self.stale.insert(slot);
    }

    pub fn forget(&mut self, slot: Slot) {
        if self.decodings.remove(&slot).is_some() {
            self.stale.remove(&slot);
            self.held.iter_mut().for_each(|held| held.retain(|chunk| chunk.offer.ballot.slot != slot));
        }
    }

    pub fn collect_below(&mut self, floor: Position) {
        while let Some(slot) = self.decodings.keys().next().copied().filter(|slot| slot.position < floor) {
            self.forget(slot);
        }
    }

    /// Starts a decode for each slot that has enough chunks, and is still `wanted`.
    pub fn poll(&mut self, cx: &mut Context, wanted: impl Fn(Slot) -> bool) {
        for slot in std::mem::take(&mut self.stale) {
            let Some(&Decoding { tried, retry_us }) = self.decodings.get(&slot) else { continue };
            if !wanted(slot) {
                self.forget(slot);
            } else if !cx.is_due(retry_us) {
                self.stale.insert(slot);
            } else if let Some(chunks) = self.enough_for(cx.committee(), slot) {
                let holders = chunks.iter().map(|chunk| chunk.holder).collect();
                if !tried.includes(holders) {
                    let retry_us = cx.now_us() + cx.delta_us() / 2;
                    self.decodings.insert(slot, Decoding { tried: tried | holders, retry_us });
                    cx.run(Work::Decode(chunks));
                }
            }
        }
    }

    /// Returns the chunks of n−2f or more holders under one ballot. One holder is correct, so the ballot is its
    /// author's.
    fn enough_for(&self, committee: &Committee, slot: Slot) -> Option<Vec<Chunk>> {
        let chunks: Vec<_> =
            self.held.iter().filter_map(|held| held.iter().rfind(|chunk| chunk.offer.ballot.slot == slot)).collect();
        let agreeing = |first: &Chunk| {
            let ballot = first.offer.ballot;
            chunks.iter().filter(move |chunk| chunk.offer.ballot == ballot)
        };
        let holders = |first: &Chunk| agreeing(first).map(|chunk| chunk.holder).collect();
        let best = chunks.iter().max_by_key(|first| committee.weight(holders(first)))?;
        committee.can_rebuild(holders(best)).then(|| agreeing(best).map(|chunk| (*chunk).clone()).collect())
    }
}
