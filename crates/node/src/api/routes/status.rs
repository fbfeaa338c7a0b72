//! What an operator reads: status and health.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use rorqual_api::model::Status;

use crate::api::status::of_node;
use crate::api::{Api, Role};
use crate::http::ApiError;

/// This member, and its view of the others
#[utoipa::path(
    get,
    path = "/v1/status",
    responses(
        (status = 200, description = "Its state now", body = Status),
    ),
)]
pub(crate) async fn status(State(api): State<Arc<Api>>) -> Json<Status> {
    Json(of_node(&api).await)
}

/// Whether the process lives
#[utoipa::path(
    get,
    path = "/healthz",
    responses(
        (status = 200, description = "It does", body = String),
    ),
)]
pub(crate) async fn health() -> &'static str {
    "ok\n"
}

/// Whether this node can keep its promises now
#[utoipa::path(
    get,
    path = "/readyz",
    responses(
        (status = 200, description = "It is", body = String),
    ),
)]
pub(crate) async fn readiness(State(api): State<Arc<Api>>) -> Result<&'static str, ApiError> {
    let (what, problems) = match &api.role {
        Role::Member(member) => ("member", member.health.recent_problems().await),
        Role::Follower(follower) => ("follower", follower.health.problems()),
    };
    match problems.first() {
        None => Ok("ready\n"),
        Some(problem) => Err(ApiError::unavailable(format!("this {what} is not ready: {}", problem.message))),
    }
}
