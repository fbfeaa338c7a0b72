//! What a node's threads publish for its API. It outlasts every era.

use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use rorqual_api::model::CollateralStatus;
use rorqual_types::Chain;
use rorqual_types::era::Era;
use tokio::sync::watch;

use super::{Contacts, DiskHealth, Metrics, SharedUplink, VisibleLog};
use crate::clients::{MempoolUsage, Quotas};

pub(crate) struct SharedState {
    pub metrics: Metrics,
    pub visible: watch::Sender<VisibleLog>,
    /// The mempool had this much room at the last poll.
    pub room_bytes: AtomicUsize,
    /// The member refused new transactions at the last poll, because they would wait too long.
    pub is_overloaded: AtomicBool,
    /// Points to the present era's uplink. A follower has none.
    pub uplink: Mutex<Weak<SharedUplink>>,
    /// It is `None` until the collateral of the present enclave has been checked, and if that needs none.
    pub collateral: Mutex<Option<CollateralStatus>>,
    /// Holds the contacts of the latest era whose links have started.
    contacts: Mutex<Option<(Era, Arc<Contacts>)>>,
    pub disk: Arc<DiskHealth>,
    pub quotas: Arc<Quotas>,
    /// It is replaced at the start of each era.
    pub mempool_usage: Mutex<MempoolUsage>,
    /// Says why the API's changed files are not in force, if they are not.
    pub reload_error: Mutex<Option<String>>,
}

impl SharedState {
    pub fn new() -> prometheus::Result<Self> {
        Ok(Self {
            metrics: Metrics::new()?,
            visible: watch::Sender::default(),
            room_bytes: AtomicUsize::new(usize::MAX),
            is_overloaded: AtomicBool::new(false),
            uplink: Mutex::default(),
            collateral: Mutex::default(),
            contacts: Mutex::default(),
            disk: Arc::default(),
            quotas: Quotas::new(),
            mempool_usage: Mutex::default(),
            reload_error: Mutex::default(),
        })
    }

    /// Starts empty contacts for an era, in place of the earlier ones.
    pub fn begin_contacts(&self, chain: &Chain) -> Arc<Contacts> {
        let contacts = Arc::new(Contacts::new(chain.committee().size()));
        *self.contacts.lock() = Some((chain.era(), Arc::clone(&contacts)));
        contacts
    }

    /// Returns the contacts if they are of this era. Members are numbered anew in each, so another era's say nothing.
    pub fn contacts(&self, era: Era) -> Option<Arc<Contacts>> {
        self.contacts.lock().clone().filter(|(of, _)| *of == era).map(|(_, contacts)| contacts)
    }
}
