//! Reads the store for clients, on a bounded number of threads.

use std::sync::Arc;
use std::time::Duration;

use axum::http::StatusCode;
use rorqual_protocol::Archive;
use rorqual_store::Reader;
use rorqual_types::commit::CommitHeader;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::{Api, ApiError};

/// Streams have this many threads, and so do all other reads, so that a flood of one kind cannot starve the other.
pub(super) const READ_THREADS: usize = 4;
const READ_TIMEOUT: Duration = Duration::from_secs(30);

impl Api {
    /// For a streamed answer.
    pub(super) async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Reader) -> T + Send + 'static,
    ) -> Result<T, ApiError> {
        self.read_on(&self.stream_threads, read).await
    }

    pub(super) async fn look_up<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Reader) -> T + Send + 'static,
    ) -> Result<T, ApiError> {
        self.read_on(&self.lookup_threads, read).await
    }

    /// For what is missing only if that commit is pruned or damaged.
    pub(super) async fn look_up_kept<T: Send + 'static>(
        &self,
        commit: u64,
        read: impl FnOnce(&Reader) -> Option<T> + Send + 'static,
    ) -> Result<T, ApiError> {
        self.look_up(read).await?.ok_or_else(|| self.missing(commit))
    }

    pub(super) fn missing(&self, commit: u64) -> ApiError {
        match self.reader.damage().filter(|_| commit >= self.reader.log().first) {
            Some(damage) => ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, damage),
            None => ApiError::pruned(commit),
        }
    }

    /// Those that are kept, of the last `count` below `commits`.
    pub(super) async fn last_headers(&self, commits: u64, count: u64) -> Result<Vec<CommitHeader>, ApiError> {
        let indices = commits.saturating_sub(count)..commits;
        self.look_up(move |reader| indices.filter_map(|index| reader.header(index)).collect()).await
    }

    async fn read_on<T: Send + 'static>(
        &self,
        threads: &Arc<Semaphore>,
        read: impl FnOnce(&Reader) -> T + Send + 'static,
    ) -> Result<T, ApiError> {
        let reading = async {
            let permit = Arc::clone(threads).acquire_owned().await.ok()?;
            let reader = self.reader.clone();
            // The thread keeps the permit, since it goes on when its client has gone.
            let read = move || {
                let _permit = permit;
                read(&reader)
            };
            tokio::task::spawn_blocking(read).await.ok()
        };
        let late = |_| ApiError::unavailable(format!("the store has not answered within {READ_TIMEOUT:?}"));
        timeout(READ_TIMEOUT, reading).await.map_err(late)?.ok_or_else(ApiError::stopping)
    }
}
