//! Speaks ABCI's socket protocol: protobuf messages, each after its length as a varint.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Error, Result, anyhow, bail, ensure};
use bytes::{Buf, BytesMut};
use prost::Message;
use rorqual_api::files::units::parse_address;
use rorqual_api::remote::{connect_tcp, set_socket_options};
use tendermint_proto::v0_38::abci::{Request, RequestFlush, Response, request, response};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::UnixStream;
use tokio::time::{sleep, timeout};

const MAX_RESPONSE_BYTES: usize = 1 << 30;
const PATIENCE: Duration = Duration::from_secs(5);
const MAX_VARINT_BYTES: usize = 10;
const NOT_ABCI: &str = "the application's answer is not ABCI over a socket; is this its ABCI port, without gRPC?";

#[derive(Clone, Debug)]
pub enum Address {
    Tcp(String),
    Unix(PathBuf),
}

impl FromStr for Address {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text.strip_prefix("unix://").or_else(|| text.strip_prefix("unix:")) {
            Some(path) => Ok(Self::Unix(path.into())),
            None => parse_address(text.strip_prefix("tcp://").unwrap_or(text)).map(Self::Tcp),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => f.write_str(address),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

/// The application is unreachable or has closed the connection, and may come back.
#[derive(Debug, thiserror::Error)]
#[error("it is away")]
pub(super) struct Disconnected;

trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<S: AsyncRead + AsyncWrite + Unpin + Send> Stream for S {}

pub(super) struct Socket {
    stream: Box<dyn Stream>,
    /// These bytes have arrived and are not yet decoded.
    buffer: BytesMut,
}

impl Socket {
    pub async fn connect(address: &Address) -> Result<Self> {
        let stream: Box<dyn Stream> = match address {
            Address::Unix(path) => Box::new(UnixStream::connect(path).await.context(Disconnected)?),
            Address::Tcp(address) => {
                let stream =
                    timeout(PATIENCE, connect_tcp(address)).await.context(Disconnected)?.context(Disconnected)?;
                set_socket_options(&stream).context(Disconnected)?;
                Box::new(stream)
            }
        };
        Ok(Self { stream, buffer: BytesMut::new() })
    }

    /// Sends a request and returns its answer. A block may take any time to run, and to run it twice would be wrong, so
    /// a silent application is only reported.
    pub async fn call(&mut self, value: request::Value) -> Result<response::Value> {
        let report = async {
            let mut waited = Duration::ZERO;
            loop {
                let pause = waited.clamp(PATIENCE, 12 * PATIENCE);
                sleep(pause).await;
                waited += pause;
                tracing::warn!("the application has not answered for {waited:?}; still waiting");
            }
        };
        tokio::select! {
            answer = self.exchange(value) => answer,
            never = report => never,
        }
    }

    /// Sends a request with a Flush after it, since a server may hold its answers back until one comes.
    async fn exchange(&mut self, value: request::Value) -> Result<response::Value> {
        let encode = |value| Request { value: Some(value) }.encode_length_delimited_to_vec();
        let mut bytes = encode(value);
        bytes.extend(encode(request::Value::Flush(RequestFlush {})));
        self.stream.write_all(&bytes).await.context(Disconnected)?;
        let answer = self.receive().await?;
        ensure!(matches!(self.receive().await?, response::Value::Flush(_)), NOT_ABCI);
        Ok(answer)
    }

    /// Waits until the connection ends, and returns why. It is for the time between calls, when an application has
    /// nothing to say.
    pub async fn closed(&mut self) -> Error {
        self.receive().await.err().unwrap_or_else(|| anyhow!(NOT_ABCI))
    }

    async fn receive(&mut self) -> Result<response::Value> {
        loop {
            let mut rest = &self.buffer[..];
            match prost::decode_length_delimiter(&mut rest) {
                Ok(length) if length > MAX_RESPONSE_BYTES => bail!("the application's answer is over 1 GiB"),
                Ok(length) if length <= rest.len() => {
                    self.buffer.advance(self.buffer.len() - rest.len());
                    let response = Response::decode(self.buffer.split_to(length).freeze());
                    return match response.ok().and_then(|it| it.value).context(NOT_ABCI)? {
                        response::Value::Exception(it) => bail!("the application has failed: {:?}", it.error),
                        value => Ok(value),
                    };
                }
                Err(_) if self.buffer.len() >= MAX_VARINT_BYTES => bail!(NOT_ABCI),
                _ => {}
            }
            self.buffer.reserve(64 << 10);
            if self.stream.read_buf(&mut self.buffer).await.context(Disconnected)? == 0 {
                return Err(anyhow!("it closed the connection").context(Disconnected));
            }
        }
    }
}
