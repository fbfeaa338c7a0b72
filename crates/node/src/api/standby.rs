//! The API of a member that has no seat: it lives, it is not ready, and it says why.

use std::sync::Arc;

use axum::routing::get;
use axum::{Json, Router};
use rorqual_api::model::Status;

use super::{ApiError, metrics, status};
use crate::board::Board;
use crate::health::Problem;
use crate::lineage::Lineage;

pub(crate) fn router(problem: Problem, lineage: Arc<Lineage>, board: Arc<Board>) -> Router {
    let refusal = format!("this member is not ready: {}", problem.message);
    let status = {
        let board = Arc::clone(&board);
        move || -> Status { status::common(&lineage.current(), &board, std::slice::from_ref(&problem), "") }
    };
    let answer_status = status.clone();
    Router::new()
        .route("/healthz", get(status::health))
        .route("/v1/status", get(async move || Json(answer_status())))
        .route("/metrics", get(async move || metrics::page(&status(), 0, &board.meters)))
        .fallback(async move || ApiError::unavailable(refusal.clone()))
}
