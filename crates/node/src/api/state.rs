//! The state that every route is given.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use axum::http::StatusCode;
use parking_lot::Mutex;
use rorqual_protocol::{Ledger, Member, TransactionState};
use rorqual_store::Reader;
use rorqual_types::TransactionId;
use rorqual_types::crypto::Signer;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::reads::StoreReads;
use crate::clients::Budget;
use crate::driver::Inputs;
use crate::health::{FollowerHealth, MemberHealth};
use crate::http::ApiError;
use crate::latest_era::LatestEra;
use crate::shared::{Finality, SharedState, VisibleLog};

/// Of request bodies that are being read or accepted, with their ids.
const BODY_BUDGET_BYTES: usize = 128 << 20;
/// Of the ids that clients wait for.
const WAIT_BUDGET_BYTES: usize = 64 << 20;
/// A request that needs a commit's certificate waits for it this long.
pub(super) const CERTIFICATE_TIMEOUT: Duration = Duration::from_secs(5);
const ASK_TIMEOUT: Duration = Duration::from_secs(10);
/// Of commits that are being written to readers.
const READER_BUDGET_BYTES: usize = 96 << 20;

pub(crate) enum Role {
    Member(MemberRole),
    Follower(FollowerRole),
}

pub(crate) struct MemberRole {
    pub inputs: Inputs,
    pub health: Arc<MemberHealth>,
    pub mempool_bytes: usize,
    pub signer: Arc<dyn Signer>,
}

/// What a follower shows its API.
pub(crate) struct FollowerRole {
    pub ledger: Arc<Mutex<Ledger>>,
    pub health: Arc<FollowerHealth>,
}

impl FollowerRole {
    pub(super) fn lookup(&self, id: &TransactionId) -> Option<TransactionState> {
        self.ledger.lock().locate(id).map(|(commit, position)| TransactionState::Ordered { commit, position })
    }
}

pub(crate) struct Api {
    pub(super) latest_era: Arc<LatestEra>,
    pub(super) reader: Reader,
    pub(super) reads: StoreReads,
    pub(super) shared: Arc<SharedState>,
    pub(super) role: Role,
    pub(super) body_budget: Arc<Budget>,
    pub(super) wait_budget: Arc<Budget>,
    pub(super) reader_budget: Arc<Semaphore>,
    /// How many transactions the log had when the store last said so, for the metrics of a node whose disk hangs.
    pub(super) ordered_transactions: AtomicU64,
}

impl Api {
    pub fn new(latest_era: Arc<LatestEra>, reader: Reader, shared: Arc<SharedState>, role: Role) -> Arc<Self> {
        Arc::new(Self {
            latest_era,
            reads: StoreReads::new(reader.clone()),
            reader,
            shared,
            role,
            body_budget: Budget::new(BODY_BUDGET_BYTES),
            wait_budget: Budget::new(WAIT_BUDGET_BYTES),
            reader_budget: Arc::new(Semaphore::new(READER_BUDGET_BYTES)),
            ordered_transactions: AtomicU64::new(0),
        })
    }

    pub(super) fn visible(&self) -> VisibleLog {
        self.shared.visible.borrow().clone()
    }

    pub(super) fn member(&self) -> Result<&MemberRole, ApiError> {
        match &self.role {
            Role::Member(member) => Ok(member),
            Role::Follower(_) => {
                Err(ApiError::new(StatusCode::FORBIDDEN, "this is a follower, which only serves the log; ask a member"))
            }
        }
    }

    pub(super) async fn ask<T: Send + 'static>(
        &self,
        question: impl FnOnce(&Member) -> T + Send + 'static,
    ) -> Result<T, ApiError> {
        let late = |_| ApiError::unavailable(format!("this member has not answered for {ASK_TIMEOUT:?}; see /readyz"));
        timeout(ASK_TIMEOUT, self.member()?.inputs.ask(question)).await.map_err(late)?.ok_or_else(ApiError::stopping)
    }

    pub(super) async fn await_proof(&self, index: u64) {
        // The board outlives this borrow, so the wait cannot fail.
        let _ = self.shared.visible.subscribe().wait_for(|visible| visible.proves(index)).await;
    }

    /// Waits until a commit is on disk, with this finality.
    pub(super) async fn await_commit(&self, index: u64, finality: Finality) -> Result<(), ApiError> {
        let mut visible = self.shared.visible.subscribe();
        let visible = visible.wait_for(|visible| visible.commits(finality) > index || visible.halt.is_some()).await;
        let visible = visible.map_err(|_| ApiError::stopping())?;
        match &visible.halt {
            Some(halt) if visible.commits(finality) <= index => Err(ApiError::halted(halt)),
            _ => Ok(()),
        }
    }
}
