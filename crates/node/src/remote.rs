//! Reaches a member's API: its URL, TCP, TLS, the token, requests and streamed answers.
//!
//! It uses nothing else of this crate, so that a client library can take it whole.

use std::net::IpAddr;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use anyhow::{Context, Error, Result, anyhow, bail, ensure};
use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper::client::conn::http1::{self, SendRequest};
use hyper::header::{self, HeaderValue};
use hyper::{Method, Request, Response, StatusCode, Uri};
use hyper_util::rt::TokioIo;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};
use sha2::{Digest, Sha256};
use socket2::{SockRef, TcpKeepalive};
use subtle::ConstantTimeEq;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);
/// A proof carries every change of members before it.
const MAX_ANSWER_BYTES: usize = 64 << 20;
const MAX_TOKEN_BYTES: usize = 4096;
const JSON: &str = "application/json";

/// Where a member's API is. Without a scheme it is plain HTTP.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Url {
    is_tls: bool,
    /// An IPv6 address keeps its brackets.
    host: String,
    port: u16,
    /// For a member behind a proxy. Empty, or a path without a slash at its end.
    prefix: String,
}

impl FromStr for Url {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        const FORM: &str = "write it as http://127.0.0.1:7001 or https://HOST:PORT";
        let text = text.trim();
        let uri = if text.contains("://") { text.parse::<Uri>() } else { format!("http://{text}").parse() };
        let uri = uri.ok().context(FORM)?;
        let authority = uri.authority().filter(|it| !it.host().is_empty()).context(FORM)?;
        ensure!(!authority.as_str().contains('@'), "a member takes a token, and no user or password; {FORM}");
        let (is_tls, usual_port) = match uri.scheme_str() {
            Some("http") => (false, 80),
            Some("https") => (true, 443),
            _ => bail!("a member speaks HTTP or HTTPS; {FORM}"),
        };
        let port = if authority.as_str() == authority.host() { Some(usual_port) } else { authority.port_u16() };
        let port = port.with_context(|| format!("the port is not a number up to 65535; {FORM}"))?;
        Ok(Self { is_tls, host: authority.host().into(), port, prefix: uri.path().trim_end_matches('/').into() })
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}:{}{}", if self.is_tls { "https" } else { "http" }, self.host, self.port, self.prefix)
    }
}

impl Url {
    pub fn is_tls(&self) -> bool {
        self.is_tls
    }

    pub fn is_loopback(&self) -> bool {
        let name = self.name();
        name.eq_ignore_ascii_case("localhost") || name.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
    }

    fn name(&self) -> &str {
        self.host.trim_matches(['[', ']'])
    }
}

/// A bearer token. Neither `Debug` nor an error shows it.
#[derive(Clone, Debug)]
pub struct Token {
    header: HeaderValue,
}

impl FromStr for Token {
    type Err = Error;

    /// Takes only what RFC 6750 allows, so that quotes or a `NAME=` never pass as part of the secret.
    fn from_str(text: &str) -> Result<Self> {
        let text = text.trim();
        let body = text.trim_end_matches('=');
        ensure!(!body.is_empty(), "the token is empty");
        ensure!(!text.contains('\n'), "there are several lines; keep only the token");
        ensure!(text.len() <= MAX_TOKEN_BYTES, "the token has over {MAX_TOKEN_BYTES} characters");
        if let Some(index) = body.chars().position(|it| !it.is_ascii_alphanumeric() && !"-._~+/".contains(it)) {
            bail!(
                "character {} cannot be in a token; write the token alone, without quotes or spaces, in ASCII \
                 letters, digits and -._~+/ with any = at its end",
                index + 1
            );
        }
        let mut header = HeaderValue::try_from(format!("{}{text}", Self::SCHEME))?;
        header.set_sensitive(true);
        Ok(Self { header })
    }
}

impl Token {
    const SCHEME: &str = "Bearer ";

    fn secret(&self) -> &[u8] {
        &self.header.as_bytes()[Self::SCHEME.len()..]
    }

    pub fn byte_len(&self) -> usize {
        self.secret().len()
    }

    /// In constant time. Comparing hashes keeps a guess's length from telling anything either.
    pub fn matches(&self, given: &str) -> bool {
        Sha256::digest(self.secret())[..].ct_eq(&Sha256::digest(given)[..]).into()
    }
}

/// The member answered, with an error.
#[derive(Debug, thiserror::Error)]
#[error("the member answered {status}: {}", message.escape_debug())]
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
}

impl fmt::Display for Remote {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.url.fmt(f)
    }
}

impl Remote {
    /// `trusted` holds authorities, or the member's own certificate. If it is empty, Mozilla's roots are trusted.
    pub fn new(url: Url, trusted: Vec<CertificateDer<'static>>, token: Option<Token>) -> Result<Self> {
        if !url.is_tls {
            ensure!(trusted.is_empty(), "a certificate to trust is given, but {url} has no TLS; write https://");
            return Ok(Self { url, tls: None, token });
        }
        let name = ServerName::try_from(url.name().to_owned());
        let name = name.with_context(|| format!("no certificate can name {}", url.host))?;
        Ok(Self { url, tls: Some((connector(trusted)?, name)), token })
    }

    pub async fn connect(&self) -> Result<Connection> {
        let unreachable =
            |error| anyhow!("cannot reach {self}: {error}. Is the member running, and is this its client port?");
        let stream = in_time(TcpStream::connect((self.url.name(), self.url.port))).await.map_err(unreachable)?;
        stream.set_nodelay(true)?;
        // A quiet log and a member that has vanished look the same otherwise.
        let keepalive = TcpKeepalive::new().with_time(Duration::from_secs(30)).with_interval(Duration::from_secs(10));
        SockRef::from(&stream).set_tcp_keepalive(&keepalive)?;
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
        let get = async { collect(self.connect().await?.request(Method::GET, path, JSON, Bytes::new()).await?).await };
        timeout(ANSWER_TIMEOUT, get).await.map_err(|_| anyhow!("{self} did not answer within {ANSWER_TIMEOUT:?}"))?
    }

    /// An answer of any length, in the media type `accept`, on a connection of its own.
    pub async fn stream(&self, path: &str, accept: &str) -> Result<Stream> {
        Ok(Stream(self.connect().await?.request(Method::GET, path, accept, Bytes::new()).await?.into_body()))
    }

    async fn speak_http(&self, stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) -> Result<Connection> {
        let (sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        Ok(Connection { remote: self.clone(), sender })
    }

    fn untrusted(&self, cause: &rustls::Error) -> Untrusted {
        use CertificateError::{BadSignature, NotValidForName, NotValidForNameContext, Other, UnknownIssuer};
        Untrusted(match cause {
            rustls::Error::InvalidCertificate(UnknownIssuer | BadSignature | Other(_)) => format!(
                "the certificate of {self} is not from a trusted issuer ({cause}); give --ca a PEM file with its \
                 issuer's certificate, or with its own"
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
        let answer: serde_json::Value = serde_json::from_slice(&collect(response).await?).unwrap_or_default();
        Err(Refused { status, message: answer["error"].as_str().unwrap_or("is it a Rorqual member?").into() }.into())
    }

    pub async fn post(&mut self, path: &str, body: Bytes) -> Result<Bytes> {
        collect(self.request(Method::POST, path, JSON, body).await?).await
    }
}

async fn collect(response: Response<Incoming>) -> Result<Bytes> {
    let collected = Limited::new(response.into_body(), MAX_ANSWER_BYTES).collect().await;
    Ok(collected.map_err(|error| anyhow!("cannot read the answer: {error}"))?.to_bytes())
}

/// An answer's body, as it arrives.
pub struct Stream(Incoming);

impl Stream {
    /// `None` at its end, and an error if it is broken off.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>> {
        Ok(self.0.frame().await.transpose()?.map(|frame| frame.into_data().unwrap_or_default()))
    }
}

fn connector(trusted: Vec<CertificateDer<'static>>) -> Result<TlsConnector> {
    let mut roots = RootCertStore::empty();
    if trusted.is_empty() {
        roots.roots = webpki_roots::TLS_SERVER_ROOTS.to_vec();
    }
    for certificate in &trusted {
        roots.add(certificate.clone()).context("a certificate to trust is damaged")?;
    }
    #[allow(deprecated, reason = "it lacks post-quantum key exchange, as do the members' links")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let chains = WebPkiServerVerifier::builder_with_provider(roots.into(), Arc::clone(&provider)).build()?;
    let config = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(Verifier { chains, trusted }))
        .with_no_client_auth();
    Ok(Arc::new(config).into())
}

/// The usual checks, except that a certificate which is itself trusted needs no issuer. `openssl req -x509` marks
/// what it makes as an authority, and the usual checks let no server present one of those.
#[derive(Debug)]
struct Verifier {
    chains: Arc<WebPkiServerVerifier>,
    trusted: Vec<CertificateDer<'static>>,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        match self.chains.verify_server_cert(presented, intermediates, name, ocsp, now) {
            // Its dates are checked before either of these can arise.
            Err(rustls::Error::InvalidCertificate(CertificateError::Other(_) | CertificateError::UnknownIssuer))
                if self.trusted.iter().any(|it| it[..] == presented[..]) =>
            {
                verify_server_name(&ParsedCertificate::try_from(presented)?, name)?;
                Ok(ServerCertVerified::assertion())
            }
            verdict => verdict,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.chains.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.chains.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.chains.supported_verify_schemes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_gets_its_schemes_port_and_never_a_guess_for_a_wrong_one() {
        for (text, meant) in [
            (" localhost:7001/ ", "http://localhost:7001"),
            ("HTTPS://member.invalid/behind/proxy/", "https://member.invalid:443/behind/proxy"),
            ("http://[::1]", "http://[::1]:80"),
        ] {
            assert_eq!(text.parse::<Url>().unwrap().to_string(), meant);
        }
        for text in ["", "ftp://host", "https://", "https://host:70001", "https://user:secret@host", "http://:1"] {
            assert!(text.parse::<Url>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_token_is_not_printed() {
        assert!(!format!("{:?}", "hidden".parse::<Token>().unwrap()).contains("hidden"));
        assert!(!"hidden!".parse::<Token>().unwrap_err().to_string().contains("hidden"));
    }
}
