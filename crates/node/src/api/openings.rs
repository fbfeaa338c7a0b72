//! `GET /v1/openings`.

use std::sync::Arc;

use axum::Json;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use rorqual_api::certified::vouching::{MAX_COMMITS, Voucher, digest};
use rorqual_api::model::ErrorBody;
use rorqual_protocol::Archive;
use rorqual_store::Reader;
use rorqual_types::limits::MAX_COMMIT_BYTES;
use tokio::time::timeout;

use super::commits::Start;
use super::transactions::CERTIFICATE_TIMEOUT;
use super::{Api, ApiError, Finality};

/// This member's word on what sealed transactions open to
#[utoipa::path(
    get,
    path = "/v1/openings",
    operation_id = "openings",
    params(Start),
    responses(
        (status = 200, description = "For up to 256 commits, as docs/followers.md gives it", body = Voucher),
        (status = "default", description = "Names the cause", body = ErrorBody),
    ),
)]
pub(super) async fn voucher(
    State(api): State<Arc<Api>>,
    query: Result<Query<Start>, QueryRejection>,
) -> Result<Json<Voucher>, ApiError> {
    let (from, signer) = (query?.from, Arc::clone(&api.member()?.signer));
    let not_yet = |_| ApiError::unavailable(format!("commit {from} is not certified and opened yet; try again"));
    timeout(CERTIFICATE_TIMEOUT, api.await_commit(from, Finality::Certified)).await.map_err(not_yet)??;
    // One opening is in memory at a time.
    let _permit = api.reader_budget.acquire_many(MAX_COMMIT_BYTES as u32).await.map_err(|_| ApiError::stopping())?;
    let (chain, commits) = (api.lineage.current(), from..api.shown().certified.min(from + MAX_COMMITS));
    let sign = move |reader: &Reader| {
        let (mut digests, mut bytes) = (Vec::new(), 0);
        for opening in commits.filter_map(|commit| reader.opening(commit)) {
            digests.push((opening.commit, digest(&opening.plaintexts)));
            bytes += opening.plaintexts.byte_len();
            if bytes > MAX_COMMIT_BYTES {
                break;
            }
        }
        Voucher::new(&chain, signer.as_ref(), &digests)
    };
    api.read(sign).await.map(Json)
}
