//! `GET /v1/changes`.

use std::sync::Arc;

use axum::Json;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use rorqual_api::changes::Changes;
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
