//! Serves any router behind the guard: TLS, tokens, limits on what clients hold, and a drain at the end.

mod access;
mod bodies;
mod browsers;
mod description;
mod gate;
mod readers;
mod socket;

use std::future::pending;
use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::Router;
use axum::extract::Request;
use axum::middleware::from_fn_with_state;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use rustix::process::{Resource, getrlimit};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, watch};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::ApiError;
use crate::board::Board;
use crate::clients::{ClientId, Slot};
use crate::listening::accept;
use gate::{Gate, Peer};
use readers::Readers;
use socket::Socket;

pub(crate) use access::{Access, AddressLimits, Grant, Rights};
pub(crate) use browsers::{ANY, Browsers};
pub(crate) use description::with_guard;
pub(crate) use readers::ReaderSlot;

const BUFFER_BYTES: usize = 128 << 10;
const MAX_HEAD_BYTES: usize = 32 << 10;
/// Kept from clients, since a store that cannot open a file stops the member.
const RESERVED_FILES: u64 = 1024;
/// For writing the 503 of each request that the drain has given up on.
const LAST_ANSWERS: Duration = Duration::from_millis(500);
/// An address may have this many connections beyond its limit, on which it is told 429. More are closed at once.
const REFUSED_CONNECTIONS: usize = 8;
/// The first byte that a TLS client sends, and that no HTTP request starts with.
const TLS_HANDSHAKE: u8 = 0x16;

pub(crate) struct Guard {
    pub tls: Option<TlsAcceptor>,
    pub access: Access,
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
            (
                self.access.anonymous == Rights::ALL && self.access.per_address == AddressLimits::default(),
                "a token",
                "who reaches it can submit and read",
                "`token_file`",
            ),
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
    listener: &TcpListener,
    router: Router,
    guard: watch::Receiver<Arc<Guard>>,
    board: Arc<Board>,
    reader_budget: Arc<Semaphore>,
    stop: impl Future<Output = ()>,
) {
    if let Ok(address) = listener.local_addr() {
        guard.borrow().warnings(address).iter().for_each(|warning| tracing::warn!("{warning}"));
    }
    let server = Server::new(router, guard, board, reader_budget);
    // The port stays open through the drain, or a load balancer could not be told 503.
    tokio::select! {
        () = server.accept(listener, true) => {}
        () = async { stop.await; server.drain().await } => {}
    }
}

/// Serves until it is dropped. A connection takes one request, so that the next reaches whatever serves by then.
pub(crate) async fn serve_briefly(
    listener: &TcpListener,
    router: Router,
    guard: watch::Receiver<Arc<Guard>>,
    board: Arc<Board>,
) {
    Server::new(router, guard, board, Arc::new(Semaphore::new(Semaphore::MAX_PERMITS))).accept(listener, false).await;
}

struct Server {
    router: Router,
    guard: watch::Receiver<Arc<Guard>>,
    board: Arc<Board>,
    limits: Limits,
    reader_budget: Arc<Semaphore>,
    draining: CancellationToken,
    overdue: CancellationToken,
    /// Tracks the connections from before the drain. Later ones cannot prolong it.
    awaited: TaskTracker,
}

struct Visit {
    peer: IpAddr,
    came_in_drain: bool,
    keeps_alive: bool,
    has_asked: AtomicBool,
    /// The limit on its address's connections, if this one is beyond it.
    exceeded: Option<usize>,
    _slot: Option<Slot>,
}

impl Server {
    fn new(
        router: Router,
        guard: watch::Receiver<Arc<Guard>>,
        board: Arc<Board>,
        reader_budget: Arc<Semaphore>,
    ) -> Arc<Self> {
        let limits = guard.borrow().limits.within_file_limit();
        let draining = CancellationToken::new();
        let overdue = CancellationToken::new();
        let readers = Readers::new(limits.readers, draining.clone());
        let gate = Gate {
            guard: guard.clone(),
            board: Arc::clone(&board),
            readers,
            draining: draining.clone(),
            overdue: overdue.clone(),
        };
        let router = router.layer(from_fn_with_state(Arc::new(gate), gate::pass));
        Arc::new(Self { router, guard, board, limits, reader_budget, draining, overdue, awaited: TaskTracker::new() })
    }

    /// Returns `None` if the connection is to be closed unanswered.
    fn begin_visit(&self, peer: IpAddr, keeps_alive: bool) -> Option<Visit> {
        let guard = Arc::clone(&self.guard.borrow());
        // A proxy's connections are those of many addresses, which the gate counts.
        let limit = guard.access.limits_of(peer).and_then(|it| it.connections).filter(|_| !guard.access.is_proxy(peer));
        let slot = limit.map(|_| self.board.quotas.take_slot(&ClientId::of_address(peer)));
        let count = slot.as_ref().map_or(0, |slot| slot.count);
        let exceeded = limit.filter(|limit| count > *limit);
        exceeded.inspect(|_| self.board.meters.limited.inc());
        let came_in_drain = self.draining.is_cancelled();
        let keeps_alive = keeps_alive && !came_in_drain && exceeded.is_none();
        let visit =
            Visit { peer, came_in_drain, keeps_alive, has_asked: AtomicBool::new(false), exceeded, _slot: slot };
        exceeded.is_none_or(|limit| count <= limit + REFUSED_CONNECTIONS).then_some(visit)
    }

    async fn accept(self: &Arc<Self>, listener: &TcpListener, keeps_alive: bool) {
        let connections = Arc::new(Semaphore::new(self.limits.connections));
        while let Ok(permit) = Arc::clone(&connections).acquire_owned().await {
            let (stream, peer) = accept(listener).await;
            let Some(visit) = self.begin_visit(peer.ip(), keeps_alive) else { continue };
            let (server, awaited) = (Arc::clone(self), (!visit.came_in_drain).then(|| self.awaited.token()));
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
        self.draining.cancel();
        self.awaited.close();
        tracing::info!("stopping: new requests get 503, and those under way have {patience:?} to finish");
        if timeout(patience, self.awaited.wait()).await.is_err() {
            tracing::warn!("{} connections did not finish in time", self.awaited.len());
            self.overdue.cancel();
            let _ = timeout(LAST_ANSWERS, self.awaited.wait()).await;
        }
    }

    async fn give_up_if_silent(&self, visit: &Visit) {
        tokio::select! {
            () = sleep(self.limits.first_request_timeout) => {}
            () = self.draining.cancelled(), if !visit.came_in_drain => {}
        }
        if visit.has_asked.load(Ordering::Relaxed) {
            pending().await
        }
    }

    /// Failures are not logged: the client knows of its own, and must not be able to fill the log.
    async fn attend(&self, stream: TcpStream, visit: &Visit) {
        let socket = |stream| Socket::new(stream, self.limits.idle_timeout, Arc::clone(&self.reader_budget));
        let router = match visit.exceeded {
            Some(most) => refusing(ApiError::too_many(format!("an address may have at most {most} connections"))),
            None => self.router.clone(),
        };
        let tls = self.guard.borrow().tls.clone();
        let Some(tls) = tls else { return self.converse(socket(stream), router, visit).await };
        let mut first = [0];
        if stream.peek(&mut first).await.is_ok() && first != [TLS_HANDSHAKE] {
            let error = ApiError::bad_request("this port speaks TLS; write https:// in place of http://");
            self.converse(socket(stream), refusing(error), visit).await;
        } else if let Ok(stream) = tls.accept(socket(stream)).await {
            self.converse(stream, router, visit).await;
        }
    }

    async fn converse(&self, stream: impl AsyncRead + AsyncWrite + Unpin, router: Router, visit: &Visit) {
        let router = TowerToHyperService::new(router);
        let service = service_fn(move |mut request: hyper::Request<_>| {
            request.extensions_mut().insert(Peer(visit.peer));
            visit.has_asked.store(true, Ordering::Relaxed);
            router.call(request)
        });
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(self.limits.idle_timeout)
            .max_buf_size(BUFFER_BYTES)
            .max_header_size(MAX_HEAD_BYTES)
            .keep_alive(visit.keeps_alive)
            .serve_connection(TokioIo::new(stream), service);
        let mut connection = pin!(connection);
        tokio::select! {
            biased;
            _ = &mut connection => return,
            () = self.draining.cancelled(), if !visit.came_in_drain => {}
        }
        connection.as_mut().graceful_shutdown();
        let _ = connection.await;
    }
}

fn refusing(error: ApiError) -> Router {
    Router::new().fallback(async move |request: Request| gate::refuse(request, error.clone()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_address_beyond_loopback_is_warned_of_and_only_for_what_it_lacks() {
        let guard = |anonymous| {
            let access = Access {
                grants: Vec::new(),
                anonymous,
                browsers: Browsers::default(),
                trusted_proxies: Vec::new(),
                per_address: AddressLimits::default(),
            };
            Guard { tls: None, access, limits: Limits::default() }
        };
        let warnings = |guard: &Guard, address: &str| guard.warnings(address.parse().unwrap());
        let counts = ["127.0.0.2:1", "[::1]:1", "[::ffff:127.0.0.1]:1", "0.0.0.0:1", "[::]:1", "192.0.2.1:1"]
            .map(|address| warnings(&guard(Rights::ALL), address).len());
        assert_eq!(counts, [0, 0, 0, 2, 2, 2]);
        assert!(matches!(&warnings(&guard(Rights::NONE), "0.0.0.0:1")[..], [only] if only.contains("without TLS")));
    }
}
