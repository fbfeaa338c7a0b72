//! One client's connection, from its TLS handshake to its last answer.

use std::future::pending;
use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use axum::Router;
use axum::extract::Request;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::{Semaphore, watch};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::admission::{self, Peer};
use super::socket::ClientSocket;
use super::{ApiError, ApiPolicy, Limits};
use crate::clients::{ClientId, QuotaPermit};
use crate::shared::SharedState;

const BUFFER_BYTES: usize = 128 << 10;
const MAX_HEAD_BYTES: usize = 32 << 10;
/// An address may have this many connections beyond its limit, on which it is told 429. More are closed at once.
const REFUSED_CONNECTIONS: usize = 8;
/// A TLS client sends this byte first, and no HTTP request starts with it.
const TLS_HANDSHAKE: u8 = 0x16;

/// What all connections of one server share.
pub(super) struct ServerContext {
    /// Holds the routes, behind the admission middleware.
    pub router: Router,
    pub policy: watch::Receiver<Arc<ApiPolicy>>,
    pub shared: Arc<SharedState>,
    /// These are fixed when the server starts, unlike the rest of the policy.
    pub limits: Limits,
    pub reader_budget: Arc<Semaphore>,
    /// Once this is cancelled, requests under way may finish, and new ones are refused.
    pub draining: CancellationToken,
}

pub(super) struct Connection {
    context: Arc<ServerContext>,
    peer: IpAddr,
    /// A connection that came during the drain is not closed by it, so that its request can get a 503.
    pub came_in_drain: bool,
    keeps_alive: bool,
    /// Becomes true when the headers of the first request have come.
    has_request: AtomicBool,
    /// Holds the limit on its address's connections, if this one is beyond it.
    exceeded: Option<usize>,
    _permit: Option<QuotaPermit>,
}

impl Connection {
    /// Counts a new connection against its address. Returns `None` if it is to be closed unanswered.
    pub fn admit(context: Arc<ServerContext>, peer: IpAddr, keeps_alive: bool) -> Option<Self> {
        let policy = Arc::clone(&context.policy.borrow());
        // A proxy's connections are those of many addresses, which `Admission` counts.
        let limit =
            policy.access.limits_of(peer).and_then(|it| it.connections).filter(|_| !policy.access.is_proxy(peer));
        let permit = limit.map(|_| context.shared.quotas.acquire(&ClientId::of_address(peer)));
        let count = permit.as_ref().map_or(0, |permit| permit.count);
        let exceeded = limit.filter(|limit| count > *limit);
        exceeded.inspect(|_| context.shared.metrics.limited.inc());
        let came_in_drain = context.draining.is_cancelled();
        let keeps_alive = keeps_alive && !came_in_drain && exceeded.is_none();
        let connection = Self {
            context,
            peer,
            came_in_drain,
            keeps_alive,
            has_request: AtomicBool::new(false),
            exceeded,
            _permit: permit,
        };
        exceeded.is_none_or(|limit| count <= limit + REFUSED_CONNECTIONS).then_some(connection)
    }

    /// Answers requests until the connection ends.
    pub async fn serve(&self, stream: TcpStream) {
        tokio::select! {
            biased;
            () = self.negotiate(stream) => {}
            () = self.await_first_request_timeout() => {}
        }
    }

    /// Returns if no request has come by the timeout, or by the start of the drain. Otherwise it never returns.
    async fn await_first_request_timeout(&self) {
        tokio::select! {
            () = sleep(self.context.limits.first_request_timeout) => {}
            () = self.context.draining.cancelled(), if !self.came_in_drain => {}
        }
        if self.has_request.load(Ordering::Relaxed) {
            pending().await
        }
    }

    /// Does any TLS handshake, and then serves HTTP. Failures are not logged: the client knows of its own, and must not
    /// be able to fill the log.
    async fn negotiate(&self, stream: TcpStream) {
        let socket = |stream| {
            ClientSocket::new(stream, self.context.limits.idle_timeout, Arc::clone(&self.context.reader_budget))
        };
        let router = match self.exceeded {
            Some(most) => refusing(ApiError::too_many(format!("an address may have at most {most} connections"))),
            None => self.context.router.clone(),
        };
        let tls = self.context.policy.borrow().tls.clone();
        let Some(tls) = tls else { return self.serve_http(socket(stream), router).await };
        let mut first = [0];
        if stream.peek(&mut first).await.is_ok() && first != [TLS_HANDSHAKE] {
            let error = ApiError::bad_request("this port speaks TLS; write https:// in place of http://");
            self.serve_http(socket(stream), refusing(error)).await;
        } else if let Ok(stream) = tls.accept(socket(stream)).await {
            self.serve_http(stream, router).await;
        }
    }

    /// Answers requests. Once the drain begins, it finishes the one under way and closes.
    async fn serve_http(&self, stream: impl AsyncRead + AsyncWrite + Unpin, router: Router) {
        let router = TowerToHyperService::new(router);
        let service = service_fn(move |mut request: hyper::Request<_>| {
            request.extensions_mut().insert(Peer(self.peer));
            self.has_request.store(true, Ordering::Relaxed);
            router.call(request)
        });
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(self.context.limits.idle_timeout)
            .max_buf_size(BUFFER_BYTES)
            .max_header_size(MAX_HEAD_BYTES)
            .keep_alive(self.keeps_alive)
            .serve_connection(TokioIo::new(stream), service);
        let mut connection = pin!(connection);
        tokio::select! {
            biased;
            _ = &mut connection => return,
            () = self.context.draining.cancelled(), if !self.came_in_drain => {}
        }
        connection.as_mut().graceful_shutdown();
        let _ = connection.await;
    }
}

fn refusing(error: ApiError) -> Router {
    Router::new().fallback(async move |request: Request| admission::refuse(request, error.clone()))
}
