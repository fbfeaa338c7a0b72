//! Which authors have lately sent their vertices to some members and not to others.

use std::collections::BTreeMap;

use rorqual_types::{MemberId, MemberSet};

use crate::context::Context;

/// An author counts as having left someone without a vertex for this many Δ.
const SUSPICION_DELTAS: u64 = 20;

pub(super) struct Withholding {
    /// For each author, until when it counts as having left this member out.
    suspected_until_us: Vec<u64>,
    /// For each author, the peers that say that it has left them out, and until when that counts.
    reported_until_us: Vec<BTreeMap<MemberId, u64>>,
}

impl Withholding {
    pub fn new(size: usize) -> Self {
        Self { suspected_until_us: vec![0; size], reported_until_us: vec![BTreeMap::new(); size] }
    }

    pub fn suspect(&mut self, cx: &Context, author: MemberId) {
        self.suspected_until_us[author.index()] = cx.after_deltas(SUSPICION_DELTAS);
    }

    pub fn is_suspected(&self, cx: &Context, author: MemberId) -> bool {
        cx.now_us() < self.suspected_until_us[author.index()]
    }

    pub fn on_missed(&mut self, cx: &Context, from: MemberId, authors: MemberSet) {
        for author in authors.iter() {
            self.reported_until_us[author.index()].insert(from, cx.after_deltas(SUSPICION_DELTAS));
        }
    }

    /// Returns the peers that have lately said that this author left them out.
    pub fn left_out_by(&self, cx: &Context, author: MemberId) -> MemberSet {
        let recent = self.reported_until_us[author.index()].iter().filter(|(_, until_us)| cx.now_us() < **until_us);
        recent.map(|(peer, _)| *peer).collect()
    }
}
