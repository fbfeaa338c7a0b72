//! Decides whether a request reaches its route.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use http_body_util::{BodyExt, Limited};
use rorqual_api::remote::Token;
use rorqual_protocol::MAX_BATCH_BYTES;
use tokio::time::timeout;

use super::ApiError;
use super::phase::{Phase, Phases};
use super::readers::Readers;
use crate::api::dashboard;

const HEALTH: &str = "/healthz";
const DISCARD_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) struct Gate {
    pub token: Option<Token>,
    pub readers: Readers,
    pub phases: Phases,
}

/// Probes carry no token, and a browser has none until the dashboard has asked for it.
pub(super) fn needs_token(path: &str) -> bool {
    path != HEALTH && path != "/readyz" && !dashboard::is_file(path)
}

pub(super) async fn pass(State(gate): State<Arc<Gate>>, mut request: Request, next: Next) -> Response {
    let path = request.uri().path();
    if let Some(token) = &gate.token
        && needs_token(path)
        && let Err(error) = check(token, request.headers())
    {
        return refuse(request, error).await;
    }
    if gate.phases.has_reached(Phase::Draining) && path != HEALTH {
        return refuse(request, ApiError::stopping()).await;
    }
    request.extensions_mut().insert(gate.readers.clone());
    tokio::select! {
        biased;
        response = next.run(request) => response,
        () = gate.phases.reach(Phase::Overdue) => ApiError::stopping().into_response(),
    }
}

pub(super) async fn refuse_plain_http(request: Request) -> Response {
    refuse(request, ApiError::bad_request("this port speaks TLS; write https:// in place of http://")).await
}

fn check(token: &Token, headers: &HeaderMap) -> Result<(), ApiError> {
    let credentials = headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    let cause = match credentials.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")) {
        Some((_, given)) if token.matches(given.trim()) => return Ok(()),
        Some(_) => "the token is wrong; send the one in this member's `token_file`",
        None => "this member needs a token; send it",
    };
    let message = format!("{cause} as `Authorization: Bearer TOKEN`, or give rorqual --token-file or RORQUAL_TOKEN");
    Err(ApiError::new(StatusCode::UNAUTHORIZED, message))
}

/// Reads and drops the body first, or its sender would see a reset and not the answer.
async fn refuse(request: Request, error: ApiError) -> Response {
    // Reading would tell a client that waits for leave to send its body.
    if !request.headers().contains_key(header::EXPECT) {
        let mut body = Limited::new(request.into_body(), MAX_BATCH_BYTES);
        let _ = timeout(DISCARD_TIMEOUT, async { while let Some(Ok(_)) = body.frame().await {} }).await;
    }
    ([(header::CONNECTION, HeaderValue::from_static("close"))], error).into_response()
}
