//! `POST /v1/transactions` and `POST /v1/batches`.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use axum::Json;
use axum::body::{Body, HttpBody};
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::http::StatusCode;
use bytes::Bytes;
use http_body_util::BodyExt;
use rorqual_api::model::{Accepted, ErrorBody, Submitted};
use rorqual_protocol::{Batch, MAX_BATCH_BYTES, MAX_BATCH_TRANSACTIONS, SubmitError};
use rorqual_types::Payload;
use rorqual_types::limits::MAX_TRANSACTION_BYTES;
use serde::Deserialize;
use tokio::sync::{OwnedSemaphorePermit, oneshot};
use tokio::time::timeout;

use super::{Api, ApiError, BODY_BUDGET_BYTES, Finality};
use crate::driver::{Input, Place};

const BODY_TIMEOUT: Duration = Duration::from_secs(60);
/// A refused body is read and dropped up to this, or its sender would see a reset and not the answer.
const MAX_DISCARDED_BYTES: usize = 4 * MAX_BATCH_BYTES;

#[derive(Deserialize)]
pub(super) struct Wait {
    wait: Option<Finality>,
}

/// Send one transaction
#[utoipa::path(
    post,
    path = "/v1/transactions",
    params(("wait" = Option<Finality>, Query, description = "Answer only once it is this far")),
    request_body(content = String, content_type = "application/octet-stream"),
    responses(
        (status = 202, description = "It is on disk, and will be ordered", body = Submitted),
        (status = 200, description = "It is as far as was asked", body = Submitted),
        (status = "default", description = "Names the cause", body = ErrorBody),
    ),
)]
pub(super) async fn transaction(
    State(api): State<Arc<Api>>,
    query: Result<Query<Wait>, QueryRejection>,
    body: Body,
) -> Result<(StatusCode, Json<Submitted>), ApiError> {
    let (bytes, permit) = read(&api, body, MAX_TRANSACTION_BYTES, "a transaction", None).await?;
    if bytes.is_empty() {
        return Err(ApiError::bad_request(format!(
            "the body is empty; a transaction has 1 to {MAX_TRANSACTION_BYTES} bytes"
        )));
    }
    let batch = Batch::new(Payload::from_transactions([bytes])?);
    let id = batch.ids()[0];
    let place = submit(&api, batch, permit, query?.wait).await?;
    Ok((status(place), Json(Submitted { id, commit: place.map(|it| it.0), position: place.map(|it| it.1) })))
}

/// Send transactions, each after its length as 4 big-endian bytes
#[utoipa::path(
    post,
    path = "/v1/batches",
    params(("wait" = Option<Finality>, Query, description = "Answer only once it is this far")),
    request_body(content = String, content_type = "application/octet-stream"),
    responses(
        (status = 202, description = "All are on disk, and will be ordered", body = Accepted),
        (status = 200, description = "All are as far as was asked", body = Accepted),
        (status = "default", description = "Names the cause", body = ErrorBody),
    ),
)]
pub(super) async fn batch(
    State(api): State<Arc<Api>>,
    query: Result<Query<Wait>, QueryRejection>,
    body: Body,
) -> Result<(StatusCode, Json<Accepted>), ApiError> {
    // Under overload, a batch that cannot fit is refused before it is copied or hashed.
    let is_full = body.size_hint().lower() > api.board.room_bytes.load(Ordering::Relaxed) as u64;
    let limit_bytes = api.member().map_or(0, |member| member.mempool_bytes);
    let overloaded = api.board.is_overloaded.load(Ordering::Relaxed).then_some(SubmitError::Overloaded);
    let refusal = is_full.then_some(SubmitError::Full { limit_bytes }).or(overloaded).map(|error| refuse(&api, error));
    let (bytes, permit) = read(&api, body, MAX_BATCH_BYTES, "a batch", refusal).await?;
    let payload = Payload::parse(bytes)?;
    let accepted = payload.count();
    if accepted == 0 {
        return Err(ApiError::bad_request(
            "the batch is empty; send each transaction after its length as 4 big-endian bytes",
        ));
    }
    if accepted > MAX_BATCH_TRANSACTIONS {
        let message = format!("the batch has {accepted} transactions; the limit is {MAX_BATCH_TRANSACTIONS}");
        return Err(ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, message));
    }
    let place = submit(&api, Batch::new(payload), permit, query?.wait).await?;
    Ok((status(place), Json(Accepted { accepted })))
}

fn status(place: Option<Place>) -> StatusCode {
    if place.is_some() { StatusCode::OK } else { StatusCode::ACCEPTED }
}

fn refuse(api: &Api, error: SubmitError) -> ApiError {
    match (error, api.shown().halt) {
        (_, Some(halt)) => ApiError::halted(&halt),
        (SubmitError::BadChange(_), None) => ApiError::bad_request(error.to_string()),
        (SubmitError::Halted, None) => ApiError::unavailable(error.to_string()),
        (SubmitError::Full { .. } | SubmitError::Overloaded | SubmitError::BehindWithOpening, None) => {
            api.too_many(error.to_string())
        }
    }
}

/// The budget is taken as bytes arrive, so a client cannot hold it by announcing a body and sending none.
async fn read(
    api: &Api,
    mut body: Body,
    limit_bytes: usize,
    what: &str,
    mut refusal: Option<ApiError>,
) -> Result<(Bytes, Option<OwnedSemaphorePermit>), ApiError> {
    let announced = usize::try_from(body.size_hint().lower()).unwrap_or(usize::MAX);
    let (mut bytes, mut permit, mut length) = (Vec::new(), None::<OwnedSemaphorePermit>, 0);
    let receive = async {
        while length.max(announced) <= MAX_DISCARDED_BYTES
            && let Some(frame) = body.frame().await
        {
            let data =
                frame.map_err(|_| ApiError::bad_request("the body is cut short"))?.into_data().unwrap_or_default();
            length += data.len();
            if refusal.is_some() || length.max(announced) > limit_bytes {
                continue;
            }
            match (Arc::clone(&api.body_budget).try_acquire_many_owned(data.len() as u32), &mut permit) {
                (Ok(more), Some(permit)) => permit.merge(more),
                (Ok(first), None) => permit = Some(first),
                (Err(_), _) => {
                    let message =
                        format!("too many requests are being read at once; the limit is {BODY_BUDGET_BYTES} bytes");
                    (refusal, bytes, permit) = (Some(api.too_many(message)), Vec::new(), None);
                    continue;
                }
            }
            bytes.reserve_exact(announced.saturating_sub(bytes.len()));
            bytes.extend_from_slice(&data);
        }
        Ok::<_, ApiError>(())
    };
    let late = |_| ApiError::new(StatusCode::REQUEST_TIMEOUT, format!("the body took over {BODY_TIMEOUT:?} to arrive"));
    timeout(BODY_TIMEOUT, receive).await.map_err(late)??;
    if length.max(announced) > limit_bytes {
        let message = format!("{what} has at most {limit_bytes} bytes ({} MiB), and this has more", limit_bytes >> 20);
        return Err(ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, message));
    }
    bytes.shrink_to_fit();
    refusal.map_or(Ok((bytes.into(), permit)), Err)
}

async fn submit(
    api: &Api,
    batch: Batch,
    permit: Option<OwnedSemaphorePermit>,
    wait: Option<Finality>,
) -> Result<Option<Place>, ApiError> {
    let ((stored, is_stored), (ordered, is_ordered)) = (oneshot::channel(), oneshot::channel());
    let era = api.lineage.current().era();
    api.member()?.inputs.send(Input::Submit { batch, permit, stored, ordered: wait.map(|_| ordered) });
    is_stored.await.map_err(|_| ApiError::stopping())?.map_err(|error| refuse(api, error))?;
    let Some(finality) = wait else { return Ok(None) };
    let place = tokio::select! {
        biased;
        place = is_ordered => place.map_err(|_| ApiError::stopping())?,
        Err(halted) = api.await_commit(u64::MAX, finality) => return Err(halted),
    };
    api.await_commit(place.0, finality).await?;
    if api.lineage.current().successions_since(era).iter().any(|ended| ended.is_resumed()) {
        return Err(ApiError::unavailable("the log was resumed meanwhile, which can move a transaction; ask again"));
    }
    Ok(Some(place))
}
