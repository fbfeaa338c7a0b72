//! The thread that joins a hardware enclave's report to its collateral, on the report's way to the protocol.

use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::Duration;

use rorqual_attest::{Collateral, Evidence};
use rorqual_protocol::Event;
use rorqual_types::boundary::Response;
use rorqual_types::limits::MAX_EVIDENCE_BYTES;

use super::CollateralCache;
use crate::driver::Inputs;
use crate::enclave::report::{RawReport, needs_collateral};
use crate::shared::SharedState;
use crate::util::clock::Clock;

const CHECK_EVERY: Duration = Duration::from_secs(3600);
/// The collateral is checked this often while the operator has a warning to act on.
const RECHECK_AFTER: Duration = Duration::from_secs(10);

/// Completes each report, and checks the last one's collateral again from time to time. Returns when the era's
/// `ResponseRouter` is dropped.
pub(crate) fn run(
    mut cache: CollateralCache,
    reports: &Receiver<RawReport>,
    shared: &SharedState,
    inputs: &Inputs,
    clock: Clock,
) {
    let mut latest = None;
    let mut warning = None::<String>;
    loop {
        let report = match reports.recv_timeout(if warning.is_some() { RECHECK_AFTER } else { CHECK_EVERY }) {
            Err(RecvTimeoutError::Disconnected) => return,
            received => received.ok(),
        };
        let is_new = report.is_some();
        latest = report.or(latest);
        let Some(RawReport { platform, term, raw }) = &latest else { continue };
        let mut evidence = Evidence { report: raw.clone(), collateral: Collateral::None };
        if needs_collateral(*platform) {
            let status;
            (evidence, status) = cache.complete(*platform, raw, clock.now().unix_ms / 1000);
            if let Some(text) = status.warning.as_ref().filter(|_| status.warning != warning) {
                tracing::warn!("{text}");
            }
            warning.clone_from(&status.warning);
            *shared.collateral.lock() = Some(status);
        }
        if is_new {
            // Peers would drop the link on larger evidence. Given none, they say why the key is refused.
            let evidence =
                Some(evidence.encode()).filter(|bytes| bytes.len() <= MAX_EVIDENCE_BYTES).unwrap_or_default();
            inputs.send_event(Event::Enclave(Response::Evidence { term: *term, evidence }));
        }
    }
}
