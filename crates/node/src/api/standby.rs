//! The API of a member that has no seat: it lives, it is not ready, and it says why.

use std::sync::Arc;

use axum::routing::get;
use axum::{Json, Router};
use rorqual_api::model::Status;

use super::routes::metrics;
use super::routes::status::health;
use super::status;
use crate::http::ApiError;
use crate::latest_era::LatestEra;
use crate::shared::{Problem, SharedState};

pub(crate) fn router(problem: Problem, latest_era: Arc<LatestEra>, shared: Arc<SharedState>) -> Router {
    let refusal = format!("this member is not ready: {}", problem.message);
    let status = {
        let shared = Arc::clone(&shared);
        move || -> Status { status::common(&latest_era.current(), &shared, std::slice::from_ref(&problem), "") }
    };
    let answer_status = status.clone();
    Router::new()
        .route("/healthz", get(health))
        .route("/v1/status", get(async move || Json(answer_status())))
        .route("/metrics", get(async move || metrics::page(&status(), 0, &shared.metrics)))
        .fallback(async move || ApiError::unavailable(refusal.clone()))
}
