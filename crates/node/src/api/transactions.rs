//! `GET /v1/transactions/ID` and its proof.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use rorqual_api::certified::frame::Run;
use rorqual_api::files::text::parse_hex;
use rorqual_api::model::{ErrorBody, Progress, TransactionStatus};
use rorqual_api::proof::Proof;
use rorqual_protocol::{Archive, TransactionState};
use rorqual_store::Reader;
use rorqual_types::{Digest, TransactionId};
use tokio::time::timeout;

use super::cursor::run_from;
use super::{Api, ApiError, Finality, Role};

pub(super) const CERTIFICATE_TIMEOUT: Duration = Duration::from_secs(5);

async fn look_up(
    api: &Api,
    id: Result<Path<String>, PathRejection>,
) -> Result<(TransactionId, TransactionState), ApiError> {
    let id = parse_hex(&id?.0).ok().and_then(|bytes| bytes.try_into().ok()).map(Digest);
    let id = id.ok_or_else(|| ApiError::bad_request("an id is the transaction's SHA-256, as 64 hex digits"))?;
    let state = match &api.role {
        Role::Member(_) => api.ask(move |member| member.lookup(&id)).await?,
        Role::Follower(following) => following.lookup(&id),
    };
    let state = state.ok_or_else(|| {
        let window = api.lineage.current().genesis().duplicate_window;
        ApiError::new(
            StatusCode::NOT_FOUND,
            format!("it is not pending here, nor among the last {window} transactions of the log"),
        )
    })?;
    Ok((id, state))
}

/// Where a transaction is
#[utoipa::path(
    get,
    path = "/v1/transactions/{id}",
    operation_id = "transaction_status",
    params(("id" = String, Path, description = "The SHA-256 of the transaction")),
    responses(
        (status = 200, description = "It is pending here, or in the duplicate window", body = TransactionStatus),
        (status = "default", description = "Names the cause", body = ErrorBody),
    ),
)]
pub(super) async fn status(
    State(api): State<Arc<Api>>,
    id: Result<Path<String>, PathRejection>,
) -> Result<Json<TransactionStatus>, ApiError> {
    let ((_, state), shown) = (look_up(&api, id).await?, api.shown());
    Ok(Json(match state {
        TransactionState::Ordered { commit, position } if commit < shown.commits(Finality::Ordered) => {
            let status = if commit < shown.certified { Progress::Certified } else { Progress::Ordered };
            TransactionStatus { status, commit: Some(commit), position: Some(position) }
        }
        _ => TransactionStatus { status: Progress::Pending, commit: None, position: None },
    }))
}

/// Proof that a transaction is certified
#[utoipa::path(
    get,
    path = "/v1/transactions/{id}/proof",
    params(("id" = String, Path, description = "The SHA-256 of the transaction")),
    responses(
        (status = 200, description = "For `rorqual verify`", body = Proof),
        (status = "default", description = "Names the cause", body = ErrorBody),
    ),
)]
pub(super) async fn proof(
    State(api): State<Arc<Api>>,
    id: Result<Path<String>, PathRejection>,
) -> Result<Json<Proof>, ApiError> {
    let not_yet =
        || ApiError::unavailable("the transaction is not certified yet; try again, or submit it with wait=certified");
    let (_, TransactionState::Ordered { commit, position }) = look_up(&api, id).await? else { return Err(not_yet()) };
    timeout(CERTIFICATE_TIMEOUT, api.await_commit(commit, Finality::Certified)).await.map_err(|_| not_yet())??;

    let chain = api.lineage.current();
    let build = move |reader: &Reader| {
        let Run { headers, certificate } = run_from(reader, commit)?;
        Proof::new(&chain, &reader.ids(commit)?, position, headers, certificate)
    };
    api.read_kept(commit, build).await.map(Json)
}
