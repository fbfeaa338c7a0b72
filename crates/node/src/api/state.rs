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
use rorqual_types::era::Era;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::reads::StoreReads;
use crate::clients::Budget;
use crate::driver::Inputs;
use crate::health::{FollowerHealth, MemberHealth};
use crate::http::ApiError;
use crate::latest_era::LatestEra;
use crate::shared::{Finality, SharedState, VisibleLog};

/// Bounds the memory of request bodies that are being read or accepted, with their ids.
const BODY_BUDGET_BYTES: usize = 128 << 20;
/// Bounds the memory of the ids that clients wait for.
const WAIT_BUDGET_BYTES: usize = 64 << 20;
/// A request that needs a commit's certificate waits for it this long.
pub(super) const CERTIFICATE_TIMEOUT: Duration = Duration::from_secs(5);
const ASK_TIMEOUT: Duration = Duration::from_secs(10);
/// Bounds the memory of commits that are being written to readers.
const READER_BUDGET_BYTES: usize = 96 << 20;

/// Holds what only a member, or only a follower, gives its API.
pub(crate) enum Role {
    Member(MemberRole),
    Follower(FollowerRole),
}

pub(crate) struct MemberRole {
    pub inputs: Inputs,
    pub health: Arc<MemberHealth>,
    /// This is the mempool's limit, which a refusal names.
    pub mempool_bytes: usize,
    pub signer: Arc<dyn Signer>,
}

pub(crate) struct FollowerRole {
    /// Knows the place of each transaction in the duplicate window.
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
    /// Use this only for what is in memory. Whatever may touch the disk goes through `reads`.
    pub(super) reader: Reader,
    pub(super) reads: StoreReads,
    pub(super) shared: Arc<SharedState>,
    pub(super) role: Role,
    pub(super) body_budget: Arc<Budget>,
    pub(super) wait_budget: Arc<Budget>,
    pub(super) reader_budget: Arc<Semaphore>,
    /// The log had this many transactions when the store last said so. It serves the metrics of a node whose disk
    /// hangs.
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

    /// Returns the member's part of the state, or the error that a follower answers with.
    pub(super) fn member(&self) -> Result<&MemberRole, ApiError> {
        match &self.role {
            Role::Member(member) => Ok(member),
            Role::Follower(_) => {
                Err(ApiError::new(StatusCode::FORBIDDEN, "this is a follower, which only serves the log; ask a member"))
            }
        }
    }

    /// Runs `question` on the protocol's task, and returns its answer.
    pub(super) async fn ask<T: Send + 'static>(
        &self,
        question: impl FnOnce(&Member) -> T + Send + 'static,
    ) -> Result<T, ApiError> {
        let late = |_| ApiError::unavailable(format!("this member has not answered for {ASK_TIMEOUT:?}; see /readyz"));
        timeout(ASK_TIMEOUT, self.member()?.inputs.ask(question)).await.map_err(late)?.ok_or_else(ApiError::stopping)
    }

    /// Waits until a commit has every proof of its opening that it will get.
    pub(super) async fn await_proof(&self, index: u64) {
        // The sender outlives this borrow, so the wait cannot fail.
        let _ = self.shared.visible.subscribe().wait_for(|visible| visible.proves(index)).await;
    }

    /// Waits until a commit is on disk, with this finality. It fails if the member halts first.
    pub(super) async fn await_commit(&self, index: u64, finality: Finality) -> Result<(), ApiError> {
        self.await_commit_unless(index, finality, |_| false).await.map(drop)
    }

    /// Does what [`Self::await_commit`] does, for an index that was found in `era`. Returns false once another era has
    /// begun, since that can give the index to another commit.
    pub(super) async fn await_commit_in(&self, era: Era, index: u64, finality: Finality) -> Result<bool, ApiError> {
        self.await_commit_unless(index, finality, |visible| visible.era != era).await
    }

    async fn await_commit_unless(
        &self,
        index: u64,
        finality: Finality,
        is_moot: impl Fn(&VisibleLog) -> bool,
    ) -> Result<bool, ApiError> {
        let mut visible = self.shared.visible.subscribe();
        let visible = visible.wait_for(|it| it.commits(finality) > index || it.halt.is_some() || is_moot(it)).await;
        let visible = visible.map_err(|_| ApiError::stopping())?;
        match &visible.halt {
            Some(halt) if visible.commits(finality) <= index => Err(ApiError::halted(halt)),
            _ => Ok(!is_moot(&visible)),
        }
    }
}
