//! What the tasks of one era's links share.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use rorqual_types::{Chain, MemberId};
use tokio::sync::Notify;

use super::wire::silence_limit;
use super::{Endpoint, tips};
use crate::driver::Inputs;
use crate::shared::{Contacts, SharedUplink};

pub(super) struct Links {
    pub chain: Arc<Chain>,
    pub me: MemberId,
    pub endpoint: Arc<Endpoint>,
    pub uplink: Arc<SharedUplink>,
    pub contacts: Arc<Contacts>,
    pub inputs: Inputs,
    /// Leads to the thread that checks signatures on commits.
    pub tip_signatures: mpsc::Sender<tips::Unchecked>,
    /// A peer's signal is raised when it dials in, since it can then be dialled too. They are indexed by member.
    pub redial_signals: Vec<Notify>,
}

impl Links {
    pub fn silence_limit(&self) -> Duration {
        silence_limit(&self.chain)
    }
}
