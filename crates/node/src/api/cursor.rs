//! Feeds a reader from the store at its own pace, so that none can slow the member.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::stream;
use rorqual_api::certified::frame::{CERTIFIED_V1, CERTIFIED_V2, Frame, Run, has_envelope};
use rorqual_api::commit::{BINARY_COMMITS_V2, JSON_LINES, ServedCommit};
use rorqual_protocol::Archive;
use rorqual_protocol::record::Opening;
use rorqual_store::{LogEntry, ReadError, Reader};
use rorqual_types::Digest;
use rorqual_types::era::Era;
use rorqual_types::limits::MAX_COMMIT_BYTES;
use serde::Deserialize;
use serde_json::json;
use tokio::sync::OwnedSemaphorePermit;
use tokio::task::yield_now;
use tokio::time::sleep;

use super::Api;
use super::query::Keys;
use crate::http::{ApiError, ReaderPermit};
use crate::shared::Finality;

const KEEP_ALIVE_EVERY: Duration = Duration::from_secs(1);

type Pieces = Box<dyn Iterator<Item = Bytes> + Send>;

#[derive(Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
pub(crate) struct Range {
    /// The index of the first commit.
    #[serde(default)]
    pub from: u64,
    /// The most commits to send.
    #[param(nullable = false)]
    pub limit: Option<u64>,
    /// Go on as the log grows.
    #[serde(default)]
    pub follow: bool,
    #[serde(default)]
    pub finality: Finality,
    /// Give sealed transactions as they were ordered.
    #[serde(default)]
    pub envelopes: bool,
}

impl Keys for Range {
    const KEYS: &[&str] = &["from", "limit", "follow", "finality", "envelopes"];
}

struct Cursor {
    api: Arc<Api>,
    reader_permit: ReaderPermit,
    range: Range,
    /// This is the index of the next commit to load.
    next: u64,
    /// The answer ends before the commit with this index.
    end: u64,
    /// What has been sent was part of the log in this era.
    era: Era,
    /// This is the digest of commit `next - 1`, if this answer has sent that.
    previous: Option<Digest>,
    /// It is set once the reader has been told in the answer why that breaks off.
    failure: Option<ApiError>,
    media_type: &'static str,
    /// The headers before this index have been sent, with their certificate.
    run_end: u64,
    /// It is true while commit `next` waits for the proof of its opening.
    awaits_proof: bool,
    /// Holds what is left of the commit being sent, and its part of the readers' budget.
    sending: Option<(Pieces, OwnedSemaphorePermit)>,
}

/// Returns an answer that streams this range of the log.
pub(super) async fn respond(
    api: Arc<Api>,
    reader_permit: ReaderPermit,
    range: Range,
    media_type: &'static str,
) -> Result<Response, ApiError> {
    let from = range.from;
    let log = api.visible();
    let visible = log.commits(range.finality);
    let first = api.reader.log().first;
    if from < first {
        return Err(ReadError::Pruned { first }.into());
    }
    let end = from.saturating_add(range.limit.unwrap_or(u64::MAX)).min(if range.follow { u64::MAX } else { visible });
    let mut cursor = Cursor {
        api,
        reader_permit,
        range,
        next: from,
        end,
        era: log.era,
        previous: None,
        failure: None,
        media_type,
        run_end: from,
        awaits_proof: false,
        sending: None,
    };
    // A fault in the first commit can still get a status. A later one can only break off the answer.
    if from < visible.min(end) {
        cursor.load().await?;
    }
    let pieces =
        stream::try_unfold(cursor, async |mut cursor| Ok::<_, ApiError>(cursor.piece().await?.map(|it| (it, cursor))));
    // By default nginx holds an answer back until its buffer is full, and other proxies do so to compress or cache it.
    let headers =
        [("content-type", media_type), ("x-accel-buffering", "no"), ("cache-control", "no-store, no-transform")];
    Ok((headers, Body::from_stream(pieces)).into_response())
}

/// Returns the first certificate that covers a commit, with the headers from that commit up to it.
pub(super) fn run_from(reader: &Reader, commit: u64) -> Option<Run> {
    let certificate = reader.next_certificate(commit)?;
    let headers = (commit..certificate.statement.commits).map(|index| reader.header(index)).collect::<Option<_>>()?;
    Some(Run { headers, certificate })
}

impl Cursor {
    /// Returns the next bytes of the answer, or `None` at its end.
    async fn piece(&mut self) -> Result<Option<Bytes>, ApiError> {
        if let Some(failure) = self.failure.take() {
            // The server writes out the last line only if this stream is idle once before it fails.
            yield_now().await;
            return Err(failure);
        }
        match self.piece_of_log().await {
            // Asking again from the next index would not give this reason, but another log.
            Err(error) if error.is_taken_back() && self.media_type == JSON_LINES => {
                let line = format!("{}\n", json!({ "error": error.to_string() }));
                self.failure = Some(error);
                Ok(Some(line.into()))
            }
            piece => piece,
        }
    }

    async fn piece_of_log(&mut self) -> Result<Option<Bytes>, ApiError> {
        loop {
            if let Some(piece) = self.sending.as_mut().and_then(|(pieces, _)| pieces.next()) {
                return Ok(Some(piece));
            }
            self.sending = None;
            self.follow_era()?;
            if self.next >= self.end {
                return Ok(None);
            }
            let has_keep_alives = self.media_type == CERTIFIED_V2;
            let stopping = self.reader_permit.stop_requested();
            let stored = self.api.await_commit_in(self.era, self.next, self.range.finality);
            tokio::select! {
                biased;
                // Without `follow`, a clean end would claim that this is the tip.
                () = stopping, if self.range.follow => return Ok(None),
                stored = stored, if !self.awaits_proof => if !stored? { continue },
                () = self.api.await_proof(self.next), if self.awaits_proof => {}
                () = sleep(KEEP_ALIVE_EVERY), if has_keep_alives => return Ok(Frame::KeepAlive.pieces().pop()),
            }
            match self.load().await {
                // The commit may have been taken back while it was read.
                Err(_) if self.range.finality == Finality::Ordered && self.api.visible().era != self.era => {}
                loaded => loaded?,
            }
        }
    }

    /// Goes on in the member's present era. It fails if that has taken back a commit which the reader has passed.
    fn follow_era(&mut self) -> Result<(), ApiError> {
        let visible = self.api.visible();
        let is_new = std::mem::replace(&mut self.era, visible.era) != visible.era;
        if !is_new || self.range.finality == Finality::Certified {
            return Ok(());
        }
        if !self.range.follow {
            self.end = self.end.min(visible.commits(Finality::Ordered));
        }
        match visible.taken_back.filter(|it| it.first < self.next) {
            Some(taken_back) => Err(ApiError::taken_back(taken_back)),
            None => Ok(()),
        }
    }

    /// Loads the next commit, unless that must first get the proof of its opening.
    async fn load(&mut self) -> Result<(), ApiError> {
        debug_assert!(self.next < self.end && self.sending.is_none());
        let index = self.next;
        let budget = Arc::clone(&self.api.reader_budget);
        let cached = self.api.reader.cached_commit(index).and_then(|entry| {
            let permit = Arc::clone(&budget).try_acquire_many_owned(entry.transactions.byte_len() as u32).ok()?;
            Some((entry, permit))
        });
        let (entry, permit) = match cached {
            Some(cached) => cached,
            None => {
                let mut permit =
                    budget.acquire_many_owned(MAX_COMMIT_BYTES as u32).await.map_err(|_| ApiError::stopping())?;
                // The thread keeps the permit, since it goes on when its client has gone.
                let read = move |reader: &Reader| {
                    let entry = reader.read_commit(index)?;
                    drop(permit.split(MAX_COMMIT_BYTES.saturating_sub(entry.transactions.byte_len())));
                    Ok::<_, ReadError>((entry, permit))
                };
                self.api.reads.read(read).await??
            }
        };
        // A reader that is slow enough can sleep through the whole era that took back its last commit.
        if self.previous.is_some_and(|previous| previous != entry.header.previous) {
            return Err(ApiError::taken_back(format!("commit {} and maybe earlier ones", index - 1)));
        }
        let digest = entry.header.digest();
        self.awaits_proof =
            self.media_type == CERTIFIED_V2 && !self.api.visible().proves(index) && has_envelope(&entry.transactions);
        if !self.awaits_proof {
            let is_certified = [CERTIFIED_V1, CERTIFIED_V2].contains(&self.media_type);
            let pieces = if is_certified { self.frames(entry).await? } else { self.plain(entry).await? };
            self.sending = Some((pieces, permit));
            self.next = index + 1;
            self.previous = Some(digest);
        }
        Ok(())
    }

    /// Reads a commit's opening. It may be missing, since a member that cannot open a commit passes over it once its
    /// peers have pruned it.
    async fn opening(&mut self, index: u64) -> Result<Arc<Opening>, ApiError> {
        self.api.reads.read(move |reader| reader.read_opening(index)).await??.ok_or_else(|| ApiError::pruned(index))
    }

    /// Encodes a commit for `/v1/commits`.
    async fn plain(&mut self, LogEntry { header, transactions }: LogEntry) -> Result<Pieces, ApiError> {
        let mut commit = ServedCommit::new(&header, transactions);
        if !self.range.envelopes && has_envelope(&commit.transactions) {
            let opening = self.opening(header.index).await?;
            let opened = self.api.reads.read(move |_| commit.opened(&opening.plaintexts)).await?;
            commit = opened.ok_or_else(|| self.api.reads.missing(header.index))?;
        }
        if self.media_type == JSON_LINES {
            return Ok(Box::new(commit.json_line()));
        }
        let prefix = commit.binary_prefix(self.media_type == BINARY_COMMITS_V2);
        Ok(Box::new([prefix].into_iter().chain(commit.transactions.blob().chunks().to_vec())))
    }

    /// Encodes a commit for `/v1/certified`.
    async fn frames(&mut self, LogEntry { header, transactions }: LogEntry) -> Result<Pieces, ApiError> {
        let index = header.index;
        let is_sealed = has_envelope(&transactions);
        let mut frames = Vec::new();
        if index >= self.run_end {
            let run = self.api.reads.read(move |reader| run_from(reader, index)).await?;
            let run = run.ok_or_else(|| self.api.reads.missing(index))?;
            self.run_end = run.certificate.statement.commits;
            frames.push(Frame::Run(run));
        }
        frames.push(Frame::Transactions(transactions));
        if is_sealed {
            frames.push(Frame::Opening(Arc::unwrap_or_clone(self.opening(index).await?).plaintexts));
        }
        if is_sealed && self.media_type == CERTIFIED_V2 {
            let proof = self.api.reads.read(move |reader| reader.read_opening_proof(index)).await??;
            frames.push(Frame::OpeningProof(proof.map(Arc::unwrap_or_clone)));
        }
        Ok(Box::new(frames.into_iter().flat_map(|frame| frame.pieces())))
    }
}
