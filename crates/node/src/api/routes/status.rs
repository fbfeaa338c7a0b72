//! What an operator reads: status, health, and evidence of a broken enclave.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use rorqual_api::model::Status;
use rorqual_api::proof::BrokenEnclave;
use rorqual_protocol::{Activity, Halt};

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

/// Proof of a broken enclave
#[utoipa::path(
    get,
    path = "/v1/evidence",
    responses(
        (status = 200, description = "For `rorqual verify`", body = BrokenEnclave),
        (status = 404, description = "It holds none"),
    ),
)]
pub(crate) async fn evidence(State(api): State<Arc<Api>>) -> Result<Json<BrokenEnclave>, ApiError> {
    let (era, activity) = api.ask(|member| (member.chain().clone(), member.view().activity)).await?;
    match activity {
        Activity::Halted(Halt::BrokenEnclave(proof)) if api.visible().halt.is_some() => {
            Ok(Json(BrokenEnclave::new(&era, &proof)))
        }
        _ => Err(ApiError::new(StatusCode::NOT_FOUND, "this member holds no proof of a broken enclave")),
    }
}
