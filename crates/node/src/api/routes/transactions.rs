//! A transaction's place and its proof.

use std::sync::Arc;

use axum::Json;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use rorqual_api::certified::frame::Run;
use rorqual_api::files::text::parse_hex;
use rorqual_api::model::{Progress, TransactionStatus};
use rorqual_api::proof::Proof;
use rorqual_protocol::{Archive, TransactionState};
use rorqual_store::Reader;
use rorqual_types::Digest;
use serde::Deserialize;
use tokio::time::timeout;

use crate::api::cursor::run_from;
use crate::api::query::{CheckedQuery, Keys};
use crate::api::state::CERTIFICATE_TIMEOUT;
use crate::api::{Api, Role};
use crate::http::ApiError;
use crate::shared::{Finality, VisibleLog};

#[derive(Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
pub(crate) struct Hint {
    /// The commit to look in, if the duplicate window has passed the transaction.
    #[param(nullable = false)]
    commit: Option<u64>,
}

impl Keys for Hint {
    const KEYS: &[&str] = &["commit"];
}

fn not_found(message: String) -> ApiError {
    ApiError::new(StatusCode::NOT_FOUND, message)
}

/// Returns where a transaction is, with the visible log of the era in which that holds.
async fn find(
    api: &Api,
    id: Result<Path<String>, PathRejection>,
    hint: Hint,
) -> Result<(TransactionState, VisibleLog), ApiError> {
    let id = parse_hex(&id?.0).ok().and_then(|bytes| bytes.try_into().ok()).map(Digest);
    let id = id.ok_or_else(|| ApiError::bad_request("an id is the transaction's SHA-256, as 64 hex digits"))?;
    loop {
        let era = api.visible().era;
        let state = look_for(api, id, &hint).await;
        let visible = api.visible();
        if visible.era == era {
            return Ok((state?, visible));
        }
    }
}

/// Looks for a transaction in the mempool, the duplicate window, and any commit that the query names.
async fn look_for(api: &Api, id: Digest, hint: &Hint) -> Result<TransactionState, ApiError> {
    let state = match &api.role {
        Role::Member(_) => api.ask(move |member| member.lookup(&id)).await?,
        Role::Follower(follower) => follower.lookup(&id),
    };
    let is_elsewhere = |commit: u64| match state {
        Some(TransactionState::Ordered { commit: found, .. }) => found != commit,
        _ => true,
    };
    // The same bytes can be in the log again beyond the window, so the commit that is named comes first.
    if let Some(commit) = hint.commit.filter(|it| is_elsewhere(*it) && *it < api.visible().commits(Finality::Ordered)) {
        let position = move |reader: &Reader| Some(reader.ids(commit)?.iter().position(|other| *other == id));
        if let Some(position) = api.reads.look_up_kept(commit, position).await? {
            return Ok(TransactionState::Ordered { commit, position: position as u32 });
        }
    }
    state.ok_or_else(|| {
        let window = api.latest_era.current().genesis().duplicate_window;
        not_found(match hint.commit {
            Some(commit) => {
                format!("it is not in commit {commit} here, nor pending, nor among the last {window} transactions")
            }
            None => format!(
                "it is not pending here, nor among the last {window} transactions of the log; for an older one, add \
                 ?commit= and its commit"
            ),
        })
    })
}

/// Where a transaction is
#[utoipa::path(
    get,
    path = "/v1/transactions/{id}",
    operation_id = "transaction_status",
    params(("id" = String, Path, description = "The SHA-256 of the transaction", pattern = "^(0[xX])?[0-9a-fA-F]{64}$"), Hint),
    responses(
        (status = 200, description = "It is pending here, or in the log", body = TransactionStatus),
        (status = 404, description = "It is not pending, in the duplicate window, or in the commit that is named"),
        (status = 410, description = "The commit that is named has been pruned"),
    ),
)]
pub(crate) async fn status(
    State(api): State<Arc<Api>>,
    id: Result<Path<String>, PathRejection>,
    CheckedQuery(hint): CheckedQuery<Hint>,
) -> Result<Json<TransactionStatus>, ApiError> {
    let (state, visible) = find(&api, id, hint).await?;
    Ok(Json(match state {
        TransactionState::Ordered { commit, position } if commit < visible.commits(Finality::Ordered) => {
            let status = if commit < visible.certified { Progress::Certified } else { Progress::Ordered };
            TransactionStatus { status, commit: Some(commit), position: Some(position) }
        }
        _ => TransactionStatus { status: Progress::Pending, commit: None, position: None },
    }))
}

/// Proof that a transaction is certified
#[utoipa::path(
    get,
    path = "/v1/transactions/{id}/proof",
    params(("id" = String, Path, description = "The SHA-256 of the transaction", pattern = "^(0[xX])?[0-9a-fA-F]{64}$"), Hint),
    responses(
        (status = 200, description = "For `rorqual verify`", body = Proof),
        (status = 404, description = "It is not pending, in the duplicate window, or in the commit that is named"),
        (status = 410, description = "Its commit has been pruned"),
    ),
)]
pub(crate) async fn proof(
    State(api): State<Arc<Api>>,
    id: Result<Path<String>, PathRejection>,
    CheckedQuery(hint): CheckedQuery<Hint>,
) -> Result<Json<Proof>, ApiError> {
    let (state, visible) = find(&api, id, hint).await?;
    let TransactionState::Ordered { commit, position } = state else { return Err(not_yet()) };
    prove(&api, &visible, commit, position).await
}

/// Proof of the transaction at a place in the log
#[utoipa::path(
    get,
    path = "/v1/commits/{commit}/transactions/{position}/proof",
    params(
        ("commit" = u64, Path, description = "The commit's index"),
        ("position" = u32, Path, description = "The transaction's place in it, from 0"),
    ),
    responses(
        (status = 200, description = "For `rorqual verify`", body = Proof),
        (status = 404, description = "The log has no such place"),
        (status = 410, description = "The commit has been pruned"),
    ),
)]
pub(crate) async fn proof_by_place(
    State(api): State<Arc<Api>>,
    place: Result<Path<(u64, u32)>, PathRejection>,
) -> Result<Json<Proof>, ApiError> {
    let Path((commit, position)) = place?;
    let visible = api.visible();
    let commits = visible.commits(Finality::Ordered);
    if commit >= commits {
        return Err(not_found(format!("there is no commit {commit} here yet; the log has {commits}")));
    }
    let count = api.reads.look_up_kept(commit, move |reader| reader.header(commit)).await?.transaction_count;
    if position >= count {
        return Err(not_found(format!("commit {commit} has {count} transactions, which are counted from 0")));
    }
    prove(&api, &visible, commit, position).await
}

fn not_yet() -> ApiError {
    ApiError::unavailable("the transaction is not certified yet; try again, or submit it with wait=certified")
}

/// Proves the transaction that was at this place while `seen` was the visible log.
async fn prove(api: &Api, seen: &VisibleLog, commit: u64, position: u32) -> Result<Json<Proof>, ApiError> {
    let certified = timeout(CERTIFICATE_TIMEOUT, api.await_commit_in(seen.era, commit, Finality::Certified));
    if commit >= seen.certified && !certified.await.unwrap_or(Ok(false))? {
        return Err(not_yet());
    }
    let chain = api.latest_era.current();
    let build = move |reader: &Reader| {
        let Run { headers, certificate } = run_from(reader, commit)?;
        Proof::new(&chain, &reader.ids(commit)?, position, headers, certificate)
    };
    api.reads.look_up_kept(commit, build).await.map(Json)
}
