//! Makes requests to one node's API, over hyper-util's HTTP client. It never retries and follows no redirect.

mod connector;
mod tcp;
#[cfg(test)]
mod tests;
mod trust;
mod url;

use std::error::Error as _;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Error, Result, anyhow};
use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper::{Method, Request, Response, StatusCode, header};
use hyper_util::client::legacy::{self, Client};
use hyper_util::rt::TokioExecutor;
use rustls::pki_types::CertificateDer;
use serde::de::DeserializeOwned;
use tokio::time::timeout;

use crate::files::text::printable;
use crate::model::ErrorBody;
pub use crate::token::Token;
pub(crate) use connector::ConnectError;
use connector::Connector;
pub use tcp::{connect_tcp, set_socket_options};
pub use url::Url;

const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);
/// The limit is this high because a proof carries every change of members before it.
const MAX_ANSWER_BYTES: usize = 64 << 20;
const MAX_ERROR_BYTES: usize = 64 << 10;
const MAX_IDLE_CONNECTIONS: usize = 256;
const JSON: &str = "application/json";

/// The node answered with a status other than a success.
#[derive(Debug, thiserror::Error)]
#[error("the member answered {status}: {}", printable(message))]
pub struct Refused {
    pub status: StatusCode,
    pub message: String,
    /// This is the answer's `Retry-After`, if that is a number of seconds. It is the node's word, and has no bound.
    pub retry_after: Option<Duration>,
}

impl Refused {
    /// Returns the status with which the node answered, if `error` is a refusal.
    pub fn status_of(error: &Error) -> Option<u16> {
        error.downcast_ref::<Self>().map(|refused| refused.status.as_u16())
    }

    async fn read(response: Response<Incoming>) -> Self {
        let status = response.status();
        let seconds = response.headers().get(header::RETRY_AFTER).and_then(|value| value.to_str().ok()?.parse().ok());
        let body = Limited::new(response.into_body(), MAX_ERROR_BYTES).collect().await.ok();
        let answer = body.and_then(|body| serde_json::from_slice::<ErrorBody>(&body.to_bytes()).ok());
        let message = answer.map_or("is it a Rorqual member?".into(), |it| it.error);
        Self { status, message, retry_after: seconds.map(Duration::from_secs) }
    }
}

/// An HTTP client for one node, with the certificates to trust and the token to send.
///
/// Each request has a connection of its own, unless the client comes from [`with_pool`](Self::with_pool). So an
/// occasional request never fails on a connection that has gone stale, and holds none of the node's slots afterwards.
#[derive(Clone)]
pub struct Remote {
    connector: Connector,
    http: Client<Connector, Full<Bytes>>,
    token: Option<Token>,
    /// A token that this returns is sent in place of `token`.
    latest_token: Option<Arc<dyn Fn() -> Option<Token> + Send + Sync>>,
}

impl fmt::Display for Remote {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.connector.url.fmt(f)
    }
}

impl Remote {
    /// Makes a client, and connects to nothing yet. `trusted` holds authorities, or the node's own certificate. If it
    /// is empty, Mozilla's roots are trusted.
    pub fn new(url: Url, trusted: Vec<CertificateDer<'static>>, token: Option<Token>) -> Result<Self> {
        let connector = Connector::new(url, trusted)?;
        Ok(Self { http: http_client(&connector, 0), connector, token, latest_token: None })
    }

    /// Returns a client for frequent requests, which keeps its connections for reuse. Its clones share them.
    pub fn with_pool(&self) -> Self {
        Self { http: http_client(&self.connector, MAX_IDLE_CONNECTIONS), ..self.clone() }
    }

    /// Asks `latest` before each request, so that a token can be rotated. Where it gives none, the first is used.
    pub fn with_latest_token(self, latest: impl Fn() -> Option<Token> + Send + Sync + 'static) -> Self {
        Self { latest_token: Some(Arc::new(latest)), ..self }
    }

    /// Returns the body of an answer, which must be complete within `ANSWER_TIMEOUT`.
    pub async fn get(&self, path: &str) -> Result<Bytes> {
        self.in_answer_time(async { collect(self.request(Method::GET, path, JSON, Bytes::new()).await?).await }).await
    }

    /// Posts `body` and returns the answer's body. The caller sets the time limit, since a node may be asked to wait.
    pub async fn post(&self, path: &str, body: Bytes) -> Result<Bytes> {
        collect(self.request(Method::POST, path, JSON, body).await?).await
    }

    /// Returns an answer of any length in the media type `accept`, which must begin within `ANSWER_TIMEOUT`.
    pub async fn stream(&self, path: &str, accept: &str) -> Result<Stream> {
        self.in_answer_time(self.request(Method::GET, path, accept, Bytes::new())).await.map(Stream)
    }

    async fn in_answer_time<T>(&self, request: impl Future<Output = Result<T>>) -> Result<T> {
        let late = |_| anyhow!("{self} did not answer within {ANSWER_TIMEOUT:?}");
        timeout(ANSWER_TIMEOUT, request).await.map_err(late)?
    }

    /// Sends one request. Any status but a success becomes a [`Refused`].
    async fn request(&self, method: Method, path: &str, accept: &str, body: Bytes) -> Result<Response<Incoming>> {
        let url = &self.connector.url;
        let mut request = Request::builder()
            .method(method)
            .uri(format!("{url}{path}"))
            .header(header::HOST, format!("{}:{}", url.host, url.port))
            .header(header::ACCEPT, accept);
        let latest_token = self.latest_token.as_ref().and_then(|latest| latest());
        if let Some(token) = latest_token.as_ref().or(self.token.as_ref()) {
            request = request.header(header::AUTHORIZATION, token.header());
        }
        let response = self.http.request(request.body(Full::new(body))?).await.map_err(|error| self.explain(&error))?;
        if response.status().is_success() { Ok(response) } else { Err(Refused::read(response).await.into()) }
    }

    /// Leaves out the library's own text, such as "client error (Connect)", which tells a user nothing.
    fn explain(&self, error: &legacy::Error) -> Error {
        let cause = error.source().unwrap_or(error);
        if let Some(cause) = cause.downcast_ref::<ConnectError>() {
            return cause.clone().into();
        }
        let causes: Vec<_> = anyhow::Chain::new(cause).map(ToString::to_string).collect();
        Error::msg(causes.join(": "))
            .context(format!("{self} gave no HTTP answer. Is the member running, and is this its client port?"))
    }
}

/// Builds a client that keeps `max_idle` connections, each until the node closes it. With 0 it has no pool.
fn http_client(connector: &Connector, max_idle: usize) -> Client<Connector, Full<Bytes>> {
    Client::builder(TokioExecutor::new())
        .pool_max_idle_per_host(max_idle)
        .pool_idle_timeout(None)
        .build(connector.clone())
}

async fn collect(response: Response<Incoming>) -> Result<Bytes> {
    let collected = Limited::new(response.into_body(), MAX_ANSWER_BYTES).collect().await;
    Ok(collected.map_err(|error| anyhow!("cannot read the answer: {error}"))?.to_bytes())
}

/// Parses a JSON answer. The parser's errors can quote the answer, so they are made printable.
pub fn parse_answer<T: DeserializeOwned>(answer: &[u8]) -> Result<T> {
    serde_json::from_slice(answer).map_err(|error| {
        let cause: String = error.to_string().chars().take(200).collect();
        anyhow!("the answer is not a Rorqual node's: {}", printable(&cause))
    })
}

/// An answer whose body is read as it arrives.
pub struct Stream(Response<Incoming>);

impl Stream {
    pub fn is_of_type(&self, media_type: &str) -> bool {
        self.0.headers().get(header::CONTENT_TYPE).is_some_and(|value| value == media_type)
    }

    /// Returns the next bytes, `None` at the body's end, or an error if the body is broken off.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>> {
        Ok(self.0.body_mut().frame().await.transpose()?.map(|frame| frame.into_data().unwrap_or_default()))
    }
}
