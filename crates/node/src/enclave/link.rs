//! The connection to this member's enclave, made again whenever it ends.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use rorqual_api::remote::connect_tcp;
use rorqual_enclave::Address;
use rorqual_protocol::Event;
use rorqual_types::boundary::{Request, Response};
use rorqual_types::crypto::Signer;
use rorqual_types::{Position, Term};
use tokio::io::{AsyncRead, AsyncWrite, BufReader, BufWriter};
use tokio::net::UnixStream;
use tokio::process::Command;
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use tokio_vsock::{VsockAddr, VsockStream};

use super::authentication::{Answers, drain_with_macs, prove_key};
use super::{EnclaveSource, ResponseRouter};
use crate::driver::{Inputs, Outbox};
use crate::util::backoff::Backoff;
use crate::util::frames::Chunks;

const PING_EVERY: Duration = Duration::from_secs(2);
const SILENCE_LIMIT: Duration = Duration::from_secs(10);
const POLL_EVIDENCE_EVERY: Duration = Duration::from_millis(20);
const MAX_AWAITED_EVIDENCE: usize = 16;
const RETRY_AFTER: Duration = Duration::from_millis(200);
/// This lets a vertex cross in few system calls. The system may grant less.
const SOCKET_BUFFER_BYTES: usize = 4 << 20;

pub(crate) struct EnclaveLink {
    pub source: EnclaveSource,
    /// Signs the handshake with the member's own key.
    pub host: Arc<dyn Signer>,
    pub outbox: Arc<Outbox>,
    pub responses: ResponseRouter,
    pub inputs: Inputs,
}

impl EnclaveLink {
    /// Connects, and connects again whenever the connection ends. It never returns.
    pub async fn run(mut self) {
        let mut last_warning = String::new();
        let mut backoff = Backoff::constant(RETRY_AFTER);
        loop {
            let Err(error) = self.connect().await;
            let was_open = self.outbox.close();
            self.inputs.send_event(Event::EnclaveLost);
            let warning = match &self.source {
                EnclaveSource::At(address) if error.kind() == io::ErrorKind::PermissionDenied => {
                    format!("cannot use the enclave at {address}: {error}")
                }
                EnclaveSource::At(address) => {
                    format!("no enclave at {address}: {error}. Start one with `rorqual enclave --listen {address}`")
                }
                EnclaveSource::Child { .. } => format!("the enclave is lost: {error}. Starting another"),
            };
            if was_open || warning != last_warning {
                tracing::warn!("{warning}");
            }
            last_warning = warning;
            backoff.sleep().await;
        }
    }

    async fn connect(&mut self) -> io::Result<Infallible> {
        match self.source.clone() {
            EnclaveSource::Child { program, args } => {
                let (own, childs) = std::os::unix::net::UnixStream::pair()?;
                own.set_nonblocking(true)?;
                let _child = Command::new(program)
                    .args(args)
                    .stdin(OwnedFd::from(childs))
                    .stdout(Stdio::null())
                    .kill_on_drop(true)
                    .spawn()?;
                self.exchange(with_large_buffer(UnixStream::from_std(own)?)).await
            }
            EnclaveSource::At(Address::Unix(path)) => {
                self.exchange(with_large_buffer(UnixStream::connect(path).await?)).await
            }
            EnclaveSource::At(Address::Tcp(address)) => {
                let stream = with_timeout(connect_tcp(&address)).await?;
                stream.set_nodelay(true)?;
                self.exchange(stream).await
            }
            EnclaveSource::At(Address::Vsock { cid, port }) => {
                let stream = with_large_buffer(VsockStream::connect(VsockAddr::new(cid, port)).await?);
                // This stream has no vectored writes, so without a buffer each piece of a request would be a packet.
                self.exchange(BufWriter::new(stream)).await
            }
        }
    }

    /// Does the handshake, and then exchanges requests and responses until the connection fails.
    async fn exchange(&mut self, mut stream: impl AsyncRead + AsyncWrite + Unpin) -> io::Result<Infallible> {
        let Self { source, host, outbox, responses, inputs } = self;
        let needs_mac = matches!(source, EnclaveSource::At(address) if address.needs_mac());
        let (mut answers, mac) = Answers::new(with_timeout(prove_key(&mut stream, host.as_ref(), needs_mac)).await?);
        outbox.open();
        inputs.send_event(Event::EnclaveConnected);

        let (reading, mut writing) = tokio::io::split(stream);
        let mut reading = BufReader::new(reading);
        let (awaited, terms) = mpsc::channel(MAX_AWAITED_EVIDENCE);
        let listen = async {
            loop {
                let Some(response) = with_timeout(answers.next(&mut reading)).await? else { continue };
                if let Response::Attesting { term } = response {
                    // If it is full, the protocol asks again by itself.
                    let _ = awaited.try_send(term);
                }
                responses.route(response, outbox, inputs);
            }
        };
        // An enclave that hangs must count as lost, or this member's transactions would wait for it for ever.
        let ping = async {
            loop {
                sleep(PING_EVERY).await;
                outbox.push(&Chunks::frame(&Request::Acks { position: Position::default(), acks: Vec::new() }));
            }
        };
        let send = async {
            match mac {
                Some(mac) => drain_with_macs(outbox, mac, &mut writing).await,
                None => outbox.drain_into(&mut writing).await,
            }
        };
        tokio::select! {
            never = ping => never,
            never = poll_evidence(terms, outbox) => never,
            ended = listen => ended,
            ended = send => ended,
        }
    }
}

/// Asks again for the evidence of each term that the enclave is still working on.
async fn poll_evidence(mut terms: mpsc::Receiver<Term>, outbox: &Outbox) -> io::Result<Infallible> {
    while let Some(first) = terms.recv().await {
        sleep(POLL_EVIDENCE_EVERY).await;
        let distinct: BTreeSet<_> = std::iter::from_fn(|| terms.try_recv().ok()).chain([first]).collect();
        distinct.into_iter().for_each(|term| outbox.push(&Chunks::frame(&Request::Attest { term })));
    }
    std::future::pending().await
}

fn with_large_buffer<S: AsFd>(stream: S) -> S {
    let _ = rustix::net::sockopt::set_socket_send_buffer_size(&stream, SOCKET_BUFFER_BYTES);
    stream
}

async fn with_timeout<T>(step: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    let late = |_| io::Error::new(io::ErrorKind::TimedOut, format!("it has not answered for {SILENCE_LIMIT:?}"));
    timeout(SILENCE_LIMIT, step).await.map_err(late)?
}
