//! Passes the enclave's responses to the protocol. A hardware report goes by way of the collateral thread.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, SyncSender};

use rorqual_protocol::Event;
use rorqual_types::boundary::{Platform, Request, Response};

use super::report::{RawReport, needs_collateral};
use crate::driver::{Inputs, Outbox};
use crate::shared::SharedState;
use crate::util::frames::Chunks;

/// Further reports are dropped, and the protocol asks again.
const MAX_WAITING_REPORTS: usize = 8;

pub(crate) struct ResponseRouter {
    /// This is the platform of the enclave that the host last attached to.
    platform: Platform,
    reports: SyncSender<RawReport>,
    shared: Arc<SharedState>,
}

impl ResponseRouter {
    /// Also returns the receiver for the collateral thread, which ends when the router is dropped.
    pub fn new(shared: Arc<SharedState>) -> (Self, Receiver<RawReport>) {
        // A member may have no enclave in the new era, and must then not warn of its last one's collateral.
        *shared.collateral.lock() = None;
        let (reports, received) = mpsc::sync_channel(MAX_WAITING_REPORTS);
        (Self { platform: Platform::Software, reports, shared }, received)
    }

    pub(super) fn route(&mut self, response: Response, outbox: &Outbox, inputs: &Inputs) {
        match response {
            Response::Evidence { term, evidence } if self.platform != Platform::Software => {
                let _ = self.reports.try_send(RawReport { platform: self.platform, term, raw: evidence });
            }
            Response::Attached { platform, .. } => {
                self.platform = platform;
                *self.shared.collateral.lock() = None;
                // The protocol asks for no report if the key is certified already, but the collateral must be watched.
                if needs_collateral(platform) {
                    outbox.push(&Chunks::frame(&Request::Attest { term: 0 }));
                }
                inputs.send_event(Event::Enclave(response));
            }
            _ => inputs.send_event(Event::Enclave(response)),
        }
    }
}
