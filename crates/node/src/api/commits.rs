//! `GET /v1/commits`. A reader is fed from the store at its own pace, so none can slow the member.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::http::{HeaderMap, header};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::stream;
use rorqual_store::{LogEntry, ReadError};
use rorqual_types::limits::MAX_COMMIT_BYTES;
use serde::Deserialize;
use tokio::sync::OwnedSemaphorePermit;
use tokio::task::spawn_blocking;

use super::model::{BINARY_COMMITS, Commit, JSON_LINES};
use super::{Api, ApiError, Finality};

#[derive(Deserialize)]
pub(super) struct Range {
    #[serde(default)]
    from: u64,
    limit: Option<u64>,
    #[serde(default)]
    follow: bool,
    #[serde(default)]
    finality: Finality,
}

struct Cursor {
    api: Arc<Api>,
    next: u64,
    end: u64,
    finality: Finality,
    is_binary: bool,
    /// What is left of the commit being sent, and its part of the readers' budget.
    sending: Option<(Box<dyn Iterator<Item = Bytes> + Send>, OwnedSemaphorePermit)>,
}

pub(super) async fn stream(
    State(api): State<Arc<Api>>,
    query: Result<Query<Range>, QueryRejection>,
    headers: HeaderMap,
) -> Result<Response, ApiError> {
    let Query(Range { from, limit, follow, finality }) = query?;
    let (shown, first) = (api.shown().commits(finality), api.reader.log().first);
    if from < first {
        return Err(ReadError::Pruned { first }.into());
    }
    let accepts = headers.get_all(header::ACCEPT).iter().filter_map(|value| value.to_str().ok());
    let is_binary = accepts.flat_map(|value| value.split([',', ';'])).any(|kind| kind.trim() == BINARY_COMMITS);
    let end = from.saturating_add(limit.unwrap_or(u64::MAX)).min(if follow { u64::MAX } else { shown });

    let mut cursor = Cursor { api, next: from, end, finality, is_binary, sending: None };
    // A fault in the first commit can still get a status. A later one can only break off the answer.
    if from < shown.min(end) {
        cursor.load().await?;
    }
    let pieces =
        stream::try_unfold(cursor, async |mut cursor| Ok::<_, ApiError>(cursor.piece().await?.map(|it| (it, cursor))));
    Ok(([(header::CONTENT_TYPE, if is_binary { BINARY_COMMITS } else { JSON_LINES })], Body::from_stream(pieces))
        .into_response())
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
            self.api.await_commit(self.next, self.finality).await?;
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
        let commit = Commit::new(&header, transactions);
        let pieces: Box<dyn Iterator<Item = Bytes> + Send> = if self.is_binary {
            Box::new([commit.binary_prefix()].into_iter().chain(commit.transactions.blob().chunks().to_vec()))
        } else {
            Box::new(commit.json_line())
        };
        (self.sending, self.next) = (Some((pieces, permit)), index + 1);
        Ok(())
    }
}
