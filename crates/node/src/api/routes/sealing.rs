//! `GET /v1/sealing-key`.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use rorqual_api::proof::SealingKeyProof;
use rorqual_protocol::{Activity, Member};

use crate::api::Api;
use crate::http::ApiError;

/// The key to seal transactions to
#[utoipa::path(
    get,
    path = "/v1/sealing-key",
    operation_id = "sealing_key",
    responses(
        (status = 200, description = "Check it with `rorqual verify`", body = SealingKeyProof),
        (status = 404, description = "This network uses no enclaves"),
    ),
)]
pub(crate) async fn key(State(api): State<Arc<Api>>) -> Result<Json<SealingKeyProof>, ApiError> {
    if !api.latest_era.current().genesis().broadcast().uses_enclaves() {
        return Err(ApiError::new(StatusCode::NOT_FOUND, "this network uses no enclaves, so it has no sealing key"));
    }
    let ask = |member: &Member| (member.chain().clone(), member.sealing_checkpoint(), member.view().activity);
    let (era, certified, activity) = api.ask(ask).await?;
    if matches!(activity, Activity::Frozen(_)) {
        return Err(ApiError::unavailable("an enclave is broken, so its operator knows the key; a new one is coming"));
    }
    // The member can still be in an era that it knows to be over.
    let certified = certified.filter(|_| era.era() == api.latest_era.current().era());
    let proof = certified.and_then(|it| SealingKeyProof::new(&era, &it));
    proof
        .map(Json)
        .ok_or_else(|| ApiError::unavailable("there is no sealing key yet; it needs 2f+1 members with enclaves"))
}
