//! The HTTP API. `docs/api.md` describes it.

pub mod commit;
mod commits;
mod error;
pub mod model;
pub mod proof;
mod sealing;
mod server;
mod status;
mod submit;
mod transactions;

use std::sync::Arc;

use axum::Router;
use axum::http::StatusCode;
use axum::routing::{get, post};
use rorqual_protocol::{Config, Member};
use rorqual_store::Reader;
use serde::Deserialize;
use tokio::sync::Semaphore;

pub(crate) use server::serve;

use crate::driver::Inputs;
use crate::effects::{Effects, Shown};
use error::ApiError;

/// Of request bodies that are being read or stored.
const BODY_BUDGET_BYTES: usize = 96 << 20;
/// Of commits that are being written to readers.
const READER_BUDGET_BYTES: usize = 96 << 20;

pub(crate) struct Api {
    config: Config,
    reader: Reader,
    effects: Arc<Effects>,
    inputs: Inputs,
    body_budget: Arc<Semaphore>,
    reader_budget: Arc<Semaphore>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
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
    pub fn new(config: Config, reader: Reader, effects: Arc<Effects>, inputs: Inputs) -> Arc<Self> {
        let [body_budget, reader_budget] =
            [BODY_BUDGET_BYTES, READER_BUDGET_BYTES].map(|it| Arc::new(Semaphore::new(it)));
        Arc::new(Self { config, reader, effects, inputs, body_budget, reader_budget })
    }

    fn router(self: Arc<Self>) -> Router {
        Router::new()
            .route("/v1/transactions", post(submit::transaction))
            .route("/v1/batches", post(submit::batch))
            .route("/v1/transactions/{id}", get(transactions::status))
            .route("/v1/transactions/{id}/proof", get(transactions::proof))
            .route("/v1/commits", get(commits::stream))
            .route("/v1/sealing-key", get(sealing::key))
            .route("/v1/status", get(status::status))
            .route("/v1/evidence", get(status::evidence))
            .route("/healthz", get(status::health))
            .route("/readyz", get(status::readiness))
            .fallback(async || ApiError::new(StatusCode::NOT_FOUND, "there is no such route; start from /v1/status"))
            .method_not_allowed_fallback(async || {
                ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "this route takes another method")
            })
            .with_state(self)
    }

    fn shown(&self) -> Shown {
        self.effects.shown.borrow().clone()
    }

    async fn ask<T: Send + 'static>(
        &self,
        question: impl FnOnce(&Member) -> T + Send + 'static,
    ) -> Result<T, ApiError> {
        self.inputs.ask(question).await.ok_or_else(ApiError::stopping)
    }

    /// Waits until a commit is on disk, with this finality.
    async fn await_commit(&self, index: u64, finality: Finality) -> Result<(), ApiError> {
        let mut shown = self.effects.shown.subscribe();
        let shown = shown.wait_for(|shown| shown.commits(finality) > index || shown.halt.is_some()).await;
        let shown = shown.map_err(|_| ApiError::stopping())?;
        match &shown.halt {
            Some(halt) if shown.commits(finality) <= index => Err(ApiError::halted(halt)),
            _ => Ok(()),
        }
    }
}
