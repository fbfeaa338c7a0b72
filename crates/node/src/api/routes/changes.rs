//! `GET /v1/changes`, and the genesis that they start from.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use rorqual_api::changes::Changes;
use rorqual_api::files::genesis::render;
use serde::Deserialize;

use crate::api::Api;
use crate::api::query::{CheckedQuery, Keys};
use crate::http::ApiError;

const PAGE_CHANGES: usize = 16;

#[derive(Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
pub(crate) struct Since {
    /// The latest era that the reader knows.
    #[serde(default)]
    from: u32,
}

impl Keys for Since {
    const KEYS: &[&str] = &["from"];
}

/// The changes of members
#[utoipa::path(
    get,
    path = "/v1/changes",
    operation_id = "changes",
    params(Since),
    responses(
        (status = 200, description = "At most 16, oldest first", body = Changes),
    ),
)]
pub(crate) async fn list(
    State(api): State<Arc<Api>>,
    CheckedQuery(query): CheckedQuery<Since>,
) -> Result<Json<Changes>, ApiError> {
    Ok(Json(Changes::new(&api.latest_era.current(), query.from, PAGE_CHANGES)))
}

/// The first genesis
#[utoipa::path(
    get,
    path = "/v1/genesis",
    responses(
        (status = 200, description = "As genesis.toml holds it. Compare its hash before you trust it", body = String),
    ),
)]
pub(crate) async fn genesis(State(api): State<Arc<Api>>) -> String {
    render(api.latest_era.current().first().genesis())
}
