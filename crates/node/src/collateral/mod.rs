//! The thread that joins a hardware enclave's report to its collateral, on the report's way to the protocol.

mod keeper;
mod service;

use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::time::Duration;

use parking_lot::Mutex;
use rorqual_attest::{Collateral, Evidence};
use rorqual_protocol::Event;
use rorqual_types::Term;
use rorqual_types::boundary::{Platform, Request, Response};
use rorqual_types::limits::MAX_EVIDENCE_BYTES;

use crate::board::Board;
use crate::chunks::Chunks;
use crate::clock::Clock;
use crate::driver::Inputs;
use crate::effects::Effects;

pub(crate) use keeper::Keeper;

/// More are dropped, and the protocol asks again.
const MAX_WAITING_REPORTS: usize = 8;
const LOOK_EVERY: Duration = Duration::from_secs(3600);
/// While the operator has a warning to act on.
const LOOK_AGAIN_AFTER: Duration = Duration::from_secs(10);

pub(crate) struct Report {
    platform: Platform,
    term: Term,
    raw: Vec<u8>,
}

pub(crate) struct Courier {
    /// Of the enclave that was last opened.
    platform: Mutex<Platform>,
    reports: SyncSender<Report>,
}

impl Courier {
    pub fn new() -> (Self, Receiver<Report>) {
        let (reports, received) = mpsc::sync_channel(MAX_WAITING_REPORTS);
        (Self { platform: Mutex::new(Platform::Software), reports }, received)
    }
}

fn needs_collateral(platform: Platform) -> bool {
    matches!(platform, Platform::Sgx | Platform::Tdx | Platform::Snp)
}

/// Every response of the enclave goes to the protocol through here.
pub(crate) fn pass_on(response: Response, effects: &Effects, inputs: &Inputs) {
    let platform = &mut *effects.courier.platform.lock();
    match response {
        Response::Evidence { term, evidence } if *platform != Platform::Software => {
            let _ = effects.courier.reports.try_send(Report { platform: *platform, term, raw: evidence });
        }
        Response::Opened { platform: opened, .. } => {
            (*platform, *effects.board.collateral.lock()) = (opened, None);
            // The protocol asks for none if the key is certified already, and the collateral must be watched.
            if needs_collateral(opened) {
                effects.enclave.push(&Chunks::frame(&Request::Attest { term: 0 }));
            }
            inputs.tell(Event::Enclave(response));
        }
        _ => inputs.tell(Event::Enclave(response)),
    }
}

/// Ends with the era's courier.
pub(crate) fn run(mut keeper: Keeper, reports: &Receiver<Report>, board: &Board, inputs: &Inputs, clock: Clock) {
    let (mut latest, mut warning) = (None, None::<String>);
    loop {
        let report = match reports.recv_timeout(if warning.is_some() { LOOK_AGAIN_AFTER } else { LOOK_EVERY }) {
            Err(RecvTimeoutError::Disconnected) => return,
            received => received.ok(),
        };
        let is_new = report.is_some();
        latest = report.or(latest);
        let Some(Report { platform, term, raw }) = &latest else { continue };
        let mut evidence = Evidence { report: raw.clone(), collateral: Collateral::None };
        if needs_collateral(*platform) {
            let status;
            (evidence, status) = keeper.complete(*platform, raw, clock.now().unix_ms / 1000);
            if let Some(text) = status.warning.as_ref().filter(|_| status.warning != warning) {
                tracing::warn!("{text}");
            }
            warning.clone_from(&status.warning);
            *board.collateral.lock() = Some(status);
        }
        if is_new {
            // Peers would drop the link on more. Without any they say why it is refused.
            let evidence =
                Some(evidence.encode()).filter(|bytes| bytes.len() <= MAX_EVIDENCE_BYTES).unwrap_or_default();
            inputs.tell(Event::Enclave(Response::Evidence { term: *term, evidence }));
        }
    }
}
