//! A client of one member's API.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use bytes::{Bytes, BytesMut};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper::client::conn::http1::{self, SendRequest};
use hyper::{Method, Request, Response, StatusCode, Uri, header};
use hyper_util::rt::TokioIo;
use rorqual_node::api::commit::{BINARY_COMMITS_V2, Commit};
use rorqual_node::api::model::{ErrorBody, Status};
use tokio::net::TcpStream;
use tokio::time::timeout;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const STATUS_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_ANSWER_BYTES: usize = 1 << 20;

/// A member's URL.
#[derive(Clone, Debug)]
pub struct Node {
    /// `HOST:PORT`.
    address: String,
    /// For a member behind a proxy. Empty, or a path without a slash at its end.
    prefix: String,
}

impl FromStr for Node {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let text = text.trim();
        let uri = if text.contains("://") { text.parse::<Uri>() } else { format!("http://{text}").parse() }.ok();
        let (uri, host) =
            uri.as_ref().and_then(|uri| Some((uri, uri.host()?))).context("write it as http://127.0.0.1:7001")?;
        ensure!(uri.scheme_str() == Some("http"), "a member speaks plain HTTP; write it as http://127.0.0.1:7001");
        let address = format!("{host}:{}", uri.port_u16().unwrap_or(80));
        Ok(Self { address, prefix: uri.path().trim_end_matches('/').into() })
    }
}

impl From<std::net::SocketAddr> for Node {
    fn from(address: std::net::SocketAddr) -> Self {
        Self { address: address.to_string(), prefix: String::new() }
    }
}

impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "http://{}{}", self.address, self.prefix)
    }
}

/// The member answered, with an error.
#[derive(Debug, thiserror::Error)]
#[error("the member answered {status}: {}", message.escape_debug())]
pub struct Refused {
    pub status: StatusCode,
    message: String,
}

impl Refused {
    /// Whether the same request can succeed later. Any failure other than an answer can.
    pub fn may_pass(error: &anyhow::Error) -> bool {
        error.downcast_ref::<Self>().is_none_or(|it| matches!(it.status.as_u16(), 408 | 429 | 502..=504))
    }
}

impl Node {
    pub async fn connect(&self) -> Result<Connection> {
        let stream =
            timeout(CONNECT_TIMEOUT, TcpStream::connect(&self.address)).await.unwrap_or_else(|late| Err(late.into()));
        let stream = stream.map_err(|error| {
            anyhow!("cannot reach {self}: {error}. Is the member running, and is this its client port?")
        })?;
        stream.set_nodelay(true)?;
        let (sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        Ok(Connection { node: self.clone(), sender })
    }

    pub async fn get(&self, path: &str) -> Result<Bytes> {
        let get = async { body(self.connect().await?.request(Method::GET, path, Bytes::new()).await?).await };
        timeout(STATUS_TIMEOUT, get).await.map_err(|_| anyhow!("{self} did not answer within {STATUS_TIMEOUT:?}"))?
    }

    pub async fn status(&self) -> Result<Status> {
        serde_json::from_slice(&self.get("/v1/status").await?)
            .with_context(|| format!("{self} is not a Rorqual member"))
    }

    pub async fn commits(&self, query: &str) -> Result<Commits> {
        let response =
            self.connect().await?.request(Method::GET, &format!("/v1/commits?{query}"), Bytes::new()).await?;
        Ok(Commits { body: response.into_body(), buffer: BytesMut::new() })
    }
}

pub struct Connection {
    node: Node,
    sender: SendRequest<Full<Bytes>>,
}

impl Connection {
    async fn request(&mut self, method: Method, path: &str, content: Bytes) -> Result<Response<Incoming>> {
        let Node { address, prefix } = &self.node;
        let accept = if path.starts_with("/v1/commits") { BINARY_COMMITS_V2 } else { "application/json" };
        let request = Request::builder().method(method).uri(format!("{prefix}{path}"));
        let request = request.header(header::HOST, address).header(header::ACCEPT, accept).body(Full::new(content))?;
        let broken =
            || format!("{} gave no HTTP answer. Is the member running, and is this its client port?", self.node);
        self.sender.ready().await.with_context(broken)?;
        let response = self.sender.send_request(request).await.with_context(broken)?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let message = serde_json::from_slice(&body(response).await?).map(|body: ErrorBody| body.error);
        Err(Refused { status, message: message.unwrap_or_else(|_| "is it a Rorqual member?".into()) }.into())
    }

    pub async fn post(&mut self, path: &str, content: Bytes) -> Result<Bytes> {
        body(self.request(Method::POST, path, content).await?).await
    }
}

async fn body(response: Response<Incoming>) -> Result<Bytes> {
    let collected = Limited::new(response.into_body(), MAX_ANSWER_BYTES).collect().await;
    Ok(collected.map_err(|error| anyhow!("cannot read the answer: {error}"))?.to_bytes())
}

/// The log, in its binary form.
pub struct Commits {
    body: Incoming,
    buffer: BytesMut,
}

impl Commits {
    pub async fn next(&mut self) -> Result<Option<Commit>> {
        loop {
            if let Some(commit) = Commit::take_binary(&mut self.buffer)? {
                return Ok(Some(commit));
            }
            let Some(frame) = self.body.frame().await else {
                ensure!(self.buffer.is_empty(), "the log broke off in the middle of a commit");
                return Ok(None);
            };
            self.buffer.extend_from_slice(&frame.context("the log broke off")?.into_data().unwrap_or_default());
        }
    }
}
