//! Under lasting overload, refuses what would wait long, so that what is accepted is still ordered soon.
//!
//! The limit holds only while the queue moves. A stalled member accepts all that its mempool has room for.

/// The queue is judged once a span, which is this long or four rounds.
const LEAST_SPAN_US: u64 = 250_000;
/// It is overloaded after this many spans in a row in which the queue never ran empty.
const BUSY_SPANS: u32 = 2;
/// The queue may then hold this many round trips' worth, within these bounds.
const WAIT_ROUND_TRIPS: u64 = 6;
const LEAST_WAIT_US: u64 = 50_000;
const MOST_WAIT_US: u64 = 600_000;

/// The member's state at one poll.
#[derive(Clone, Copy)]
pub(super) struct Reading {
    pub now_us: u64,
    pub queued_bytes: usize,
    /// All that has left the queue so far.
    pub left_bytes: u64,
    pub round_us: u64,
    pub round_trip_us: u64,
}

#[derive(Default)]
pub(super) struct Admission {
    /// When the present span began.
    span_from_us: u64,
    /// How much had left the queue by then.
    left_before_bytes: u64,
    /// Whether the queue has been empty in this span.
    has_run_empty: bool,
    /// Whether it has been at its limit in this span.
    has_reached_limit: bool,
    /// In how many spans in a row the queue has moved, and has either never run empty or reached its limit.
    busy_spans: u32,
    /// How fast the queue moved in the last span.
    bytes_per_s: u64,
    /// The queue has a limit only while the member is overloaded.
    limit_bytes: Option<usize>,
}

impl Admission {
    pub fn is_limiting(&self) -> bool {
        self.limit_bytes.is_some()
    }

    /// A batch of any size is taken while the queue is below its limit.
    pub fn admits(&self, queued_bytes: usize) -> bool {
        self.limit_bytes.is_none_or(|limit_bytes| queued_bytes < limit_bytes)
    }

    /// Returns when it needs the next reading at the latest.
    pub fn update(&mut self, reading: Reading) -> u64 {
        let span_us = LEAST_SPAN_US.max(4 * reading.round_us);
        if reading.now_us >= self.span_from_us + span_us {
            self.end_span(reading);
        }
        self.has_run_empty |= reading.queued_bytes == 0;
        self.has_reached_limit |= !self.admits(reading.queued_bytes);
        if self.is_limiting() { self.span_from_us + span_us } else { u64::MAX }
    }

    fn end_span(&mut self, Reading { now_us, left_bytes, round_trip_us, .. }: Reading) {
        let moved_bytes = left_bytes.saturating_sub(self.left_before_bytes);
        let bytes_per_s = moved_bytes * 1_000_000 / (now_us - self.span_from_us);
        let is_busy = moved_bytes > 0 && (!self.has_run_empty || self.has_reached_limit);
        let busy_spans = if is_busy { self.busy_spans.saturating_add(1) } else { 0 };
        let wait_us = (WAIT_ROUND_TRIPS * round_trip_us).clamp(LEAST_WAIT_US, MOST_WAIT_US);
        let limit_bytes = 1 + (bytes_per_s + self.bytes_per_s) / 2 * wait_us / 1_000_000;
        *self = Self {
            span_from_us: now_us,
            left_before_bytes: left_bytes,
            has_run_empty: false,
            has_reached_limit: false,
            busy_spans,
            bytes_per_s,
            limit_bytes: (busy_spans >= BUSY_SPANS).then_some(limit_bytes as usize),
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Reads every 10 ms for a second, while a queue of 10 MB moves at this rate.
    fn run(admission: &mut Admission, from_s: u64, left_bytes: &mut u64, bytes_per_s: u64) {
        for now_us in (from_s * 1_000_000..).step_by(10_000).take(100) {
            *left_bytes += bytes_per_s / 100;
            let left_bytes = *left_bytes;
            admission.update(Reading {
                now_us,
                queued_bytes: 10 << 20,
                left_bytes,
                round_us: 0,
                round_trip_us: 100_000,
            });
        }
    }

    #[test]
    fn a_standing_queue_is_held_to_what_leaves_in_six_round_trips() {
        let mut admission = Admission::default();
        run(&mut admission, 0, &mut 0, 1_000_000);
        assert!(admission.admits(590_000) && !admission.admits(610_000));
    }

    #[test]
    fn a_stall_lifts_the_limit() {
        let mut admission = Admission::default();
        let mut left_bytes = 0;
        run(&mut admission, 0, &mut left_bytes, 1_000_000);
        run(&mut admission, 1, &mut left_bytes, 0);
        assert!(admission.admits(usize::MAX));
    }
}
