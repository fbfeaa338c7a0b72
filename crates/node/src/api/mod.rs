//! The HTTP API. `docs/api.md` describes it.

mod changes;
mod commits;
mod cursor;
mod dashboard;
mod error;
mod metrics;
mod openings;
mod sealing;
pub(crate) mod server;
mod status;
mod submit;
mod transactions;

use std::sync::Arc;

use axum::http::StatusCode;
use axum::routing::get;
use axum::{Json, Router};
use rorqual_protocol::{Archive, Member};
use rorqual_store::Reader;
use rorqual_types::commit::CommitHeader;
use rorqual_types::crypto::Signer;
use serde::Deserialize;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use utoipa::{OpenApi, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::board::{Board, Shown};
use crate::driver::Inputs;
use crate::follower::Following;
use crate::lineage::Lineage;
use error::ApiError;

/// Of request bodies that are being read or stored.
const BODY_BUDGET_BYTES: usize = 96 << 20;
/// Of commits that are being written to readers.
const READER_BUDGET_BYTES: usize = 96 << 20;

#[derive(OpenApi)]
#[openapi(
    info(title = "Rorqual", description = "Any member takes any request. Bytes in JSON are lower-case hex."),
    components(schemas(Finality))
)]
struct Description;

pub(crate) enum Role {
    Member(MemberRole),
    Follower(Arc<Following>),
}

pub(crate) struct MemberRole {
    pub inputs: Inputs,
    pub mempool_bytes: usize,
    pub signer: Arc<dyn Signer>,
}

pub(crate) struct Api {
    lineage: Arc<Lineage>,
    reader: Reader,
    board: Arc<Board>,
    role: Role,
    body_budget: Arc<Semaphore>,
    reader_budget: Arc<Semaphore>,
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
}

impl Api {
    pub fn new(lineage: Arc<Lineage>, reader: Reader, board: Arc<Board>, role: Role) -> Arc<Self> {
        let [body_budget, reader_budget] =
            [BODY_BUDGET_BYTES, READER_BUDGET_BYTES].map(|it| Arc::new(Semaphore::new(it)));
        Arc::new(Self { lineage, reader, board, role, body_budget, reader_budget })
    }

    pub async fn serve(self: Arc<Self>, listener: TcpListener, guard: server::Guard, stop: impl Future<Output = ()>) {
        let reader_budget = Arc::clone(&self.reader_budget);
        server::serve(listener, self.router(), guard, reader_budget, stop).await;
    }

    fn router(self: Arc<Self>) -> Router {
        let (router, description) = OpenApiRouter::with_openapi(Description::openapi())
            .routes(routes!(submit::transaction))
            .routes(routes!(submit::batch))
            .routes(routes!(transactions::status))
            .routes(routes!(transactions::proof))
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
        let description = server::with_security(description);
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
        self.member()?.inputs.ask(question).await.ok_or_else(ApiError::stopping)
    }

    fn too_many(&self, message: String) -> ApiError {
        self.board.meters.refused.inc();
        ApiError::new(StatusCode::TOO_MANY_REQUESTS, message)
    }

    /// Those that are kept, of the last `count` below `commits`.
    async fn last_headers(&self, commits: u64, count: u64) -> Result<Vec<CommitHeader>, ApiError> {
        let indices = commits.saturating_sub(count)..commits;
        self.read(move |reader| indices.filter_map(|index| reader.header(index)).collect()).await
    }

    async fn read<T: Send + 'static>(&self, read: impl FnOnce(&Reader) -> T + Send + 'static) -> Result<T, ApiError> {
        let reader = self.reader.clone();
        tokio::task::spawn_blocking(move || read(&reader)).await.map_err(|_| ApiError::stopping())
    }

    /// For what is missing only if that commit is pruned or damaged.
    async fn read_kept<T: Send + 'static>(
        &self,
        commit: u64,
        read: impl FnOnce(&Reader) -> Option<T> + Send + 'static,
    ) -> Result<T, ApiError> {
        self.read(read).await?.ok_or_else(|| match self.reader.damage() {
            Some(damage) => ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, damage),
            None => {
                ApiError::new(StatusCode::GONE, format!("commit {commit} has been pruned here; ask another member"))
            }
        })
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
