//! Reaches a member's API: TCP, TLS, the token, requests and streamed answers.

mod pool;
mod tcp;
mod token;
mod trust;
mod url;

use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use anyhow::{Context, Error, Result, anyhow, ensure};
use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper::client::conn::http1::{self, SendRequest};
use hyper::{Method, Request, Response, StatusCode, header};
use hyper_util::rt::TokioIo;
use rustls::CertificateError;
use rustls::pki_types::{CertificateDer, ServerName};
use serde::de::DeserializeOwned;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use crate::files::text::printable;
use crate::model::ErrorBody;
pub use pool::Pool;
pub use tcp::connect_tcp;
pub use token::Token;
use trust::connector;
pub use url::Url;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);
/// A proof carries every change of members before it.
const MAX_ANSWER_BYTES: usize = 64 << 20;
const MAX_ERROR_BYTES: usize = 64 << 10;
const JSON: &str = "application/json";

/// The member answered, with an error.
#[derive(Debug, thiserror::Error)]
#[error("the member answered {status}: {}", printable(message))]
pub struct Refused {
    pub status: StatusCode,
    pub message: String,
}

/// The TLS handshake failed for a reason that a retry will meet again.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Untrusted(String);

impl Refused {
    /// Whether the same request can succeed later. Any failure other than an answer or a failed check can.
    pub fn may_pass(error: &Error) -> bool {
        !error.is::<Untrusted>()
            && error.downcast_ref::<Self>().is_none_or(|it| matches!(it.status.as_u16(), 408 | 429 | 502..=504))
    }
}

/// A member's API, with what it takes to be let in.
#[derive(Clone)]
pub struct Remote {
    url: Url,
    tls: Option<(TlsConnector, ServerName<'static>)>,
    token: Option<Token>,
    latest_token: Option<Arc<dyn Fn() -> Option<Token> + Send + Sync>>,
}

impl fmt::Display for Remote {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.url.fmt(f)
    }
}

impl Remote {
    /// `trusted` holds authorities, or the member's own certificate. If it is empty, Mozilla's roots are trusted.
    pub fn new(url: Url, trusted: Vec<CertificateDer<'static>>, token: Option<Token>) -> Result<Self> {
        if !url.is_tls() {
            ensure!(trusted.is_empty(), "a certificate to trust is given, but {url} has no TLS; write https://");
            return Ok(Self { url, tls: None, token, latest_token: None });
        }
        let name = ServerName::try_from(url.name().to_owned());
        let name = name.with_context(|| format!("no certificate can name {}", url.host))?;
        Ok(Self { url, tls: Some((connector(trusted)?, name)), token, latest_token: None })
    }

    /// `latest` is asked for each connection, so that a token can be rotated. Where it gives none, the first is used.
    pub fn with_latest_token(self, latest: impl Fn() -> Option<Token> + Send + Sync + 'static) -> Self {
        Self { latest_token: Some(Arc::new(latest)), ..self }
    }

    pub async fn connect(&self) -> Result<Connection> {
        let unreachable =
            |error| anyhow!("cannot reach {self}: {error}. Is the member running, and is this its client port?");
        let stream = in_time(connect_tcp((self.url.name(), self.url.port))).await.map_err(unreachable)?;
        tune(&stream)?;
        let Some((connector, name)) = &self.tls else { return self.speak_http(stream).await };
        match in_time(connector.connect(name.clone(), stream)).await {
            Ok(stream) => self.speak_http(stream).await,
            Err(error) => match error.get_ref().and_then(|cause| cause.downcast_ref()) {
                Some(cause) => Err(self.untrusted(cause).into()),
                None => Err(unreachable(error)),
            },
        }
    }

    /// A small answer, on a connection of its own.
    pub async fn get(&self, path: &str) -> Result<Bytes> {
        let get = async { self.connect().await?.get(path).await };
        self.in_answer_time(get).await
    }

    /// An answer of any length, in the media type `accept`, on a connection of its own.
    pub async fn stream(&self, path: &str, accept: &str) -> Result<Stream> {
        let begin = async { self.connect().await?.request(Method::GET, path, accept, Bytes::new()).await };
        self.in_answer_time(begin).await.map(Stream)
    }

    async fn in_answer_time<T>(&self, request: impl Future<Output = Result<T>>) -> Result<T> {
        let late = |_| anyhow!("{self} did not answer within {ANSWER_TIMEOUT:?}");
        timeout(ANSWER_TIMEOUT, request).await.map_err(late)?
    }

    async fn speak_http(&self, stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) -> Result<Connection> {
        let (sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        let mut remote = self.clone();
        remote.token = self.latest_token.as_ref().and_then(|latest| latest()).or(remote.token);
        Ok(Connection { remote, sender })
    }

    fn untrusted(&self, cause: &rustls::Error) -> Untrusted {
        use CertificateError::{BadSignature, NotValidForName, NotValidForNameContext, Other, UnknownIssuer};
        Untrusted(match cause {
            rustls::Error::InvalidCertificate(UnknownIssuer | BadSignature | Other(_)) => format!(
                "the certificate of {self} is not from a trusted issuer ({cause}); trust its issuer's certificate or \
                 its own: give --ca a PEM file, or in Rust use Node::trust"
            ),
            rustls::Error::InvalidCertificate(NotValidForName | NotValidForNameContext { .. }) => format!(
                "the certificate of {self} is for another name ({cause}); use a name in its subjectAltName, or add \
                 this one there"
            ),
            rustls::Error::InvalidMessage(_) => format!("{self} does not speak TLS; try http:// in place of https://"),
            _ => format!("TLS with {self} failed: {cause}"),
        })
    }
}

/// Without keepalive, a quiet peer and one that has vanished look the same.
pub fn tune(stream: &TcpStream) -> io::Result<()> {
    let keepalive = TcpKeepalive::new().with_time(Duration::from_secs(30)).with_interval(Duration::from_secs(10));
    SockRef::from(stream).set_tcp_keepalive(&keepalive)?;
    stream.set_nodelay(true)
}

async fn in_time<T>(step: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    timeout(CONNECT_TIMEOUT, step).await?
}

/// Takes one request at a time.
pub struct Connection {
    remote: Remote,
    sender: SendRequest<Full<Bytes>>,
}

impl Connection {
    /// Gives the answer whatever its status, as one who relays it needs.
    pub async fn send(&mut self, method: Method, path: &str, accept: &str, body: Bytes) -> Result<Response<Incoming>> {
        let Remote { url: Url { host, port, prefix, .. }, token, .. } = &self.remote;
        let mut request = Request::builder()
            .method(method)
            .uri(format!("{prefix}{path}"))
            .header(header::HOST, format!("{host}:{port}"))
            .header(header::ACCEPT, accept);
        if let Some(token) = token {
            request = request.header(header::AUTHORIZATION, &token.header);
        }
        let request = request.body(Full::new(body))?;
        let broken =
            || format!("{} gave no HTTP answer. Is the member running, and is this its client port?", self.remote);
        self.sender.ready().await.with_context(broken)?;
        self.sender.send_request(request).await.with_context(broken)
    }

    /// Any status but a success is a `Refused`.
    async fn request(&mut self, method: Method, path: &str, accept: &str, body: Bytes) -> Result<Response<Incoming>> {
        let response = self.send(method, path, accept, body).await?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let body = Limited::new(response.into_body(), MAX_ERROR_BYTES).collect().await.ok();
        let answer = body.and_then(|body| serde_json::from_slice::<ErrorBody>(&body.to_bytes()).ok());
        Err(Refused { status, message: answer.map_or("is it a Rorqual member?".into(), |it| it.error) }.into())
    }

    pub async fn get(&mut self, path: &str) -> Result<Bytes> {
        collect(self.request(Method::GET, path, JSON, Bytes::new()).await?).await
    }

    pub async fn post(&mut self, path: &str, body: Bytes) -> Result<Bytes> {
        collect(self.request(Method::POST, path, JSON, body).await?).await
    }
}

async fn collect(response: Response<Incoming>) -> Result<Bytes> {
    let collected = Limited::new(response.into_body(), MAX_ANSWER_BYTES).collect().await;
    Ok(collected.map_err(|error| anyhow!("cannot read the answer: {error}"))?.to_bytes())
}

/// The parser's errors can quote the answer, so they are made printable.
pub fn parse_answer<T: DeserializeOwned>(answer: &[u8]) -> Result<T> {
    serde_json::from_slice(answer).map_err(|error| {
        let cause: String = error.to_string().chars().take(200).collect();
        anyhow!("the answer is not a Rorqual node's: {}", printable(&cause))
    })
}

/// An answer's body, as it arrives.
pub struct Stream(Response<Incoming>);

impl Stream {
    pub fn is_of_type(&self, media_type: &str) -> bool {
        self.0.headers().get(header::CONTENT_TYPE).is_some_and(|value| value == media_type)
    }

    /// `None` at its end, and an error if it is broken off.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>> {
        Ok(self.0.body_mut().frame().await.transpose()?.map(|frame| frame.into_data().unwrap_or_default()))
    }
}
