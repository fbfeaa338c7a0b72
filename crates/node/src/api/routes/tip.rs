//! `GET /v1/tip`.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use rorqual_api::certified::TipReport;
use rorqual_protocol::Archive;

use crate::api::{Api, Role};
use crate::http::ApiError;

/// How much is certified here, with the proof, and whether that is all
#[utoipa::path(
    get,
    path = "/v1/tip",
    operation_id = "tip",
    responses((status = 200, description = "As docs/followers.md gives it", body = TipReport)),
)]
pub(crate) async fn report(State(api): State<Arc<Api>>) -> Result<Json<TipReport>, ApiError> {
    let age = match &api.role {
        Role::Member(member) => member.health.recent_problems().await.is_empty().then_some(Duration::ZERO),
        Role::Follower(follower) => follower.health.age(),
    };
    let commits = api.visible().certified;
    let certificate = api.reads.look_up(move |reader| reader.next_certificate(commits.checked_sub(1)?)).await?;
    Ok(Json(TipReport::new(&api.latest_era.current(), commits, certificate.as_ref(), age)))
}
