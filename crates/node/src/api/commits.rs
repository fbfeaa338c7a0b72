//! `GET /v1/commits` and `GET /v1/certified`.

use std::sync::Arc;

use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::http::{HeaderMap, header};
use axum::response::Response;
use rorqual_api::certified::frame::CERTIFIED_V1;
use rorqual_api::commit::{BINARY_COMMITS_V1, BINARY_COMMITS_V2, JSON_LINES};
use rorqual_api::model::ErrorBody;
use serde::Deserialize;

use super::cursor::{Range, respond};
use super::server::ReaderSlot;
use super::{Api, ApiError, Finality};

/// The log
#[utoipa::path(
    get,
    path = "/v1/commits",
    operation_id = "commits",
    params(Range),
    responses(
        (status = 200, description = "One commit a line, or a binary form, as docs/api.md gives them", content(
            (String = "application/x-ndjson"),
            (String = "application/vnd.rorqual.commits.v2"),
            (String = "application/vnd.rorqual.commits.v1"),
        )),
        (status = "default", description = "Names the cause", body = ErrorBody),
    ),
)]
pub(super) async fn stream(
    State(api): State<Arc<Api>>,
    query: Result<Query<Range>, QueryRejection>,
    headers: HeaderMap,
    slot: ReaderSlot,
) -> Result<Response, ApiError> {
    let accepts = headers.get_all(header::ACCEPT).iter().filter_map(|value| value.to_str().ok());
    let accepts: Vec<_> = accepts.flat_map(|value| value.split([',', ';'])).map(str::trim).collect();
    let media_type =
        [BINARY_COMMITS_V2, BINARY_COMMITS_V1].into_iter().find(|it| accepts.contains(it)).unwrap_or(JSON_LINES);
    respond(api, slot, query?.0, media_type).await
}

#[derive(Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Start {
    /// The index of the first commit.
    #[serde(default)]
    pub from: u64,
}

/// The log with its certificates, as it grows
#[utoipa::path(
    get,
    path = "/v1/certified",
    params(Start),
    responses(
        (
            status = 200,
            description = "Frames, as docs/followers.md gives them",
            content_type = "application/vnd.rorqual.certified.v1",
            body = String,
        ),
        (status = "default", description = "Names the cause", body = ErrorBody),
    ),
)]
pub(super) async fn certified(
    State(api): State<Arc<Api>>,
    query: Result<Query<Start>, QueryRejection>,
    slot: ReaderSlot,
) -> Result<Response, ApiError> {
    let range = Range { from: query?.from, limit: None, follow: true, finality: Finality::Certified, envelopes: false };
    respond(api, slot, range, CERTIFIED_V1).await
}
