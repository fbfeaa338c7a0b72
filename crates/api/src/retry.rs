//! Decides whether a failed request is worth repeating, and how long to pause first.

use std::time::Duration;

use anyhow::Error;
use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};

use crate::remote::{ConnectError, Refused};

/// The backoff starts here and doubles. Jitter then lengthens each pause by up to as much again.
const MIN_BACKOFF: Duration = Duration::from_millis(50);
/// The backoff stops growing this early, so that a busy member's queue does not run dry and a restart is soon noticed.
pub(crate) const MAX_BACKOFF: Duration = Duration::from_millis(200);
/// A member puts this `Retry-After`, the least above zero that the header can say, on every 429 and 503 for which it
/// has no estimate. A full mempool has room again within a few rounds, so a whole second's pause would leave the
/// member idle. The backoff alone therefore applies. A longer value comes from a quota, and is obeyed.
const UNSPECIFIC_RETRY_AFTER: Duration = Duration::from_secs(1);
/// A node may be faulty, so it cannot ask for a longer pause than this.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(10);

/// Returns whether the same request can succeed later. It can, unless the TLS check failed or the node refused it with
/// a status that does not mean "busy" or "unavailable".
pub fn is_transient(error: &Error) -> bool {
    !matches!(error.downcast_ref(), Some(ConnectError::Untrusted(_)))
        && Refused::status_of(error).is_none_or(|status| matches!(status, 408 | 429 | 502..=504))
}

/// The pauses between consecutive failures at one peer. They have jitter, so that clients do not retry in step.
#[derive(Debug)]
pub struct Backoff(ExponentialBackoff);

impl Default for Backoff {
    fn default() -> Self {
        let builder = ExponentialBuilder::new().with_min_delay(MIN_BACKOFF).with_max_delay(MAX_BACKOFF);
        Self(builder.with_jitter().without_max_times().build())
    }
}

impl Backoff {
    /// Returns how long to pause after `error`: the next step of the backoff, on top of any `Retry-After`.
    pub fn pause_after(&mut self, error: &Error) -> Duration {
        let asked = error.downcast_ref::<Refused>().and_then(|refused| refused.retry_after);
        let asked = asked.filter(|asked| *asked > UNSPECIFIC_RETRY_AFTER).unwrap_or_default();
        asked.min(MAX_RETRY_AFTER) + self.0.next().unwrap_or(MAX_BACKOFF)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use anyhow::anyhow;

    use super::*;
    use crate::mock::{MockNode, answer};

    #[test]
    fn pauses_double_up_to_a_limit_and_have_jitter() {
        let mut backoff = Backoff::default();
        let pauses: Vec<_> = (0..50).map(|_| backoff.pause_after(&anyhow!("down"))).collect();
        for (pause, least_ms) in pauses.iter().zip([50, 100].into_iter().chain([200; 48])) {
            // backon multiplies in floating point.
            assert!((least_ms - 1..=2 * least_ms).contains(&pause.as_millis()), "{pauses:?}");
        }
        assert!(pauses.iter().collect::<HashSet<_>>().len() > 10);
    }

    #[tokio::test]
    async fn retry_after_is_obeyed_from_two_seconds_up_to_a_bound() {
        let date = "Fri, 31 Dec 2100 23:59:59 GMT";
        let most = u64::MAX.to_string();
        for (header, seconds) in [("0", 0), ("1", 0), ("2", 2), ("1000", 10), (&most, 10), ("-5", 0), (date, 0)] {
            let node = MockNode::start(&[answer(429, &format!("retry-after: {header}\r\n"))]).await;
            let error = node.remote.get("/").await.unwrap_err().context("it survives a context");
            assert!(is_transient(&error));
            assert_eq!(Backoff::default().pause_after(&error).as_secs(), seconds, "{header}");
        }
    }
}
