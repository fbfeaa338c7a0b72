//! `GET /v1/commits`. A reader is fed from the store at its own pace, so none can slow the member.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::stream;
use rorqual_protocol::Archive;
use rorqual_store::{LogEntry, ReadError, Reader};
use rorqual_types::envelope::is_envelope;
use rorqual_types::limits::MAX_COMMIT_BYTES;
use serde::Deserialize;
use tokio::sync::OwnedSemaphorePermit;
use tokio::task::spawn_blocking;

use super::commit::{BINARY_COMMITS_V1, BINARY_COMMITS_V2, Commit, JSON_LINES};
use super::model::ErrorBody;
use super::server::ReaderSlot;
use super::{Api, ApiError, Finality};

#[derive(Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Range {
    #[serde(default)]
    from: u64,
    limit: Option<u64>,
    #[serde(default)]
    follow: bool,
    #[serde(default)]
    finality: Finality,
    /// Give sealed transactions as they were ordered.
    #[serde(default)]
    envelopes: bool,
}

struct Cursor {
    api: Arc<Api>,
    slot: ReaderSlot,
    follow: bool,
    next: u64,
    end: u64,
    finality: Finality,
    media_type: &'static str,
    keeps_envelopes: bool,
    /// What is left of the commit being sent, and its part of the readers' budget.
    sending: Option<(Box<dyn Iterator<Item = Bytes> + Send>, OwnedSemaphorePermit)>,
}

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
    let Query(Range { from, limit, follow, finality, envelopes }) = query?;
    let (shown, first) = (api.shown().commits(finality), api.reader.log().first);
    if from < first {
        return Err(ReadError::Pruned { first }.into());
    }
    let accepts = headers.get_all(header::ACCEPT).iter().filter_map(|value| value.to_str().ok());
    let accepts: Vec<_> = accepts.flat_map(|value| value.split([',', ';'])).map(str::trim).collect();
    let media_type =
        [BINARY_COMMITS_V2, BINARY_COMMITS_V1].into_iter().find(|it| accepts.contains(it)).unwrap_or(JSON_LINES);
    let end = from.saturating_add(limit.unwrap_or(u64::MAX)).min(if follow { u64::MAX } else { shown });

    let mut cursor =
        Cursor { api, slot, follow, next: from, end, finality, media_type, keeps_envelopes: envelopes, sending: None };
    // A fault in the first commit can still get a status. A later one can only break off the answer.
    if from < shown.min(end) {
        cursor.load().await?;
    }
    let pieces =
        stream::try_unfold(cursor, async |mut cursor| Ok::<_, ApiError>(cursor.piece().await?.map(|it| (it, cursor))));
    Ok(([(header::CONTENT_TYPE, media_type)], Body::from_stream(pieces)).into_response())
}

fn open(reader: &Reader, commit: Commit) -> Result<Commit, ApiError> {
    let index = commit.index;
    reader.opening(index).and_then(|opening| commit.opened(&opening.plaintexts)).ok_or_else(|| match reader.damage() {
        Some(damage) => ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, damage),
        None => ApiError::new(StatusCode::GONE, format!("the opening of commit {index} is pruned; ask another member")),
    })
}

impl Cursor {
    async fn piece(&mut self) -> Result<Option<Bytes>, ApiError> {
        loop {
            if let Some(piece) = self.sending.as_mut().and_then(|(pieces, _)| pieces.next()) {
                return Ok(Some(piece));
            }
            self.sending = None;
            if self.next >= self.end {
                return Ok(None);
            }
            tokio::select! {
                biased;
                // Without `follow`, a clean end would claim that this is the tip.
                () = self.slot.stop_requested(), if self.follow => return Ok(None),
                stored = self.api.await_commit(self.next, self.finality) => stored?,
            }
            self.load().await?;
        }
    }

    async fn load(&mut self) -> Result<(), ApiError> {
        let (index, budget) = (self.next, Arc::clone(&self.api.reader_budget));
        let cached = self.api.reader.cached_commit(index).and_then(|entry| {
            let permit = Arc::clone(&budget).try_acquire_many_owned(entry.transactions.byte_len() as u32).ok()?;
            Some((entry, permit))
        });
        let (LogEntry { header, transactions }, permit) = match cached {
            Some(cached) => cached,
            None => {
                let mut permit =
                    budget.acquire_many_owned(MAX_COMMIT_BYTES as u32).await.map_err(|_| ApiError::stopping())?;
                let reader = self.api.reader.clone();
                let entry =
                    spawn_blocking(move || reader.read_commit(index)).await.map_err(|_| ApiError::stopping())??;
                drop(permit.split(MAX_COMMIT_BYTES.saturating_sub(entry.transactions.byte_len())));
                (entry, permit)
            }
        };
        let mut commit = Commit::new(&header, transactions);
        if !self.keeps_envelopes
            && commit.transactions.may_hold_envelope()
            && commit.transactions.iter().any(is_envelope)
        {
            let reader = self.api.reader.clone();
            commit = spawn_blocking(move || open(&reader, commit)).await.map_err(|_| ApiError::stopping())??;
        }
        let pieces: Box<dyn Iterator<Item = Bytes> + Send> = if self.media_type != JSON_LINES {
            Box::new(
                [commit.binary_prefix(self.media_type == BINARY_COMMITS_V2)]
                    .into_iter()
                    .chain(commit.transactions.blob().chunks().to_vec()),
            )
        } else {
            Box::new(commit.json_line())
        };
        (self.sending, self.next) = (Some((pieces, permit)), index + 1);
        Ok(())
    }
}
