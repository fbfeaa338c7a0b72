//! Feeds a reader from the store at its own pace, so that none can slow the member.

use std::sync::Arc;

use axum::body::Body;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::stream;
use rorqual_api::certified::frame::{CERTIFIED_V1, Frame, Run, has_envelope};
use rorqual_api::commit::{BINARY_COMMITS_V2, Commit, JSON_LINES};
use rorqual_protocol::Archive;
use rorqual_store::{LogEntry, ReadError, Reader};
use rorqual_types::limits::MAX_COMMIT_BYTES;
use serde::Deserialize;
use tokio::sync::OwnedSemaphorePermit;

use super::server::ReaderSlot;
use super::{Api, ApiError, Finality};

type Pieces = Box<dyn Iterator<Item = Bytes> + Send>;

#[derive(Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Range {
    #[serde(default)]
    pub from: u64,
    pub limit: Option<u64>,
    #[serde(default)]
    pub follow: bool,
    #[serde(default)]
    pub finality: Finality,
    /// Give sealed transactions as they were ordered.
    #[serde(default)]
    pub envelopes: bool,
}

struct Cursor {
    api: Arc<Api>,
    slot: ReaderSlot,
    range: Range,
    next: u64,
    end: u64,
    media_type: &'static str,
    /// The headers before this one have been sent, with their certificate.
    run_end: u64,
    /// What is left of the commit being sent, and its part of the readers' budget.
    sending: Option<(Pieces, OwnedSemaphorePermit)>,
}

pub(super) async fn respond(
    api: Arc<Api>,
    slot: ReaderSlot,
    range: Range,
    media_type: &'static str,
) -> Result<Response, ApiError> {
    let (from, shown, first) = (range.from, api.shown().commits(range.finality), api.reader.log().first);
    if from < first {
        return Err(ReadError::Pruned { first }.into());
    }
    let end = from.saturating_add(range.limit.unwrap_or(u64::MAX)).min(if range.follow { u64::MAX } else { shown });
    let mut cursor = Cursor { api, slot, range, next: from, end, media_type, run_end: from, sending: None };
    // A fault in the first commit can still get a status. A later one can only break off the answer.
    if from < shown.min(end) {
        cursor.load().await?;
    }
    let pieces =
        stream::try_unfold(cursor, async |mut cursor| Ok::<_, ApiError>(cursor.piece().await?.map(|it| (it, cursor))));
    Ok(([(header::CONTENT_TYPE, media_type)], Body::from_stream(pieces)).into_response())
}

pub(super) fn run_from(reader: &Reader, commit: u64) -> Option<Run> {
    let certificate = reader.next_certificate(commit)?;
    let headers = (commit..certificate.statement.commits).map(|index| reader.header(index)).collect::<Option<_>>()?;
    Some(Run { headers, certificate })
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
                () = self.slot.stop_requested(), if self.range.follow => return Ok(None),
                stored = self.api.await_commit(self.next, self.range.finality) => stored?,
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
        let (entry, permit) = match cached {
            Some(cached) => cached,
            None => {
                let mut permit =
                    budget.acquire_many_owned(MAX_COMMIT_BYTES as u32).await.map_err(|_| ApiError::stopping())?;
                let entry = self.api.read(move |reader| reader.read_commit(index)).await??;
                drop(permit.split(MAX_COMMIT_BYTES.saturating_sub(entry.transactions.byte_len())));
                (entry, permit)
            }
        };
        let pieces =
            if self.media_type == CERTIFIED_V1 { self.frames(entry).await? } else { self.plain(entry).await? };
        (self.sending, self.next) = (Some((pieces, permit)), index + 1);
        Ok(())
    }

    async fn plain(&mut self, LogEntry { header, transactions }: LogEntry) -> Result<Pieces, ApiError> {
        let mut commit = Commit::new(&header, transactions);
        if !self.range.envelopes && has_envelope(&commit.transactions) {
            let open = move |reader: &Reader| commit.opened(&reader.opening(header.index)?.plaintexts);
            commit = self.api.read_kept(header.index, open).await?;
        }
        if self.media_type == JSON_LINES {
            return Ok(Box::new(commit.json_line()));
        }
        let prefix = commit.binary_prefix(self.media_type == BINARY_COMMITS_V2);
        Ok(Box::new([prefix].into_iter().chain(commit.transactions.blob().chunks().to_vec())))
    }

    async fn frames(&mut self, LogEntry { header, transactions }: LogEntry) -> Result<Pieces, ApiError> {
        let (index, is_sealed, mut frames) = (header.index, has_envelope(&transactions), Vec::new());
        if index >= self.run_end {
            let run = self.api.read_kept(index, move |reader| run_from(reader, index)).await?;
            self.run_end = run.certificate.statement.commits;
            frames.push(Frame::Run(run));
        }
        frames.push(Frame::Transactions(transactions));
        if is_sealed {
            let opening = self.api.read_kept(index, move |reader| reader.opening(index)).await?;
            frames.push(Frame::Opening(Arc::unwrap_or_clone(opening).plaintexts));
        }
        Ok(Box::new(frames.into_iter().flat_map(|frame| frame.pieces())))
    }
}
