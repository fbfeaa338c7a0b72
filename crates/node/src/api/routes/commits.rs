//! `GET /v1/commits` and `GET /v1/certified`.

use std::sync::Arc;

use axum::extract::State;
use axum::http::{HeaderMap, header};
use axum::response::Response;
use rorqual_api::certified::frame::{CERTIFIED_V1, CERTIFIED_V2};
use rorqual_api::commit::{BINARY_COMMITS_V1, BINARY_COMMITS_V2, JSON_LINES};
use serde::Deserialize;

use crate::api::Api;
use crate::api::cursor::{Range, respond};
use crate::api::query::{CheckedQuery, Keys};
use crate::api::schemas::{Binary, CommitSchema};
use crate::http::{ApiError, ReaderPermit};
use crate::shared::Finality;

/// The log
#[utoipa::path(
    get,
    path = "/v1/commits",
    operation_id = "commits",
    params(Range),
    responses(
        (status = 200, description = "One commit a line, or a binary form, as docs/api.md gives them", content(
            (CommitSchema = "application/x-ndjson"),
            (Binary = "application/vnd.rorqual.commits.v2"),
            (Binary = "application/vnd.rorqual.commits.v1"),
        )),
        (status = 410, description = "The first commit has been pruned"),
    ),
)]
pub(crate) async fn stream(
    State(api): State<Arc<Api>>,
    CheckedQuery(query): CheckedQuery<Range>,
    headers: HeaderMap,
    reader_permit: ReaderPermit,
) -> Result<Response, ApiError> {
    let media_type = accepted(&headers, &[BINARY_COMMITS_V2, BINARY_COMMITS_V1]).unwrap_or(JSON_LINES);
    respond(api, reader_permit, query, media_type).await
}

/// Returns the first of the offered media types that the request names.
fn accepted(headers: &HeaderMap, offered: &[&'static str]) -> Option<&'static str> {
    let accepts = headers.get_all(header::ACCEPT).iter().filter_map(|value| value.to_str().ok());
    let accepts: Vec<_> = accepts.flat_map(|value| value.split([',', ';'])).map(str::trim).collect();
    offered.iter().copied().find(|media_type| accepts.contains(media_type))
}

#[derive(Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
pub(crate) struct CertifiedRange {
    /// The index of the first commit.
    #[serde(default)]
    from: u64,
    /// Go on as the log grows.
    #[param(nullable = false, default = true)]
    follow: Option<bool>,
}

impl Keys for CertifiedRange {
    const KEYS: &[&str] = &["from", "follow"];
}

/// The log with its certificates, as it grows
#[utoipa::path(
    get,
    path = "/v1/certified",
    params(CertifiedRange),
    responses(
        (status = 200, description = "Frames, as docs/followers.md gives them", content(
            (Binary = "application/vnd.rorqual.certified.v1"),
            (Binary = "application/vnd.rorqual.certified.v2"),
        )),
        (status = 410, description = "The first commit has been pruned"),
    ),
)]
pub(crate) async fn certified(
    State(api): State<Arc<Api>>,
    CheckedQuery(CertifiedRange { from, follow }): CheckedQuery<CertifiedRange>,
    headers: HeaderMap,
    reader_permit: ReaderPermit,
) -> Result<Response, ApiError> {
    let range =
        Range { from, limit: None, follow: follow != Some(false), finality: Finality::Certified, envelopes: false };
    respond(api, reader_permit, range, accepted(&headers, &[CERTIFIED_V2]).unwrap_or(CERTIFIED_V1)).await
}
