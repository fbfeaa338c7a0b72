//! `GET /v1/openings`.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use rorqual_api::certified::vouching::{MAX_COMMITS, Voucher};
use rorqual_protocol::Archive;
use rorqual_protocol::opening_proof::OpeningDigest;
use rorqual_store::Reader;
use rorqual_types::limits::MAX_COMMIT_BYTES;
use serde::Deserialize;
use tokio::time::timeout;

use crate::api::Api;
use crate::api::query::{CheckedQuery, Keys};
use crate::api::state::CERTIFICATE_TIMEOUT;
use crate::http::ApiError;
use crate::shared::Finality;

#[derive(Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
pub(crate) struct Start {
    /// The index of the first commit.
    #[serde(default)]
    from: u64,
}

impl Keys for Start {
    const KEYS: &[&str] = &["from"];
}

/// This member's word on what sealed transactions open to
#[utoipa::path(
    get,
    path = "/v1/openings",
    operation_id = "openings",
    params(Start),
    responses(
        (status = 200, description = "For up to 256 commits, as docs/followers.md gives it", body = Voucher),
    ),
)]
pub(crate) async fn voucher(
    State(api): State<Arc<Api>>,
    CheckedQuery(query): CheckedQuery<Start>,
) -> Result<Json<Voucher>, ApiError> {
    let from = query.from;
    let signer = Arc::clone(&api.member()?.signer);
    let not_yet = |_| ApiError::unavailable(format!("commit {from} is not certified and opened yet; try again"));
    timeout(CERTIFICATE_TIMEOUT, api.await_commit(from, Finality::Certified)).await.map_err(not_yet)??;
    let chain = api.latest_era.current();
    let commits = from..api.visible().certified.min(from + MAX_COMMITS);
    let sign = move |reader: &Reader| {
        let mut digests = Vec::new();
        let mut bytes = 0;
        for opening in commits.filter_map(|commit| reader.opening(commit)) {
            digests.push((opening.commit, OpeningDigest::new(opening.commit, &opening.plaintexts).digest));
            bytes += opening.plaintexts.byte_len();
            if bytes > MAX_COMMIT_BYTES {
                break;
            }
        }
        Voucher::new(&chain, signer.as_ref(), &digests)
    };
    api.reads.look_up(sign).await.map(Json)
}
