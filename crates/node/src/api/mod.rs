//! The HTTP API. `docs/api.md` describes it.

mod changes;
mod commits;
mod cursor;
mod dashboard;
mod error;
mod metrics;
mod openings;
mod query;
mod reads;
mod schemas;
mod sealing;
pub(crate) mod server;
pub(crate) mod standby;
mod status;
mod submit;
mod tip;
mod transactions;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use axum::http::StatusCode;
use axum::routing::get;
use axum::{Json, Router};
use rorqual_api::model::ErrorBody;
use rorqual_protocol::Member;
use rorqual_store::Reader;
use rorqual_types::crypto::Signer;
use serde::Deserialize;
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, watch};
use tokio::time::timeout;
use utoipa::{OpenApi, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::board::{Board, Shown};
use crate::clients::Budget;
use crate::driver::Inputs;
use crate::follower::Following;
use crate::health::MemberHealth;
use crate::lineage::Lineage;
use error::ApiError;

/// Of request bodies that are being read or accepted, with their ids.
const BODY_BUDGET_BYTES: usize = 128 << 20;
/// Of the ids that clients wait for.
const WAIT_BUDGET_BYTES: usize = 64 << 20;
const ASK_TIMEOUT: Duration = Duration::from_secs(10);
/// Of commits that are being written to readers.
const READER_BUDGET_BYTES: usize = 96 << 20;

#[derive(OpenApi)]
#[openapi(
    info(title = "Rorqual", description = "Any member takes any request. Bytes in JSON are lower-case hex."),
    components(schemas(Finality, ErrorBody))
)]
struct Description;

pub(crate) enum Role {
    Member(MemberRole),
    Follower(Arc<Following>),
}

pub(crate) struct MemberRole {
    pub inputs: Inputs,
    pub health: Arc<MemberHealth>,
    pub mempool_bytes: usize,
    pub signer: Arc<dyn Signer>,
}

pub(crate) struct Api {
    lineage: Arc<Lineage>,
    reader: Reader,
    board: Arc<Board>,
    role: Role,
    body_budget: Arc<Budget>,
    wait_budget: Arc<Budget>,
    reader_budget: Arc<Semaphore>,
    stream_threads: Arc<Semaphore>,
    lookup_threads: Arc<Semaphore>,
    /// How many transactions the log had when the store last said so, for the metrics of a node whose disk hangs.
    ordered_transactions: AtomicU64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
enum Finality {
    #[default]
    Ordered,
    Certified,
}

impl Shown {
    /// A member that has halted may have ordered a fork, so it shows only what is certified.
    fn commits(&self, finality: Finality) -> u64 {
        if finality == Finality::Ordered && self.halt.is_none() { self.commits } else { self.certified }
    }

    /// Whether the commit has every proof of its opening that it will get. A member that has halted gathers no more.
    fn proves(&self, commit: u64) -> bool {
        commit < self.proved || self.halt.is_some()
    }
}

impl Api {
    pub fn new(lineage: Arc<Lineage>, reader: Reader, board: Arc<Board>, role: Role) -> Arc<Self> {
        Arc::new(Self {
            lineage,
            reader,
            board,
            role,
            body_budget: Budget::new(BODY_BUDGET_BYTES),
            wait_budget: Budget::new(WAIT_BUDGET_BYTES),
            reader_budget: Arc::new(Semaphore::new(READER_BUDGET_BYTES)),
            stream_threads: Arc::new(Semaphore::new(reads::READ_THREADS)),
            lookup_threads: Arc::new(Semaphore::new(reads::READ_THREADS)),
            ordered_transactions: AtomicU64::new(0),
        })
    }

    pub async fn serve(
        self: Arc<Self>,
        listener: &TcpListener,
        guard: watch::Receiver<Arc<server::Guard>>,
        stop: impl Future<Output = ()>,
    ) {
        let reader_budget = Arc::clone(&self.reader_budget);
        let board = Arc::clone(&self.board);
        server::serve(listener, self.router(), guard, board, reader_budget, stop).await;
    }

    fn router(self: Arc<Self>) -> Router {
        let (router, description) = OpenApiRouter::with_openapi(Description::openapi())
            .routes(routes!(submit::transaction))
            .routes(routes!(submit::batch))
            .routes(routes!(transactions::status))
            .routes(routes!(transactions::proof))
            .routes(routes!(transactions::proof_by_place))
            .routes(routes!(tip::report))
            .routes(routes!(commits::stream))
            .routes(routes!(commits::certified))
            .routes(routes!(openings::voucher))
            .routes(routes!(changes::list))
            .routes(routes!(changes::genesis))
            .routes(routes!(sealing::key))
            .routes(routes!(status::status))
            .routes(routes!(status::evidence))
            .routes(routes!(status::health))
            .routes(routes!(status::readiness))
            .routes(routes!(metrics::metrics))
            .split_for_parts();
        let description = server::with_guard(description);
        router
            .route("/openapi.json", get(move || std::future::ready(Json(description.clone()))))
            .merge(self.member().map_or_else(|_| Router::new(), |_| dashboard::routes()))
            .fallback(async || ApiError::new(StatusCode::NOT_FOUND, "there is no such route; start from /v1/status"))
            .method_not_allowed_fallback(async || {
                ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "this route takes another method")
            })
            .with_state(self)
    }

    fn shown(&self) -> Shown {
        self.board.shown.borrow().clone()
    }

    fn member(&self) -> Result<&MemberRole, ApiError> {
        match &self.role {
            Role::Member(member) => Ok(member),
            Role::Follower(_) => {
                Err(ApiError::new(StatusCode::FORBIDDEN, "this is a follower, which only serves the log; ask a member"))
            }
        }
    }

    async fn ask<T: Send + 'static>(
        &self,
        question: impl FnOnce(&Member) -> T + Send + 'static,
    ) -> Result<T, ApiError> {
        let late = |_| ApiError::unavailable(format!("this member has not answered for {ASK_TIMEOUT:?}; see /readyz"));
        timeout(ASK_TIMEOUT, self.member()?.inputs.ask(question)).await.map_err(late)?.ok_or_else(ApiError::stopping)
    }

    async fn await_proof(&self, index: u64) {
        // The board outlives this borrow, so the wait cannot fail.
        let _ = self.board.shown.subscribe().wait_for(|shown| shown.proves(index)).await;
    }

    /// Waits until a commit is on disk, with this finality.
    async fn await_commit(&self, index: u64, finality: Finality) -> Result<(), ApiError> {
        let mut shown = self.board.shown.subscribe();
        let shown = shown.wait_for(|shown| shown.commits(finality) > index || shown.halt.is_some()).await;
        let shown = shown.map_err(|_| ApiError::stopping())?;
        match &shown.halt {
            Some(halt) if shown.commits(finality) <= index => Err(ApiError::halted(halt)),
            _ => Ok(()),
        }
    }
}
