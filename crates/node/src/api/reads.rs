//! Reads the store for clients, on a bounded number of threads.

use std::sync::Arc;
use std::time::Duration;

use axum::http::StatusCode;
use rorqual_protocol::Archive;
use rorqual_store::Reader;
use rorqual_types::commit::CommitHeader;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use crate::http::ApiError;

/// Streams have this many threads, and so do all other reads, so that a flood of one kind cannot starve the other.
const READ_THREADS: usize = 4;
const READ_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) struct StoreReads {
    reader: Reader,
    stream_threads: Arc<Semaphore>,
    lookup_threads: Arc<Semaphore>,
}

impl StoreReads {
    pub fn new(reader: Reader) -> Self {
        let threads = || Arc::new(Semaphore::new(READ_THREADS));
        Self { reader, stream_threads: threads(), lookup_threads: threads() }
    }

    /// Runs `read` on one of the threads for streamed answers.
    pub async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Reader) -> T + Send + 'static,
    ) -> Result<T, ApiError> {
        self.read_on(&self.stream_threads, read).await
    }

    /// Runs `read` on one of the threads for all other answers.
    pub async fn look_up<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Reader) -> T + Send + 'static,
    ) -> Result<T, ApiError> {
        self.read_on(&self.lookup_threads, read).await
    }

    /// Looks up something that is missing only if `commit` is pruned or corrupt.
    pub async fn look_up_kept<T: Send + 'static>(
        &self,
        commit: u64,
        read: impl FnOnce(&Reader) -> Option<T> + Send + 'static,
    ) -> Result<T, ApiError> {
        self.look_up(read).await?.ok_or_else(|| self.missing(commit))
    }

    /// Returns the error for a commit that should be there: it is pruned, or the store is corrupt.
    pub fn missing(&self, commit: u64) -> ApiError {
        match self.reader.corruption().filter(|_| commit >= self.reader.log().first) {
            Some(corruption) => ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, corruption),
            None => ApiError::pruned(commit),
        }
    }

    /// Returns the headers of the last `count` commits below `commits`, less any that are pruned.
    pub async fn last_headers(&self, commits: u64, count: u64) -> Result<Vec<CommitHeader>, ApiError> {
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
