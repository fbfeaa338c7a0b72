//! Counts streamed answers, so that readers cannot take every connection from those who submit.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::StatusCode;
use axum::http::request::Parts;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::sync::CancellationToken;

use super::ApiError;

#[derive(Clone)]
pub(super) struct Readers {
    limit: usize,
    free: Arc<Semaphore>,
    draining: CancellationToken,
}

impl Readers {
    pub fn new(limit: usize, draining: CancellationToken) -> Self {
        Self { limit, free: Arc::new(Semaphore::new(limit)), draining }
    }
}

/// A handler that streams takes this as an argument, and keeps it for as long as its answer lasts.
pub(crate) struct ReaderPermit {
    _permit: OwnedSemaphorePermit,
    draining: CancellationToken,
}

impl ReaderPermit {
    /// Waits until the server drains. A stream with no end of its own should then end, between two of its records.
    pub async fn stop_requested(&self) {
        self.draining.cancelled().await;
    }
}

impl<S: Sync> FromRequestParts<S> for ReaderPermit {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ApiError> {
        let no_middleware =
            || ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, "this route is served without its guard");
        let Readers { limit, free, draining } = parts.extensions.remove().ok_or_else(no_middleware)?;
        let permit = free.try_acquire_owned().map_err(|_| {
            let message = format!("too many are reading the log at once; the limit is {limit}");
            ApiError::new(StatusCode::TOO_MANY_REQUESTS, message)
        })?;
        Ok(Self { _permit: permit, draining })
    }
}
