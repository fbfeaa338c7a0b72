//! Opens TCP and TLS connections to one node for the HTTP client.
//!
//! hyper-rustls is not used, since its connector cannot limit the time of the TLS handshake alone.

use std::io;
use std::sync::Arc;
use std::task::{self, Poll};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures_util::future::BoxFuture;
use hyper::Uri;
use hyper_util::client::legacy::connect::{Connected, Connection};
use hyper_util::rt::TokioIo;
use rustls::CertificateError;
use rustls::pki_types::{CertificateDer, ServerName};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use super::tcp::{connect_tcp, set_socket_options};
use super::trust::tls_connector;
use super::url::Url;

/// The TCP connection and the TLS handshake may each take this long.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// Why there is no connection. Each variant holds the whole message for the user.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum ConnectError {
    #[error("{0}")]
    Unreachable(String),
    /// The TLS handshake failed for a reason that a retry will meet again.
    #[error("{0}")]
    Untrusted(String),
}

/// A TCP stream, with or without TLS.
pub(super) trait Transport: AsyncRead + AsyncWrite + Unpin + Send {}

impl<S: AsyncRead + AsyncWrite + Unpin + Send> Transport for S {}

impl Connection for Box<dyn Transport> {
    fn connected(&self) -> Connected {
        Connected::new()
    }
}

/// Connects to its own URL and nowhere else, so no proxy from the environment is ever used.
#[derive(Clone)]
pub(super) struct Connector {
    pub url: Arc<Url>,
    /// It is present exactly if the URL is `https`.
    tls: Option<(TlsConnector, ServerName<'static>)>,
}

impl Connector {
    pub fn new(url: Url, trusted: Vec<CertificateDer<'static>>) -> Result<Self> {
        if !url.is_tls() {
            ensure!(trusted.is_empty(), "a certificate to trust is given, but {url} has no TLS; write https://");
            return Ok(Self { url: Arc::new(url), tls: None });
        }
        let name = ServerName::try_from(url.name().to_owned());
        let name = name.with_context(|| format!("no certificate can name {}", url.host))?;
        Ok(Self { url: Arc::new(url), tls: Some((tls_connector(trusted)?, name)) })
    }

    async fn connect(&self) -> io::Result<Box<dyn Transport>> {
        let stream = timeout(CONNECT_TIMEOUT, connect_tcp((self.url.name(), self.url.port))).await??;
        set_socket_options(&stream)?;
        let Some((tls, name)) = &self.tls else { return Ok(Box::new(stream)) };
        Ok(Box::new(timeout(CONNECT_TIMEOUT, tls.connect(name.clone(), stream)).await??))
    }

    fn explain(&self, error: &io::Error) -> ConnectError {
        use CertificateError::{BadSignature, NotValidForName, NotValidForNameContext, Other, UnknownIssuer};
        let url = &self.url;
        let Some(cause) = error.get_ref().and_then(|cause| cause.downcast_ref::<rustls::Error>()) else {
            return ConnectError::Unreachable(format!(
                "cannot reach {url}: {error}. Is the member running, and is this its client port?"
            ));
        };
        ConnectError::Untrusted(match cause {
            rustls::Error::InvalidCertificate(UnknownIssuer | BadSignature | Other(_)) => format!(
                "the certificate of {url} is not from a trusted issuer ({cause}); trust its issuer's certificate or \
                 its own: give --ca a PEM file, or in Rust use Node::trust"
            ),
            rustls::Error::InvalidCertificate(NotValidForName | NotValidForNameContext { .. }) => format!(
                "the certificate of {url} is for another name ({cause}); use a name in its subjectAltName, or add \
                 this one there"
            ),
            rustls::Error::InvalidMessage(_) => format!("{url} does not speak TLS; try http:// in place of https://"),
            _ => format!("TLS with {url} failed: {cause}"),
        })
    }
}

impl tower_service::Service<Uri> for Connector {
    type Response = TokioIo<Box<dyn Transport>>;
    type Error = ConnectError;
    type Future = BoxFuture<'static, Result<Self::Response, ConnectError>>;

    fn poll_ready(&mut self, _: &mut task::Context<'_>) -> Poll<Result<(), ConnectError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, _: Uri) -> Self::Future {
        let connector = self.clone();
        Box::pin(async move { connector.connect().await.map(TokioIo::new).map_err(|error| connector.explain(&error)) })
    }
}
