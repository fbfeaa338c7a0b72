//! Shares the pacer's rate between the stream and the two lanes by weight, and a lane between its peers in turn.

use rorqual_types::{MemberId, MemberSet};

use crate::frame::Lane;

/// A class is a kind of bulk that has its own share of the rate.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Class {
    Stream,
    Lane(Lane),
}

impl Class {
    /// Of two classes that have been served equally, the earlier in this list goes first.
    const ALL: [Self; 3] = [Self::Stream, Self::Lane(Lane::Direct), Self::Lane(Lane::Repair)];

    /// Returns the class's place in [`Self::ALL`].
    fn index(self) -> usize {
        match self {
            Self::Stream => 0,
            Self::Lane(lane) => 1 + lane as usize,
        }
    }

    /// Returns what one byte counts against the class's share. With these costs, repair gets a quarter of the rate
    /// beside the stream. A byte that is handed over saves n−1 of the stream, so the direct lane gets most.
    fn cost_per_byte(self) -> u64 {
        match self {
            Self::Stream => 4,
            Self::Lane(Lane::Direct) => 1,
            Self::Lane(Lane::Repair) => 12,
        }
    }
}

pub(crate) struct FairQueue {
    /// Each entry says how far a class is ahead of its share, in bytes times their cost.
    lead: [u64; 3],
    /// Each entry is the peer that a lane served last.
    last_served: [MemberId; 2],
}

impl FairQueue {
    pub fn new(me: MemberId) -> Self {
        Self { lead: [0; 3], last_served: [me; 2] }
    }

    /// Returns the class that is least ahead of its share, among those that have something to send.
    pub fn next_class(&self, has_demand: impl Fn(Class) -> bool) -> Option<Class> {
        Class::ALL.into_iter().filter(|class| has_demand(*class)).min_by_key(|class| self.lead[class.index()])
    }

    /// Counts the bytes that the class which [`Self::next_class`] chose has sent.
    pub fn charge(&mut self, class: Class, bytes: usize) {
        // A class that was idle has saved up nothing.
        let least = self.lead[class.index()];
        self.lead = self.lead.map(|lead| lead.saturating_sub(least));
        self.lead[class.index()] = class.cost_per_byte() * bytes as u64;
    }

    /// Returns the peer whose turn it is in a lane, among those for which something waits there.
    pub fn next_peer(&mut self, lane: Lane, among: MemberSet) -> MemberId {
        debug_assert!(!among.is_empty());
        let last = &mut self.last_served[lane as usize];
        *last = among.next_after(Some(*last)).unwrap_or(*last);
        *last
    }
}
