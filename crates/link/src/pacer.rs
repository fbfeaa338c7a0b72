//! The pacer sets the rate at which all of a member's bulk leaves, over all its links. It stays just under the rate at
//! which a queue builds, which TCP would find only by filling the queue and losing packets.

/// TCP's own slow start protects a slower link until the first measurements come.
const FIRST_BYTES_PER_S: f64 = 4e6;
const LEAST_BYTES_PER_S: f64 = 16e3;
/// A queue is tolerated up to this, or one part in `TARGET_PARTS` of the round trip if that is more.
const LEAST_TARGET_US: u64 = 6_000;
const TARGET_PARTS: u64 = 16;
/// Shorter round trips are mostly the scheduler's noise.
const SHORTEST_ROUND_TRIP_US: u64 = 20_000;
/// The rate grows by this part in a round trip while a slow peer holds the stream.
const HELD_GROWTH: f64 = 0.01;
/// It grows by this part near the rate at which a queue last built, and by up to `MOST_GROWTH` far above that.
const LEAST_GROWTH: f64 = 0.03;
const MOST_GROWTH: f64 = 0.7;
/// Under a lasting backlog, the rate grows to at most this many times what was seen to leave. For bursts the factor is
/// `BURST_HEADROOM`.
const BACKLOG_HEADROOM: f64 = 1.3;
const BURST_HEADROOM: f64 = 2.0;
/// Up to this part of the most that has ever arrived, the rate has the headroom of bursts, so that a link that returns
/// is soon full.
const FAMILIAR_PART: f64 = 0.5;
/// The capacity is taken to be at least this part of the most that has arrived in `PEAK_ROUND_TRIPS`.
const PEAK_PART: f64 = 0.85;
const PEAK_ROUND_TRIPS: u64 = 6;
/// After this many cuts in a row that did not shorten the queue, it is not of this member's making.
const FUTILE_CUTS: u32 = 2;

/// Feedback is what the links measure together.
#[derive(Clone, Copy)]
pub(crate) struct Feedback {
    pub round_trip_us: u64,
    /// The queue is `None` until probes from after the last cut have been answered.
    pub queue_us: Option<u64>,
    /// Bulk left at this rate, a round trip ago.
    pub sent_bytes_per_s: u64,
    /// The same bulk arrived at this rate.
    pub delivered_bytes_per_s: u64,
}

/// A limit is a reason why bulk waits. Where several apply, the pacer goes by the last in this order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Limit {
    /// TCP takes no more on the links to a quorum.
    Sockets,
    /// Only links that a quorum could do without are behind.
    Stragglers,
    /// The bucket has no tokens.
    Rate,
}

/// A cut is one lowering of the rate, in answer to a queue.
#[derive(Clone, Copy)]
struct Cut {
    at_us: u64,
    queue_us: u64,
    /// The links then delivered this many bytes a second.
    capacity: f64,
    /// This many cuts in a row, up to this one, found the queue no shorter than the one before. It stays below
    /// `FUTILE_CUTS`.
    futile: u32,
}

pub(crate) struct Pacer {
    /// The rate is never below `LEAST_BYTES_PER_S`.
    bytes_per_s: f64,
    /// This is when [`Self::adjust`] last ran.
    adjusted_us: u64,
    /// This is the greatest limit that was noted since the last adjustment.
    limit: Option<Limit>,
    /// These are the first and last time of the latest unbroken run in which bulk had to wait.
    backlog_us: Option<(u64, u64)>,
    /// This is when bulk last waited for TCP.
    socket_full_us: Option<u64>,
    /// This is the highest rate that has ever arrived without a queue, and at least the first rate.
    most_delivered: f64,
    /// This is the time and the rate of the most that has arrived in the last few round trips. With it, a pause of
    /// either end is not taken for a loss of capacity.
    recent_peak: (u64, f64),
    /// This is the latest cut.
    cut: Option<Cut>,
}

impl Pacer {
    pub fn new() -> Self {
        Self {
            bytes_per_s: FIRST_BYTES_PER_S,
            adjusted_us: 0,
            limit: None,
            backlog_us: None,
            socket_full_us: None,
            most_delivered: FIRST_BYTES_PER_S,
            recent_peak: (0, 0.0),
            cut: None,
        }
    }

    pub fn bytes_per_s(&self) -> u64 {
        self.bytes_per_s as u64
    }

    /// Returns when the rate was last cut, or 0.
    pub fn cut_at_us(&self) -> u64 {
        self.cut.map_or(0, |cut| cut.at_us)
    }

    /// Returns since when bulk has waited without a break, if it still does.
    fn backlog_since_us(&self, now_us: u64) -> Option<u64> {
        self.backlog_us.filter(|(_, last_us)| now_us < last_us + SHORTEST_ROUND_TRIP_US).map(|(first_us, _)| first_us)
    }

    pub fn note_backlog(&mut self, now_us: u64, limit: Limit) {
        self.limit = self.limit.max(Some(limit));
        if limit != Limit::Rate {
            self.socket_full_us = Some(now_us);
        }
        self.backlog_us = Some((self.backlog_since_us(now_us).unwrap_or(now_us), now_us));
    }

    /// Returns whether it is time for [`Self::adjust`].
    pub fn wants_feedback(&self, now_us: u64) -> bool {
        now_us >= self.adjusted_us + SHORTEST_ROUND_TRIP_US / 4
    }

    /// Raises or cuts the rate. Returns whether the queue has turned out to be someone else's, or a longer route.
    pub fn adjust(&mut self, now_us: u64, feedback: Feedback) -> bool {
        debug_assert!(self.bytes_per_s >= LEAST_BYTES_PER_S);
        let round_trip_us = feedback.round_trip_us.max(SHORTEST_ROUND_TRIP_US);
        let passed_us = now_us - std::mem::replace(&mut self.adjusted_us, now_us);
        let limit = self.limit.take();
        let delivered = (feedback.delivered_bytes_per_s as f64).max(LEAST_BYTES_PER_S);
        if delivered >= self.recent_peak.1 || now_us > self.recent_peak.0 + PEAK_ROUND_TRIPS * round_trip_us {
            self.recent_peak = (now_us, delivered);
        }
        let Some(queue_us) = feedback.queue_us else { return false };
        let is_lasting = self.backlog_since_us(now_us).is_some_and(|since_us| now_us > since_us + round_trip_us);
        let target_us = LEAST_TARGET_US.max(round_trip_us / TARGET_PARTS);
        // Without a backlog, bursts make short queues that go by themselves.
        if queue_us > if is_lasting { target_us } else { 3 * target_us } {
            let capacity = delivered.max(PEAK_PART * self.recent_peak.1);
            let cut = Cut { at_us: now_us, queue_us, capacity, futile: 0 };
            let awaits_tcp = self.socket_full_us.is_some_and(|full_us| now_us < full_us + 2 * round_trip_us);
            return self.slow_down(cut, round_trip_us, is_lasting && !awaits_tcp);
        }
        self.most_delivered = self.most_delivered.max(delivered.min(self.bytes_per_s));
        let is_careful = is_lasting && self.bytes_per_s > FAMILIAR_PART * self.most_delivered;
        let (growth, headroom) = match limit.filter(|_| queue_us <= target_us / 2) {
            Some(Limit::Rate) => {
                let above = self.cut.map_or(f64::MAX, |cut| (self.bytes_per_s / cut.capacity - 1.05).max(0.0));
                ((LEAST_GROWTH + above).min(MOST_GROWTH), if is_careful { BACKLOG_HEADROOM } else { BURST_HEADROOM })
            }
            Some(Limit::Stragglers) => (HELD_GROWTH, BURST_HEADROOM),
            Some(Limit::Sockets) | None => return false,
        };
        let round_trips = (passed_us as f64 / round_trip_us as f64).min(0.5);
        let grown = self.bytes_per_s * (1.0 + growth * round_trips);
        self.bytes_per_s = grown.min(feedback.sent_bytes_per_s as f64 * headroom).max(self.bytes_per_s);
        false
    }

    /// Cuts the rate, unless the last cuts were futile. Returns true in that case.
    fn slow_down(&mut self, mut cut: Cut, round_trip_us: u64, is_kept_full: bool) -> bool {
        let before = self.cut.filter(|before| cut.at_us < before.at_us + 3 * (round_trip_us + cut.queue_us));
        if let Some(before) = before.filter(|before| cut.queue_us + round_trip_us / 20 > before.queue_us) {
            // What was let go before the last cut may still be leaving.
            let is_draining = self.socket_full_us.is_some_and(|full_us| full_us > before.at_us);
            cut.futile = if is_draining { 0 } else { before.futile + 1 };
            if cut.futile >= FUTILE_CUTS {
                self.cut = Some(Cut { at_us: cut.at_us, futile: 0, ..before });
                return true;
            }
        }
        // The longer the queue, the more is left free to drain it.
        let share = 0.92 - (cut.queue_us as f64 / (4 * round_trip_us) as f64).min(0.4);
        // Unless the pacer keeps the link full, the delay may be a stall at the peers, or TCP's own start.
        let least = if is_kept_full || before.is_some() { 0.0 } else { self.bytes_per_s / 2.0 };
        self.bytes_per_s = (cut.capacity * share).max(least).min(self.bytes_per_s * 0.98).max(LEAST_BYTES_PER_S);
        self.cut = Some(cut);
        false
    }
}
