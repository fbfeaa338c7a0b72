//! How a node that waits for a seat learns of a later era.

use std::sync::Arc;
use std::time::Duration;

use rorqual_types::{Chain, Seat};
use tokio::task::JoinSet;

use super::Endpoint;
use super::dial_errors::DialErrorLog;
use crate::util::backoff::Backoff;

const POLL_EVERY: Duration = Duration::from_millis(250);

/// Greets each member again and again, until the set is dropped. A member that is in a later era says so, which
/// advances the endpoint's `latest_era`.
pub(crate) fn poll_for_era(endpoint: &Arc<Endpoint>, chain: &Arc<Chain>) -> JoinSet<()> {
    let ask = |(member, seat): (usize, Seat)| {
        let endpoint = Arc::clone(endpoint);
        let chain = Arc::clone(chain);
        let mut dial_errors = DialErrorLog::default();
        async move {
            let mut backoff = Backoff::constant(POLL_EVERY);
            loop {
                if let Err(error) = endpoint.dial(&chain, &seat).await {
                    dial_errors.note(member, endpoint.address(&seat), &error);
                }
                backoff.sleep().await;
            }
        }
    };
    chain.committee().seats().iter().cloned().enumerate().map(ask).collect()
}
