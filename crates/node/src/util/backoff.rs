//! The delays between the tries of anything that is retried for ever.

use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};

/// Yields delays that double up to a limit. Jitter moves each by up to a third either way, so that members which
/// failed together do not retry together.
pub(crate) struct Backoff {
    policy: ExponentialBuilder,
    delays: ExponentialBackoff,
    longest: Duration,
}

impl Backoff {
    pub fn new(first: Duration, longest: Duration) -> Self {
        // The library's jitter only adds, up to the whole delay again. Two thirds keeps the mean as it is given.
        let policy = ExponentialBuilder::new()
            .with_min_delay(first * 2 / 3)
            .with_max_delay(longest * 2 / 3)
            .with_jitter()
            .without_max_times();
        Self { policy, delays: policy.build(), longest }
    }

    /// Returns a backoff whose delays have jitter and do not grow.
    pub fn constant(delay: Duration) -> Self {
        Self::new(delay, delay)
    }

    /// Starts again from the first delay.
    pub fn reset(&mut self) {
        self.delays = self.policy.build();
    }

    pub fn next_delay(&mut self) -> Duration {
        self.delays.next().unwrap_or(self.longest)
    }

    /// Sleeps for the next delay.
    pub async fn sleep(&mut self) {
        tokio::time::sleep(self.next_delay()).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn delays_stay_within_a_third_of_a_doubling_that_ends_at_the_limit() {
        let mut backoff = Backoff::new(Duration::from_secs(3), Duration::from_secs(12));
        for _ in 0..100 {
            for mean_s in [3.0, 6.0, 12.0, 12.0, 12.0] {
                let ratio = backoff.next_delay().as_secs_f64() / mean_s;
                assert!((0.66..1.34).contains(&ratio), "{ratio} of {mean_s} s");
            }
            backoff.reset();
        }
    }
}
