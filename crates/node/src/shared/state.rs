//! What a member shows its API. It outlasts every era.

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
    /// In the mempool, as of the last poll.
    pub room_bytes: AtomicUsize,
    pub is_overloaded: AtomicBool,
    /// That of the present era. A follower has none.
    pub uplink: Mutex<Weak<SharedUplink>>,
    pub collateral: Mutex<Option<CollateralStatus>>,
    /// Those of the present era.
    contacts: Mutex<Option<(Era, Arc<Contacts>)>>,
    pub disk: Arc<DiskHealth>,
    pub quotas: Arc<Quotas>,
    pub mempool_usage: Mutex<MempoolUsage>,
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

    pub fn begin_contacts(&self, chain: &Chain) -> Arc<Contacts> {
        let contacts = Arc::new(Contacts::new(chain.committee().size()));
        *self.contacts.lock() = Some((chain.era(), Arc::clone(&contacts)));
        contacts
    }

    /// Members are numbered anew in each era, so another era's contacts say nothing.
    pub fn contacts(&self, era: Era) -> Option<Arc<Contacts>> {
        self.contacts.lock().clone().filter(|(of, _)| *of == era).map(|(_, contacts)| contacts)
    }
}
