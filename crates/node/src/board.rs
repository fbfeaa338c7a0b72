//! What a member shows its API. It outlasts every era.

use std::sync::Mutex;
use std::sync::atomic::AtomicUsize;

use rorqual_api::model::CollateralStatus;
use rorqual_protocol::Halt;
use tokio::sync::watch;

use crate::meters::Meters;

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
    pub collateral: Mutex<Option<CollateralStatus>>,
}

impl Board {
    pub fn new() -> prometheus::Result<Self> {
        Ok(Self {
            meters: Meters::new()?,
            shown: watch::Sender::default(),
            room_bytes: AtomicUsize::new(usize::MAX),
            collateral: Mutex::default(),
        })
    }
}
