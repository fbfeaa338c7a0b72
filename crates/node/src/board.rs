//! What a member shows its API. It outlasts every era.

use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use rorqual_api::model::CollateralStatus;
use rorqual_protocol::Halt;
use rorqual_types::Chain;
use rorqual_types::era::Era;
use tokio::sync::watch;

use crate::clients::{Holdings, Quotas};
use crate::health::{Contacts, DiskHealth};
use crate::meters::Meters;
use crate::peers::SharedUplink;

/// How much of the log clients may see.
#[derive(Clone, Debug, Default)]
pub(crate) struct Shown {
    pub commits: u64,
    pub certified: u64,
    /// How many have every proof of an opening that they will get.
    pub proved: u64,
    pub halt: Option<Halt>,
}

pub(crate) struct Board {
    pub meters: Meters,
    pub shown: watch::Sender<Shown>,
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
    pub holdings: Mutex<Holdings>,
    pub reload_error: Mutex<Option<String>>,
}

impl Board {
    pub fn new() -> prometheus::Result<Self> {
        Ok(Self {
            meters: Meters::new()?,
            shown: watch::Sender::default(),
            room_bytes: AtomicUsize::new(usize::MAX),
            is_overloaded: AtomicBool::new(false),
            uplink: Mutex::default(),
            collateral: Mutex::default(),
            contacts: Mutex::default(),
            disk: Arc::default(),
            quotas: Quotas::new(),
            holdings: Mutex::default(),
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
