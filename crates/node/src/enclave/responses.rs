//! Passes the enclave's responses to the protocol. A hardware report goes by way of the collateral thread.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::{Duration, Instant};

use rorqual_protocol::Event;
use rorqual_types::boundary::{Platform, Refusal, Request, Response};
use rorqual_types::crypto::Identity;

use super::report::{RawReport, needs_collateral};
use crate::driver::{Inputs, Outbox};
use crate::shared::SharedState;
use crate::util::frames::Chunks;

/// Further reports are dropped, and the protocol asks again.
const MAX_WAITING_REPORTS: usize = 8;
/// The protocol asks for any report that it needs within this long of attaching.
const OWN_REQUEST_AFTER: Duration = Duration::from_secs(1);
/// Linux gives up on a TDX quote after 30 s.
const SLOW_REPORT: Duration = Duration::from_secs(35);

pub(crate) struct ResponseRouter {
    /// This is the platform of the enclave that the host last attached to.
    platform: Platform,
    identity: Option<Identity>,
    /// Whether that enclave has given a report in this era.
    has_report: bool,
    /// When to ask for a report that nobody else has asked for, since its collateral must be watched.
    ask_at: Option<Instant>,
    /// When to warn that the awaited report has not come.
    warn_at: Option<Instant>,
    reports: SyncSender<RawReport>,
    shared: Arc<SharedState>,
}

impl ResponseRouter {
    /// Also returns the receiver for the collateral thread, which ends when the router is dropped.
    pub fn new(shared: Arc<SharedState>) -> (Self, Receiver<RawReport>) {
        // A member may have no enclave in the new era, and must then not warn of its last one's collateral.
        *shared.collateral.lock() = None;
        let (reports, received) = mpsc::sync_channel(MAX_WAITING_REPORTS);
        (
            Self {
                platform: Platform::Software,
                identity: None,
                has_report: false,
                ask_at: None,
                warn_at: None,
                reports,
                shared,
            },
            received,
        )
    }

    pub(super) fn route(&mut self, response: Response, outbox: &Outbox, inputs: &Inputs) {
        self.note(&response);
        if self.ask_at.take_if(|at| *at <= Instant::now()).is_some() {
            outbox.push(&Chunks::frame(&Request::Attest { term: 0 }));
        }
        match response {
            Response::Evidence { term, evidence } if self.platform != Platform::Software => {
                let _ = self.reports.try_send(RawReport { platform: self.platform, term, raw: evidence });
            }
            Response::Attesting { .. } => {}
            _ => inputs.send_event(Event::Enclave(response)),
        }
    }

    fn note(&mut self, response: &Response) {
        match *response {
            Response::Attached { platform, identity, .. } => {
                self.platform = platform;
                if self.identity.replace(identity) != Some(identity) {
                    self.has_report = false;
                    *self.shared.collateral.lock() = None;
                }
                let lacks_report = needs_collateral(platform) && !self.has_report;
                self.ask_at = lacks_report.then(|| Instant::now() + OWN_REQUEST_AFTER);
                self.warn_at = None;
            }
            Response::Attesting { .. } => {
                self.ask_at = None;
                if *self.warn_at.get_or_insert_with(|| Instant::now() + SLOW_REPORT) <= Instant::now() {
                    tracing::warn!("the enclave's platform is slow to give evidence; check its quoting service");
                    self.warn_at = None;
                }
            }
            Response::Evidence { .. } => {
                self.has_report = true;
                self.ask_at = None;
                self.warn_at = None;
            }
            Response::Refused(Refusal::NoEvidence) => self.warn_at = None,
            _ => {}
        }
    }
}
