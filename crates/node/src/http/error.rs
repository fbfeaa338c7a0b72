//! The error that a route answers with: a status, and a message in JSON.

use std::fmt::Display;
use std::time::Duration;

use axum::Json;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use rorqual_api::model::ErrorBody;
use rorqual_protocol::Halt;
use rorqual_store::ReadError;
use rorqual_types::PayloadError;

#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub(crate) struct ApiError {
    status: StatusCode,
    message: String,
    /// This is sent as `Retry-After`, only with 429 and 503.
    retry_after_s: u64,
    closes_connection: bool,
}

impl ApiError {
    pub fn new(status: StatusCode, message: impl Into<String>) -> Self {
        Self { status, message: message.into(), retry_after_s: 1, closes_connection: false }
    }

    /// Tells the client to retry after `wait`, rounded up to the next second.
    pub fn after(self, wait: Duration) -> Self {
        Self { retry_after_s: wait.as_secs() + 1, ..self }
    }

    /// Closes the connection after this answer.
    pub fn closing(self) -> Self {
        Self { closes_connection: true, ..self }
    }

    pub fn too_many(message: impl Into<String>) -> Self {
        Self::new(StatusCode::TOO_MANY_REQUESTS, message)
    }

    pub fn is_too_many(&self) -> bool {
        self.status == StatusCode::TOO_MANY_REQUESTS
    }

    pub fn pruned(commit: u64) -> Self {
        Self::new(StatusCode::GONE, format!("commit {commit} has been pruned here; ask another member"))
    }

    /// Returns the error that ends a stream of ordered commits, after `what` was taken back.
    pub fn taken_back(what: impl Display) -> Self {
        let advice = "undo that much and read it again, or read with finality=certified";
        let message = format!("this member has taken back {what}, which it had ordered but not certified; {advice}");
        Self::new(StatusCode::CONFLICT, message)
    }

    pub fn is_taken_back(&self) -> bool {
        self.status == StatusCode::CONFLICT
    }

    pub fn bad_request(message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    pub fn unavailable(message: impl Into<String>) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, message)
    }

    pub fn stopping() -> Self {
        Self::unavailable("this member is stopping; try again, or try another")
    }

    pub fn halted(halt: &Halt) -> Self {
        Self::unavailable(format!("this member has halted: {halt}"))
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let mut response = (self.status, Json(ErrorBody { error: self.message })).into_response();
        if matches!(self.status, StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE) {
            response.headers_mut().insert(header::RETRY_AFTER, HeaderValue::from(self.retry_after_s));
        }
        if self.closes_connection {
            response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        if self.status == StatusCode::UNAUTHORIZED {
            let challenge = HeaderValue::from_static(r#"Bearer realm="rorqual""#);
            response.headers_mut().insert(header::WWW_AUTHENTICATE, challenge);
        }
        response
    }
}

impl From<QueryRejection> for ApiError {
    fn from(rejection: QueryRejection) -> Self {
        Self::bad_request(rejection.body_text().replace("Failed to deserialize query string", "the query is wrong"))
    }
}

impl From<PathRejection> for ApiError {
    fn from(rejection: PathRejection) -> Self {
        Self::bad_request(rejection.body_text())
    }
}

impl From<PayloadError> for ApiError {
    fn from(error: PayloadError) -> Self {
        let is_large = matches!(error, PayloadError::TooLarge { .. });
        Self::new(if is_large { StatusCode::PAYLOAD_TOO_LARGE } else { StatusCode::BAD_REQUEST }, error.to_string())
    }
}

impl From<ReadError> for ApiError {
    fn from(error: ReadError) -> Self {
        let status = match error {
            ReadError::Pruned { .. } => StatusCode::GONE,
            ReadError::NotYet => StatusCode::NOT_FOUND,
            ReadError::Corrupt(_) => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self::new(status, error.to_string())
    }
}
