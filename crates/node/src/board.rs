//! What a member shows its API. It outlasts every era.

use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Mutex, Weak};

use rorqual_api::model::CollateralStatus;
use rorqual_protocol::Halt;
use tokio::sync::watch;

use crate::meters::Meters;
use crate::peers::SharedUplink;

/// How much of the log clients may see.
#[derive(Clone, Debug, Default)]
pub(crate) struct Shown {
    pub commits: u64,
    pub certified: u64,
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
        })
    }
}
