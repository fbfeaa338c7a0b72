//! `GET /v1/changes`, and the genesis that they start from.

use std::sync::Arc;

use axum::Json;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use rorqual_api::changes::Changes;
use rorqual_api::files::genesis::render;
use rorqual_api::model::ErrorBody;
use serde::Deserialize;

use super::{Api, ApiError};

const PAGE_CHANGES: usize = 16;

#[derive(Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Since {
    /// The latest era that the reader knows.
    #[serde(default)]
    from: u32,
}

/// The changes of members
#[utoipa::path(
    get,
    path = "/v1/changes",
    operation_id = "changes",
    params(Since),
    responses(
        (status = 200, description = "At most 16, oldest first", body = Changes),
        (status = "default", description = "Names the cause", body = ErrorBody),
    ),
)]
pub(super) async fn list(
    State(api): State<Arc<Api>>,
    query: Result<Query<Since>, QueryRejection>,
) -> Result<Json<Changes>, ApiError> {
    Ok(Json(Changes::new(&api.lineage.current(), query?.from, PAGE_CHANGES)))
}

/// The first genesis
#[utoipa::path(
    get,
    path = "/v1/genesis",
    responses(
        (status = 200, description = "As genesis.toml holds it. Compare its hash before you trust it", body = String),
        (status = "default", description = "Names the cause", body = ErrorBody),
    ),
)]
pub(super) async fn genesis(State(api): State<Arc<Api>>) -> String {
    render(api.lineage.current().first().genesis())
}
