//! Accepts connections, and drains them when the node stops.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::middleware::from_fn_with_state;
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, watch};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::ApiPolicy;
use super::admission::{self, Admission};
use super::connection::{Connection, ServerContext};
use super::readers::Readers;
use crate::shared::SharedState;
use crate::util::listening::accept;

/// The drain allows this long for writing a 503 to each request that it has given up on.
const LAST_ANSWERS: Duration = Duration::from_millis(500);

/// Serves until `stop` ends, and then drains. What is still open on return is for the end of the process to close.
///
/// `reader_budget` is the memory that the router's streams share, in bytes. While it is short, a stalled reader is
/// dropped early.
pub(crate) async fn serve(
    listener: &TcpListener,
    router: Router,
    policy: watch::Receiver<Arc<ApiPolicy>>,
    shared: Arc<SharedState>,
    reader_budget: Arc<Semaphore>,
    stop: impl Future<Output = ()>,
) {
    if let Ok(address) = listener.local_addr() {
        policy.borrow().warnings(address).iter().for_each(|warning| tracing::warn!("{warning}"));
    }
    let server = Server::new(router, policy, shared, reader_budget);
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
    policy: watch::Receiver<Arc<ApiPolicy>>,
    shared: Arc<SharedState>,
) {
    Server::new(router, policy, shared, Arc::new(Semaphore::new(Semaphore::MAX_PERMITS))).accept(listener, false).await;
}

struct Server {
    context: Arc<ServerContext>,
    /// Once this is cancelled, the requests that are still under way are refused too.
    overdue: CancellationToken,
    /// Tracks the connections from before the drain. Later ones cannot prolong it.
    awaited: TaskTracker,
}

impl Server {
    fn new(
        router: Router,
        policy: watch::Receiver<Arc<ApiPolicy>>,
        shared: Arc<SharedState>,
        reader_budget: Arc<Semaphore>,
    ) -> Self {
        let limits = policy.borrow().limits.within_file_limit();
        let draining = CancellationToken::new();
        let overdue = CancellationToken::new();
        let readers = Readers::new(limits.readers, draining.clone());
        let admission = Admission {
            policy: policy.clone(),
            shared: Arc::clone(&shared),
            readers,
            draining: draining.clone(),
            overdue: overdue.clone(),
        };
        let router = router.layer(from_fn_with_state(Arc::new(admission), admission::middleware));
        let context = Arc::new(ServerContext { router, policy, shared, limits, reader_budget, draining });
        Self { context, overdue, awaited: TaskTracker::new() }
    }

    async fn accept(&self, listener: &TcpListener, keeps_alive: bool) {
        let connections = Arc::new(Semaphore::new(self.context.limits.connections));
        while let Ok(permit) = Arc::clone(&connections).acquire_owned().await {
            let (stream, peer) = accept(listener).await;
            let Some(connection) = Connection::admit(Arc::clone(&self.context), peer.ip(), keeps_alive) else {
                continue;
            };
            let awaited = (!connection.came_in_drain).then(|| self.awaited.token());
            tokio::spawn(async move {
                connection.serve(stream).await;
                drop((permit, awaited));
            });
        }
    }

    /// Refuses new requests, and waits for the earlier connections to end, up to the drain's timeout.
    async fn drain(&self) {
        let drain_timeout = self.context.limits.drain_timeout;
        self.context.draining.cancel();
        self.awaited.close();
        tracing::info!("stopping: new requests get 503, and those under way have {drain_timeout:?} to finish");
        if timeout(drain_timeout, self.awaited.wait()).await.is_err() {
            tracing::warn!("{} connections did not finish in time", self.awaited.len());
            self.overdue.cancel();
            let _ = timeout(LAST_ANSWERS, self.awaited.wait()).await;
        }
    }
}
