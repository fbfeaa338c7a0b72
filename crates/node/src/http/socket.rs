//! A client's TCP connection, which fails once the client has stopped reading or has vanished.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use rorqual_types::limits::MAX_COMMIT_BYTES;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::sync::Semaphore;
use tokio::time::{Sleep, sleep};

/// Nothing is written to the follower of a quiet log, so only probes can tell that it is gone.
const KEEPALIVE: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(60)).with_interval(Duration::from_secs(10));

pub(super) struct ClientSocket {
    stream: TcpStream,
    /// While writes are blocked, this holds for how many seconds they have been, and a timer for the next second.
    stall: Option<(u64, Pin<Box<Sleep>>)>,
    /// A reader that takes nothing is dropped after this, or after a second if others are short of the memory it holds.
    max_stall: Duration,
    reader_budget: Arc<Semaphore>,
}

impl ClientSocket {
    pub fn new(stream: TcpStream, max_stall: Duration, reader_budget: Arc<Semaphore>) -> Self {
        let _ = stream.set_nodelay(true);
        let _ = SockRef::from(&stream).set_tcp_keepalive(&KEEPALIVE);
        Self { stream, stall: None, max_stall, reader_budget }
    }

    /// Passes on the result of a write, or an error if writes have been blocked for too long.
    fn check_stall(&mut self, context: &mut Context, written: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        if written.is_ready() {
            self.stall = None;
            return written;
        }
        let second = || Box::pin(sleep(Duration::from_secs(1)));
        let (seconds, timer) = self.stall.get_or_insert_with(|| (0, second()));
        loop {
            ready!(timer.as_mut().poll(context));
            *seconds += 1;
            *timer = second();
            if *seconds >= self.max_stall.as_secs() || self.reader_budget.available_permits() < MAX_COMMIT_BYTES {
                return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
            }
        }
    }
}

impl AsyncRead for ClientSocket {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for ClientSocket {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        slices: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write_vectored(context, slices);
        self.check_stall(context, written)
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
