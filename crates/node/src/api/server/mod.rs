//! Serves any router behind the guard: TLS, a token, limits on what clients hold, and a drain at the end.

mod description;
mod gate;
mod phase;
mod readers;
mod socket;

use std::future::pending;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::Router;
use axum::middleware::from_fn_with_state;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use rorqual_api::remote::Token;
use rustix::process::{Resource, getrlimit};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, watch};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

pub(crate) use description::with_security;
pub(crate) use readers::ReaderSlot;

use super::ApiError;
use gate::Gate;
use phase::{Phase, Phases};
use readers::Readers;
use socket::Socket;

const BUFFER_BYTES: usize = 128 << 10;
const MAX_HEAD_BYTES: usize = 32 << 10;
/// Kept from clients, since a store that cannot open a file stops the member.
const RESERVED_FILES: u64 = 1024;
/// For writing the 503 of each request that the drain has given up on.
const LAST_ANSWERS: Duration = Duration::from_millis(500);
/// The first byte that a TLS client sends, and that no HTTP request starts with.
const TLS_HANDSHAKE: u8 = 0x16;

#[derive(Clone, Default)]
pub(crate) struct Guard {
    pub tls: Option<TlsAcceptor>,
    pub token: Option<Token>,
    pub limits: Limits,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Limits {
    /// More wait in the listener's backlog.
    pub connections: usize,
    /// Of handlers that hold a `ReaderSlot`.
    pub readers: usize,
    /// From connecting, through any TLS handshake, to the end of the first request's headers.
    pub first_request_timeout: Duration,
    /// From an answer to the end of the next request's headers, and for an answer of which nothing is taken.
    pub idle_timeout: Duration,
    pub drain_timeout: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            connections: 8192,
            readers: 4096,
            first_request_timeout: Duration::from_secs(30),
            idle_timeout: Duration::from_secs(120),
            drain_timeout: Duration::from_secs(5),
        }
    }
}

impl Limits {
    fn within_file_limit(self) -> Self {
        let files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        let connections = usize::try_from(files - RESERVED_FILES.min(files / 2)).unwrap_or(usize::MAX);
        if connections >= self.connections {
            return self;
        }
        tracing::warn!("this process may open {files} files, so the API holds only {connections} connections");
        Self { connections, readers: self.readers.min(connections / 2), ..self }
    }
}

impl Guard {
    pub fn scheme(&self) -> &'static str {
        if self.tls.is_some() { "https" } else { "http" }
    }

    /// Warnings and not errors, since a proxy or a private network may do the guarding.
    fn warnings(&self, address: SocketAddr) -> Vec<String> {
        let is_exposed = !address.ip().to_canonical().is_loopback();
        let gaps = [
            (
                self.tls.is_none(),
                "TLS",
                "on the way can read and change its traffic",
                "`certificate_file` and `key_file`",
            ),
            (self.token.is_none(), "a token", "who reaches it can submit and read", "`token_file`"),
        ];
        let warning = |(_, what, harm, keys)| {
            format!(
                "the API listens on {address} without {what}, so anyone {harm}; set {keys} under [api] in config.toml"
            )
        };
        gaps.into_iter().filter(|(is_missing, ..)| is_exposed && *is_missing).map(warning).collect()
    }
}

/// Serves until `stop` ends, and then drains. What is still open on return is for the end of the process to close.
///
/// `reader_budget` is the memory that the router's streams share, in bytes. While it is short, a stalled reader is
/// dropped early.
pub(crate) async fn serve(
    listener: TcpListener,
    router: Router,
    guard: Guard,
    reader_budget: Arc<Semaphore>,
    stop: impl Future<Output = ()>,
) {
    if let Ok(address) = listener.local_addr() {
        guard.warnings(address).iter().for_each(|warning| tracing::warn!("{warning}"));
    }
    let (limits, phases) = (guard.limits.within_file_limit(), Phases::default());
    let gate =
        Gate { token: guard.token, readers: Readers::new(limits.readers, phases.clone()), phases: phases.clone() };
    let server = Arc::new(Server {
        router: router.layer(from_fn_with_state(Arc::new(gate), gate::pass)),
        tls: guard.tls,
        limits,
        reader_budget,
        phases,
        awaited: watch::Sender::new(()),
    });
    // The port stays open through the drain, or a load balancer could not be told 503.
    tokio::select! {
        () = server.accept(listener) => {}
        () = async { stop.await; server.drain().await } => {}
    }
}

struct Server {
    router: Router,
    tls: Option<TlsAcceptor>,
    limits: Limits,
    reader_budget: Arc<Semaphore>,
    phases: Phases,
    /// Each connection from before the drain holds a receiver. Later ones cannot prolong it.
    awaited: watch::Sender<()>,
}

#[derive(Default)]
struct Visit {
    came_in_drain: bool,
    has_asked: AtomicBool,
}

impl Server {
    async fn accept(self: &Arc<Self>, listener: TcpListener) {
        let connections = Arc::new(Semaphore::new(self.limits.connections));
        while let Ok(permit) = Arc::clone(&connections).acquire_owned().await {
            let Ok((stream, _)) = listener.accept().await else {
                sleep(Duration::from_millis(100)).await;
                continue;
            };
            let visit = Visit { came_in_drain: self.phases.has_reached(Phase::Draining), ..Visit::default() };
            let (server, awaited) = (Arc::clone(self), (!visit.came_in_drain).then(|| self.awaited.subscribe()));
            tokio::spawn(async move {
                tokio::select! {
                    biased;
                    () = server.attend(stream, &visit) => {}
                    () = server.give_up_if_silent(&visit) => {}
                }
                drop((permit, awaited));
            });
        }
    }

    async fn drain(&self) {
        let patience = self.limits.drain_timeout;
        self.phases.enter(Phase::Draining);
        tracing::info!("stopping: new requests get 503, and those under way have {patience:?} to finish");
        if timeout(patience, self.awaited.closed()).await.is_err() {
            tracing::warn!("{} connections did not finish in time", self.awaited.receiver_count());
            self.phases.enter(Phase::Overdue);
            let _ = timeout(LAST_ANSWERS, self.awaited.closed()).await;
        }
    }

    async fn give_up_if_silent(&self, visit: &Visit) {
        tokio::select! {
            () = sleep(self.limits.first_request_timeout) => {}
            () = self.phases.reach(Phase::Draining), if !visit.came_in_drain => {}
        }
        if visit.has_asked.load(Ordering::Relaxed) {
            pending().await
        }
    }

    /// Failures are not logged: the client knows of its own, and must not be able to fill the log.
    async fn attend(&self, stream: TcpStream, visit: &Visit) {
        let socket = |stream| Socket::new(stream, self.limits.idle_timeout, Arc::clone(&self.reader_budget));
        let Some(tls) = &self.tls else { return self.converse(socket(stream), self.router.clone(), visit).await };
        let mut first = [0];
        if stream.peek(&mut first).await.is_ok() && first != [TLS_HANDSHAKE] {
            self.converse(socket(stream), Router::new().fallback(gate::refuse_plain_http), visit).await;
        } else if let Ok(stream) = tls.accept(socket(stream)).await {
            self.converse(stream, self.router.clone(), visit).await;
        }
    }

    async fn converse(&self, stream: impl AsyncRead + AsyncWrite + Unpin, router: Router, visit: &Visit) {
        let router = TowerToHyperService::new(router);
        let service = service_fn(move |request| {
            visit.has_asked.store(true, Ordering::Relaxed);
            router.call(request)
        });
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(self.limits.idle_timeout)
            .max_buf_size(BUFFER_BYTES)
            .max_header_size(MAX_HEAD_BYTES)
            .keep_alive(!visit.came_in_drain)
            .serve_connection(TokioIo::new(stream), service);
        let mut connection = pin!(connection);
        tokio::select! {
            biased;
            _ = &mut connection => return,
            () = self.phases.reach(Phase::Draining), if !visit.came_in_drain => {}
        }
        connection.as_mut().graceful_shutdown();
        let _ = connection.await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_address_beyond_loopback_is_warned_of_and_only_for_what_it_lacks() {
        let warnings = |guard: &Guard, address: &str| guard.warnings(address.parse().unwrap());
        let counts = ["127.0.0.2:1", "[::1]:1", "[::ffff:127.0.0.1]:1", "0.0.0.0:1", "[::]:1", "192.0.2.1:1"]
            .map(|address| warnings(&Guard::default(), address).len());
        assert_eq!(counts, [0, 0, 0, 2, 2, 2]);
        let with_token = Guard { token: Some("0123456789abcdef".parse().unwrap()), ..Guard::default() };
        assert!(matches!(&warnings(&with_token, "0.0.0.0:1")[..], [only] if only.contains("without TLS")));
    }
}
