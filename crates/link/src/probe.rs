//! Measures one link. The receiver answers each probe with its clock, so the sender learns the round trip, the queue
//! on the way out, and how fast its bytes arrive. A peer can lie, so no one link's figure is trusted.

use std::collections::VecDeque;

/// A link without bulk is still measured this often, and one with little bulk every `LIGHT_EVERY_US`.
const IDLE_EVERY_US: u64 = 1_000_000;
const LIGHT_EVERY_US: u64 = 250_000;
const SHORTEST_GAP_US: u64 = 5_000;
/// This much bulk is worth a probe, and may always be on its way.
const WORTH_BYTES: u64 = 32 << 10;
const MAX_UNANSWERED: usize = 1024;
const MAX_SAMPLES: usize = 16;
/// The least delay is forgotten after one or two of these, since routes change and clocks drift.
const EPOCH_US: u64 = 10_000_000;
/// An echo is overdue this long after two round trips. One lost packet takes the second.
const OVERDUE_AFTER_US: u64 = 100_000;
/// A member's own writes cause this much jitter. What is beyond it has peaks `PEAK_FACTOR` times higher again, and
/// taking those for a queue would cut the rate again and again.
const OWN_JITTER_US: u64 = 2_000;
const PEAK_FACTOR: u64 = 4;
const SHORTEST_SPAN_US: u64 = 20_000;

/// This is the pacer's state at a write.
#[derive(Clone, Copy)]
pub(crate) struct Pacing {
    /// A pacer that holds bytes back needs more probes.
    pub has_backlog: bool,
    /// The pacer has released this much so far, to all links together.
    pub released_bytes: u64,
}

/// An echo answers the oldest probe that has had no answer.
#[derive(Clone, Copy, Debug)]
pub struct Echo {
    /// The receiver's clock showed this when it read the probe.
    pub clock_us: u64,
    /// TCP now sees this queue, both ways together, if the system tells. A longer delay is not the link's.
    pub tcp_queue_us: Option<u64>,
}

#[derive(Clone, Copy)]
struct Probe {
    sent_us: u64,
    /// This much bulk was written to this link before the probe.
    bulk_bytes: u64,
    /// The pacer had released this much by then, to all links together.
    released_bytes: u64,
}

/// A sample is a probe with its answer.
#[derive(Clone, Copy)]
struct Sample {
    probe: Probe,
    round_trip_us: u64,
    /// This is `u64::MAX` if the system did not tell.
    tcp_queue_us: u64,
    /// This time is on the receiver's clock.
    arrived_us: i64,
}

impl Sample {
    /// Returns the delay on the way out, plus the unknown difference between the two clocks.
    fn delay_us(&self) -> i64 {
        self.arrived_us - self.probe.sent_us as i64
    }
}

/// This keeps the least value of the last epoch and of this one.
#[derive(Clone, Copy)]
struct Least([i64; 2]);

impl Least {
    const NONE: Self = Self([i64::MAX; 2]);

    fn add(&mut self, value: i64, is_new_epoch: bool) {
        self.0 = if is_new_epoch { [self.0[1], value] } else { [self.0[0], self.0[1].min(value)] };
    }

    fn get(self) -> i64 {
        self.0[0].min(self.0[1])
    }
}

pub(crate) struct Probes {
    /// This counts all the bulk that was written to this link.
    bulk_bytes: u64,
    /// This is the probe that was sent last.
    last: Option<Probe>,
    /// These probes await their echoes, oldest first. There are at most `MAX_UNANSWERED`.
    unanswered: VecDeque<Probe>,
    /// These are the latest samples, oldest first. There are at most `MAX_SAMPLES`.
    samples: VecDeque<Sample>,
    epoch_ends_us: u64,
    least_delay_us: Least,
    least_round_trip_us: Least,
    /// This is a moving average of how far a delay is from the mean of its neighbours. A queue that grows adds nothing
    /// to it.
    jitter_us: u64,
}

impl Probes {
    pub fn new() -> Self {
        Self {
            bulk_bytes: 0,
            last: None,
            unanswered: VecDeque::new(),
            samples: VecDeque::new(),
            epoch_ends_us: 0,
            least_delay_us: Least::NONE,
            least_round_trip_us: Least::NONE,
            jitter_us: 0,
        }
    }

    /// Notes a write, and returns whether a probe goes before it.
    pub fn on_write(&mut self, now_us: u64, bulk_bytes: usize, pacing: Pacing) -> bool {
        let is_due = self.last.is_none_or(|last| {
            let gap_us = match self.bulk_bytes - last.bulk_bytes {
                bytes if pacing.has_backlog || bytes >= WORTH_BYTES => {
                    SHORTEST_GAP_US.max(self.round_trip_us().unwrap_or(0) / 6)
                }
                0 => IDLE_EVERY_US,
                _ => LIGHT_EVERY_US,
            };
            now_us >= last.sent_us + gap_us
        });
        let is_probed = is_due && self.unanswered.len() < MAX_UNANSWERED;
        if is_probed {
            let probe = Probe { sent_us: now_us, bulk_bytes: self.bulk_bytes, released_bytes: pacing.released_bytes };
            self.last = Some(probe);
            self.unanswered.push_back(probe);
        }
        self.bulk_bytes += bulk_bytes as u64;
        is_probed
    }

    /// Makes a sample of the oldest unanswered probe. An echo without a probe is ignored.
    pub fn on_echo(&mut self, now_us: u64, echo: Echo) {
        let Some(probe) = self.unanswered.pop_front() else { return };
        // The mask keeps a liar's clock from overflowing a difference.
        let arrived_us = (echo.clock_us & (u64::MAX >> 8)) as i64;
        let round_trip_us = now_us.saturating_sub(probe.sent_us);
        let sample = Sample { probe, round_trip_us, tcp_queue_us: echo.tcp_queue_us.unwrap_or(u64::MAX), arrived_us };
        let is_new_epoch = now_us >= self.epoch_ends_us;
        if is_new_epoch {
            self.epoch_ends_us = now_us + EPOCH_US;
        }
        self.least_delay_us.add(sample.delay_us(), is_new_epoch);
        self.least_round_trip_us.add(sample.round_trip_us as i64, is_new_epoch);
        let mut latest = self.samples.iter().rev().map(Sample::delay_us);
        if let (Some(middle_us), Some(first_us)) = (latest.next(), latest.next()) {
            let off_us = middle_us.abs_diff((first_us + sample.delay_us()) / 2).min(sample.round_trip_us);
            self.jitter_us = (15 * self.jitter_us + off_us) / 16;
        }
        if self.samples.len() == MAX_SAMPLES {
            self.samples.pop_front();
        }
        self.samples.push_back(sample);
        debug_assert!(self.samples.len() <= MAX_SAMPLES);
    }

    /// Returns the shortest recent round trip, which is the link's own without any queue.
    pub fn round_trip_us(&self) -> Option<u64> {
        (!self.samples.is_empty()).then(|| self.least_round_trip_us.get() as u64)
    }

    pub fn latest_round_trip_us(&self) -> Option<u64> {
        self.samples.back().map(|sample| sample.round_trip_us)
    }

    /// Returns how long the latest probe waited outside the network, as it does for a busy processor.
    pub fn busy_us(&self) -> u64 {
        let waited_us = |it: &Sample| it.round_trip_us.saturating_sub(self.least_round_trip_us.get() as u64);
        self.samples.back().map_or(0, |it| waited_us(it).saturating_sub(it.tcp_queue_us))
    }

    /// Returns whether much has been written and the peer has long been silent about it.
    pub fn is_overdue(&self, now_us: u64) -> bool {
        let allowed_us = self.round_trip_us().map_or(IDLE_EVERY_US, |it| 2 * it + OVERDUE_AFTER_US);
        self.unanswered.front().is_some_and(|probe| {
            now_us > probe.sent_us + allowed_us && self.bulk_bytes > probe.bulk_bytes + WORTH_BYTES
        })
    }

    /// Returns the newest samples, back to the first that was sent a part of a round trip earlier.
    fn span(&self, round_trip_parts: u64) -> Option<impl DoubleEndedIterator<Item = &Sample> + Clone> {
        let span_us = SHORTEST_SPAN_US.max(self.round_trip_us()? / round_trip_parts);
        let newest_us = self.samples.back()?.probe.sent_us;
        let first = self.samples.iter().rposition(|sample| sample.probe.sent_us + span_us <= newest_us)?;
        Some(self.samples.range(first..))
    }

    /// Returns the queue that has stood on the way out for a while, beyond the link's jitter. Only probes from
    /// `since_us` on count.
    pub fn queue_us(&self, since_us: u64) -> Option<u64> {
        let span = self.span(4).filter(|span| span.clone().all(|it| it.probe.sent_us >= since_us))?;
        let queue_us = |sample: &Sample| {
            let out_us = sample.delay_us() - self.least_delay_us.get();
            out_us.min(sample.round_trip_us as i64 - self.least_round_trip_us.get()).max(0) as u64
        };
        let noise_us = self.jitter_us + PEAK_FACTOR * self.jitter_us.saturating_sub(OWN_JITTER_US);
        Some(span.map(queue_us).min()?.saturating_sub(noise_us).min(self.samples.back()?.tcp_queue_us))
    }

    /// Returns the bytes that the pacer released between two probes about a round trip apart, over the time between
    /// them.
    fn rate(&self, time_us: impl Fn(&Sample) -> i64) -> Option<u64> {
        let mut span = self.span(1).or_else(|| self.span(4))?;
        let oldest = span.next()?;
        let newest = span.next_back()?;
        let passed_us = (time_us(newest) - time_us(oldest)).max(SHORTEST_SPAN_US as i64 / 2) as u64;
        Some((newest.probe.released_bytes - oldest.probe.released_bytes).saturating_mul(1_000_000) / passed_us)
    }

    /// Returns how fast the whole uplink's bulk left, a round trip ago.
    pub fn sent_bytes_per_s(&self) -> Option<u64> {
        self.rate(|sample| sample.probe.sent_us as i64)
    }

    /// Returns how fast that bulk came out of the uplink's queue, which the probes of any link pass too.
    pub fn delivered_bytes_per_s(&self) -> Option<u64> {
        self.rate(|sample| sample.arrived_us)
    }

    /// Takes the present delay for the link's own, since sending less did not shorten it.
    pub fn rebase(&mut self) {
        if let Some(least_us) = self.span(4).and_then(|span| span.map(Sample::delay_us).min()) {
            self.least_delay_us = Least([least_us; 2]);
        }
    }
}
