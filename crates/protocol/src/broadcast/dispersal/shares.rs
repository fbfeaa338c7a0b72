//! The bodies of shares of vertices that this member lacks, until there are enough to rebuild one.

use std::collections::BTreeMap;

use rorqual_types::erasure::Share;
use rorqual_types::limits::MAX_FRAME_BYTES;
use rorqual_types::{MemberId, Position, SignedHeader, Slot};

use crate::Branch;
use crate::context::Context;
use crate::task::Work;

/// Each sender's shares may take this much. A share counts for its overhead too, which bounds their number.
const QUOTA_BYTES: usize = MAX_FRAME_BYTES;
const OVERHEAD_BYTES: usize = 1024;

fn cost_bytes(share: &Share) -> usize {
    share.shards.len() + OVERHEAD_BYTES
}

#[derive(Default)]
struct SlotShares {
    /// There is at most one from each sender. A faulty sender's can be under another header.
    shares: Vec<(MemberId, SignedHeader, Share)>,
    /// Once a rebuild has begun, no more shares are taken.
    is_rebuilding: bool,
}

pub(super) struct ShareBodies {
    slots: BTreeMap<Slot, SlotShares>,
    /// The cost of each sender's shares in `slots`. It never exceeds the quota.
    bytes: Vec<usize>,
}

impl ShareBodies {
    pub fn new(size: usize) -> Self {
        Self { slots: BTreeMap::new(), bytes: vec![0; size] }
    }

    pub fn len(&self) -> usize {
        self.slots.len()
    }

    /// Keeps a share if its sender has room, and starts a rebuild once n−2f agree.
    pub fn add(&mut self, cx: &mut Context, from: MemberId, header: SignedHeader, share: Share) {
        if self.bytes[from.index()] + cost_bytes(&share) > QUOTA_BYTES {
            return;
        }
        let held = self.slots.entry(header.header.slot).or_default();
        if held.is_rebuilding || held.shares.iter().any(|(holder, ..)| *holder == from) {
            return;
        }
        self.bytes[from.index()] += cost_bytes(&share);
        held.shares.push((from, header, share));

        // n−2f senders include a correct one, so the header is the enclave's, and no junk is ever decoded.
        let agreeing = || held.shares.iter().filter(|(_, other, _)| *other == header);
        if cx.committee().can_rebuild(agreeing().map(|(holder, ..)| *holder).collect()) {
            let shares = agreeing().map(|(holder, _, share)| (*holder, share.clone())).collect();
            held.is_rebuilding = true;
            cx.took(Branch::RebuiltFromShares);
            cx.run(Work::Rebuild { header, shares });
        }
    }

    pub fn forget(&mut self, slot: Slot) {
        for (holder, _, share) in self.slots.remove(&slot).unwrap_or_default().shares {
            self.bytes[holder.index()] -= cost_bytes(&share);
        }
        debug_assert!(!self.slots.is_empty() || self.bytes.iter().all(|bytes| *bytes == 0));
    }

    pub fn collect_below(&mut self, floor: Position) {
        while let Some(slot) = self.slots.keys().next().copied().filter(|slot| slot.position < floor) {
            self.forget(slot);
        }
    }
}
