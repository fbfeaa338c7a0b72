//! `POST /v1/transactions` and `POST /v1/batches`.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use axum::body::Body;
use axum::extract::State;
use axum::http::StatusCode;
use axum::{Extension, Json};
use rorqual_api::model::{Accepted, Submitted};
use rorqual_protocol::{Batch, MAX_BATCH_BYTES, MAX_BATCH_TRANSACTIONS, SubmitError};
use rorqual_types::limits::MAX_TRANSACTION_BYTES;
use rorqual_types::{Payload, TransactionId};
use serde::Deserialize;
use tokio::sync::oneshot;
use tokio::time::sleep;

use crate::api::Api;
use crate::api::query::{CheckedQuery, Keys};
use crate::api::request_body::{announced_bytes, over_budget, read, too_many_bodies};
use crate::api::schemas::{Binary, Transaction};
use crate::clients::{Allocation, ClientId};
use crate::driver::{Input, OrderWait, Ordered, Place, Submission};
use crate::http::ApiError;
use crate::shared::{Code, Finality, Problem};

/// A submission takes this much of a budget beyond its bytes and its ids.
const OVERHEAD_BYTES: usize = 512;
const CHECK_DISK_EVERY: Duration = Duration::from_secs(1);

#[derive(Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
pub(crate) struct WaitQuery {
    /// Answer only once it is this far.
    #[param(nullable = false, value_type = Finality, required = false)]
    wait: Option<Finality>,
}

impl Keys for WaitQuery {
    const KEYS: &[&str] = &["wait"];
}

/// Send one transaction
#[utoipa::path(
    post,
    path = "/v1/transactions",
    params(WaitQuery),
    request_body(content = Transaction, content_type = "application/octet-stream"),
    responses(
        (status = 202, description = "It is on disk, and will be ordered", body = Submitted),
        (status = 200, description = "It is as far as was asked", body = Submitted),
        (status = 408, description = "The body took over 60 s to arrive"),
        (status = 413, description = "It is too large"),
    ),
)]
pub(crate) async fn transaction(
    State(api): State<Arc<Api>>,
    Extension(client): Extension<ClientId>,
    CheckedQuery(query): CheckedQuery<WaitQuery>,
    body: Body,
) -> Result<(StatusCode, Json<Submitted>), ApiError> {
    let (bytes, memory) = read(&api, &client, body, MAX_TRANSACTION_BYTES, "a transaction", None).await?;
    if bytes.is_empty() {
        return Err(ApiError::bad_request(format!(
            "the body is empty; a transaction has 1 to {MAX_TRANSACTION_BYTES} bytes"
        )));
    }
    let (batch, memory) = hash(&api, Payload::from_transactions([bytes])?, memory)?;
    let id = batch.ids()[0];
    let place = submit(&api, batch, (client, memory), query.wait).await?;
    Ok((status(place), Json(Submitted { id, commit: place.map(|it| it.0), position: place.map(|it| it.1) })))
}

/// Send transactions, each after its length as 4 big-endian bytes
#[utoipa::path(
    post,
    path = "/v1/batches",
    params(WaitQuery),
    request_body(content = Binary, content_type = "application/octet-stream"),
    responses(
        (status = 202, description = "All are on disk, and will be ordered", body = Accepted),
        (status = 200, description = "All are as far as was asked", body = Accepted),
        (status = 408, description = "The body took over 60 s to arrive"),
        (status = 413, description = "It is too large"),
    ),
)]
pub(crate) async fn batch(
    State(api): State<Arc<Api>>,
    Extension(client): Extension<ClientId>,
    CheckedQuery(query): CheckedQuery<WaitQuery>,
    body: Body,
) -> Result<(StatusCode, Json<Accepted>), ApiError> {
    // Under overload, a batch that cannot fit is refused before it is copied or hashed.
    let announced = announced_bytes(&body);
    let is_full = announced > api.shared.room_bytes.load(Ordering::Relaxed);
    let limit_bytes = api.member().map_or(0, |member| member.mempool_bytes);
    let overloaded = api.shared.is_overloaded.load(Ordering::Relaxed).then_some(SubmitError::Overloaded);
    let refusal = is_full.then_some(SubmitError::Full { limit_bytes }).or(overloaded);
    let refusal = refusal.filter(|_| !api.shared.mempool_usage.lock().may_use_reserve(&client, announced));
    let refusal = refusal.map(|error| refuse(&api, error));
    let (bytes, memory) = read(&api, &client, body, MAX_BATCH_BYTES, "a batch", refusal).await?;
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
    let (batch, memory) = hash(&api, payload, memory)?;
    let place = submit(&api, batch, (client, memory), query.wait).await?;
    Ok((status(place), Json(Accepted { accepted })))
}

fn status(place: Option<Place>) -> StatusCode {
    if place.is_some() { StatusCode::OK } else { StatusCode::ACCEPTED }
}

fn refuse(api: &Api, error: SubmitError) -> ApiError {
    match (error, api.visible().halt) {
        (_, Some(halt)) => ApiError::halted(&halt),
        (SubmitError::BadChange(_), None) => ApiError::bad_request(error.to_string()),
        (SubmitError::Halted, None) => ApiError::unavailable(error.to_string()),
        (SubmitError::Full { .. } | SubmitError::Overloaded | SubmitError::BehindWithOpening, None) => {
            api.shared.metrics.refused.inc();
            ApiError::too_many(error.to_string())
        }
    }
}

fn cannot_store(problem: &Problem) -> ApiError {
    ApiError::unavailable(format!("this member cannot promise that: {}; send it to another", problem.message))
}

/// Returns the memory to charge for this many ids. Those of small transactions take several times their body.
fn ids_bytes(count: usize) -> usize {
    count * size_of::<TransactionId>() + OVERHEAD_BYTES
}

fn hash(api: &Api, payload: Payload, mut memory: Allocation) -> Result<(Batch, Allocation), ApiError> {
    if memory.grow(ids_bytes(payload.count())) { Ok((Batch::new(payload), memory)) } else { Err(too_many_bodies(api)) }
}

/// Submits a batch, and gives up if the disk fails meanwhile. Returns its place if the client waits for that.
async fn submit(
    api: &Api,
    batch: Batch,
    client: (ClientId, Allocation),
    wait: Option<Finality>,
) -> Result<Option<Place>, ApiError> {
    let disk = &api.shared.disk;
    if let Some(problem) = disk.problem().filter(|_| api.member().is_ok()) {
        return Err(cannot_store(&problem));
    }
    let hangs = async {
        loop {
            sleep(CHECK_DISK_EVERY).await;
            if let Some(problem) = disk.problem().filter(|problem| problem.code != Code::DiskFull) {
                return cannot_store(&problem);
            }
        }
    };
    tokio::select! {
        biased;
        outcome = store_and_wait(api, batch, client, wait) => outcome,
        error = hangs => Err(error),
    }
}

async fn store_and_wait(
    api: &Api,
    batch: Batch,
    client: (ClientId, Allocation),
    wait: Option<Finality>,
) -> Result<Option<Place>, ApiError> {
    let inputs = &api.member()?.inputs;
    let ids = batch.shared_ids();
    let mut memory = api.wait_budget.allocate(&client.0);
    if wait.is_some() && !memory.grow(ids_bytes(ids.len())) {
        return Err(over_budget(api, &api.wait_budget, "too many transactions are waited for, at 32 bytes each"));
    }
    let memory = Arc::new(memory);
    let new_wait = || {
        let (answer, is_ordered) = oneshot::channel();
        (OrderWait { answer, _memory: Arc::clone(&memory) }, is_ordered)
    };
    let (order_wait, waiting) = wait.map(|_| new_wait()).unzip();
    let (stored, is_stored) = oneshot::channel();
    inputs.send(Input::Submit(Submission { batch, client: Some(client), stored, wait: order_wait }));
    is_stored.await.map_err(|_| ApiError::stopping())?.map_err(|error| refuse(api, error))?;
    let Some((finality, mut is_ordered)) = wait.zip(waiting) else { return Ok(None) };
    loop {
        let Ordered { era, place } = tokio::select! {
            biased;
            ordered = is_ordered => ordered.map_err(|_| ApiError::stopping())?,
            Err(halted) = api.await_commit(u64::MAX, finality) => return Err(halted),
        };
        // A batch is told no place, so it needs none.
        let place = place.or((ids.len() > 1).then_some((0, 0))).ok_or_else(|| {
            ApiError::unavailable("this member no longer knows where the transaction is; look in the log, or ask again")
        })?;
        if api.await_commit_in(era, place.0, finality).await? {
            return Ok(Some(place));
        }
        let (order_wait, answer) = new_wait();
        inputs.send(Input::Await(Arc::clone(&ids), order_wait));
        is_ordered = answer;
    }
}
