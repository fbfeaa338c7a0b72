//! Accepts clients' connections, and ends those that hold resources without using them.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use rorqual_types::limits::MAX_COMMIT_BYTES;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{Sleep, sleep};

use super::Api;

/// More wait in the listener's backlog.
const MAX_CONNECTIONS: usize = 8192;
const IDLE_TIMEOUT: Duration = Duration::from_secs(120);
const BUFFER_BYTES: usize = 128 << 10;
/// A reader that takes nothing is dropped after this, or after a second if others are short of the memory it holds.
const MAX_STALLED_SECONDS: u32 = 120;

pub(crate) async fn serve(listener: TcpListener, api: Arc<Api>) {
    let (connections, service) =
        (Arc::new(Semaphore::new(MAX_CONNECTIONS)), TowerToHyperService::new(Arc::clone(&api).router()));
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(IDLE_TIMEOUT).max_buf_size(BUFFER_BYTES);
    while let Ok(permit) = Arc::clone(&connections).acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        let _ = stream.set_nodelay(true);
        let socket = Socket { stream, stall: None, reader_budget: Arc::clone(&api.reader_budget) };
        let connection = http.serve_connection(TokioIo::new(socket), service.clone());
        tokio::spawn(async move {
            // The client knows of its own failures.
            let _ = connection.await;
            drop(permit);
        });
    }
}

struct Socket {
    stream: TcpStream,
    /// For how many seconds no write has gone through.
    stall: Option<(u32, Pin<Box<Sleep>>)>,
    reader_budget: Arc<Semaphore>,
}

impl Socket {
    fn watch(&mut self, context: &mut Context, written: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        if written.is_ready() {
            self.stall = None;
            return written;
        }
        let second = || Box::pin(sleep(Duration::from_secs(1)));
        let (seconds, timer) = self.stall.get_or_insert_with(|| (0, second()));
        loop {
            ready!(timer.as_mut().poll(context));
            (*seconds, *timer) = (*seconds + 1, second());
            if *seconds >= MAX_STALLED_SECONDS || self.reader_budget.available_permits() < MAX_COMMIT_BYTES {
                return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
            }
        }
    }
}

impl AsyncRead for Socket {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        slices: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write_vectored(context, slices);
        self.watch(context, written)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
