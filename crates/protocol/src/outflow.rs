//! What a member's links can take at present.

use rorqual_types::MemberSet;

/// The driver gives it to the member before each poll. Offsets count the bytes of all [`crate::Action::Stream`]s.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Outflow {
    /// The stream has left for a quorum up to here, or will at once. A vertex takes no more.
    pub left_until: u64,
    /// The links want to be given the stream up to here.
    pub wanted_until: u64,
    /// How fast the stream may go.
    pub stream_bytes_per_s: u64,
    /// The peers whose links can take a handover now.
    pub free: MemberSet,
    /// The round trip of a usual link without any queue, or 0 if none is known.
    pub round_trip_us: u64,
    /// What queues and busy processors now add to that round trip.
    pub congestion_us: u64,
    /// The longest round trip of any link, without any queue.
    pub longest_round_trip_us: u64,
}

impl Outflow {
    /// Returns the outflow of links that have no rate, on which nothing needs to be sent ahead.
    pub fn unlimited(round_trip_us: u64) -> Self {
        Self {
            left_until: u64::MAX,
            wanted_until: u64::MAX,
            stream_bytes_per_s: u64::MAX,
            free: MemberSet::EMPTY,
            round_trip_us,
            congestion_us: 0,
            longest_round_trip_us: round_trip_us,
        }
    }

    /// Returns those of the peers whose links are not still busy with what went to them outside the stream.
    pub(crate) fn free_among(&self, peers: MemberSet) -> MemberSet {
        if self.is_unlimited() { peers } else { peers & self.free }
    }

    pub(crate) fn is_unlimited(&self) -> bool {
        self.left_until == u64::MAX
    }
}

/// The offsets at which an [`Outflow`] would let the member do more. The driver polls it when either is reached.
#[derive(Clone, Copy, Debug)]
pub struct AwaitedOutflow {
    pub(crate) left_until: Option<u64>,
    pub(crate) wanted_until: Option<u64>,
}

impl AwaitedOutflow {
    /// Tells whether the member should be polled. It calls `outflow` only if anything is awaited.
    pub fn is_met(&self, outflow: impl FnOnce() -> Outflow) -> bool {
        let is_reached = |awaited: Option<u64>, offset| awaited.is_some_and(|awaited| offset >= awaited);
        self.left_until.or(self.wanted_until).is_some() && {
            let outflow = outflow();
            is_reached(self.left_until, outflow.left_until) || is_reached(self.wanted_until, outflow.wanted_until)
        }
    }
}
