//! The time by which commits age. A wrong clock may put deleting off, and must never bring it forward.

use rorqual_protocol::Now;

/// A jump of the wall clock counts only once it has lasted for one or two of these intervals.
const INTERVAL_MS: u64 = 600_000;

/// Gives the earlier of two times. One is the log's agreed time, which runs on while the log is quiet. The other is the
/// wall clock, since the agreed time of a small committee can be one member's, and never goes back.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct RetentionClock {
    /// Holds the last commit's timestamp, and the monotonic time at which it was first seen.
    agreed: Option<(u64, u64)>,
    /// Holds the lowest value of wall clock less monotonic time, in the last interval and in this one.
    least_offsets_ms: [Option<i128>; 2],
    /// Numbers the present interval of monotonic time.
    interval: u64,
}

impl RetentionClock {
    /// Moves the clock on, and returns its Unix time. `agreed_ms` is the last commit's timestamp.
    pub fn advance(&mut self, now: Now, agreed_ms: Option<u64>) -> u64 {
        let monotonic_ms = now.monotonic_us / 1000;
        let offset_ms = i128::from(now.unix_ms) - i128::from(monotonic_ms);
        if std::mem::replace(&mut self.interval, monotonic_ms / INTERVAL_MS) != monotonic_ms / INTERVAL_MS {
            self.least_offsets_ms = [self.least_offsets_ms[1], None];
        }
        self.least_offsets_ms[1] = Some(self.least_offsets_ms[1].map_or(offset_ms, |least| least.min(offset_ms)));
        let least_offset_ms = self.least_offsets_ms.into_iter().flatten().min().unwrap_or(offset_ms);
        let wall_ms = u64::try_from(least_offset_ms + i128::from(monotonic_ms)).unwrap_or(0);

        if self.agreed.map(|(timestamp_ms, _)| timestamp_ms) != agreed_ms {
            self.agreed = agreed_ms.map(|timestamp_ms| (timestamp_ms, monotonic_ms));
        }
        let run_on =
            |(timestamp_ms, seen_ms): (u64, u64)| timestamp_ms.saturating_add(monotonic_ms.saturating_sub(seen_ms));
        self.agreed.map_or(wall_ms, run_on).min(wall_ms)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START_MS: u64 = 1_800_000_000_000;
    const MONTH_MS: u64 = 30 * 86_400_000;

    fn at(elapsed_ms: u64, ahead_ms: u64) -> Now {
        Now { monotonic_us: elapsed_ms * 1000, unix_ms: START_MS + elapsed_ms + ahead_ms }
    }

    #[test]
    fn a_wall_clock_that_is_always_ahead_counts_for_nothing() {
        let mut clock = RetentionClock::default();
        for elapsed_ms in (0..5 * INTERVAL_MS).step_by(1000) {
            assert_eq!(clock.advance(at(elapsed_ms, MONTH_MS), Some(START_MS)), START_MS + elapsed_ms);
        }
    }

    #[test]
    fn a_short_jump_counts_for_nothing_even_if_the_log_takes_it_over() {
        let mut clock = RetentionClock::default();
        clock.advance(at(INTERVAL_MS - 1000, 0), Some(START_MS));
        assert_eq!(clock.advance(at(INTERVAL_MS, MONTH_MS), Some(START_MS + MONTH_MS)), START_MS + INTERVAL_MS);
        assert_eq!(clock.advance(at(2 * INTERVAL_MS, 0), Some(START_MS + MONTH_MS)), START_MS + 2 * INTERVAL_MS);
    }

    #[test]
    fn a_lasting_jump_that_the_log_agrees_with_counts() {
        let mut clock = RetentionClock::default();
        clock.advance(at(0, 0), Some(START_MS));
        clock.advance(at(INTERVAL_MS, MONTH_MS), Some(START_MS + MONTH_MS + INTERVAL_MS));
        let now = at(2 * INTERVAL_MS, MONTH_MS);
        assert_eq!(clock.advance(now, Some(now.unix_ms)), now.unix_ms);
    }
}
