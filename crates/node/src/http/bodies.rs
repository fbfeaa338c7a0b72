//! Wraps the bodies of admitted requests, and of their answers.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::Error;
use axum::body::{Body, HttpBody};
use bytes::Bytes;
use http_body_util::{BodyExt, Limited};
use hyper::body::{Frame, SizeHint};
use rorqual_protocol::MAX_BATCH_BYTES;
use tokio::time::timeout;

/// After an early answer the body is read and dropped for this long and up to this size. A sender that writes all
/// before it reads would otherwise see a reset, and not the answer.
const LINGER: Duration = Duration::from_secs(5);
const MAX_DISCARDED_BYTES: usize = 4 * MAX_BATCH_BYTES;

type Polled = Poll<Option<Result<Frame<Bytes>, Error>>>;

/// Reports each piece of a body to `on_bytes`. If it is dropped early, it reads and discards the rest.
pub(super) struct RequestBody<F> {
    body: Body,
    /// It is true while more may be on its way. A client that expects `100 Continue` sends nothing until the first
    /// read.
    is_coming: bool,
    on_bytes: F,
}

impl<F: FnMut(usize) + Send + Unpin + 'static> RequestBody<F> {
    pub fn wrap(body: Body, expects_continue: bool, on_bytes: F) -> Body {
        if body.is_end_stream() { body } else { Body::new(Self { body, is_coming: !expects_continue, on_bytes }) }
    }
}

impl<F: FnMut(usize) + Unpin> HttpBody for RequestBody<F> {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context) -> Polled {
        self.is_coming = true;
        let frame = ready!(Pin::new(&mut self.body).poll_frame(context));
        match &frame {
            Some(Ok(frame)) => (self.on_bytes)(frame.data_ref().map_or(0, Bytes::len)),
            _ => self.is_coming = false,
        }
        Poll::Ready(frame)
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl<F> Drop for RequestBody<F> {
    fn drop(&mut self) {
        if self.is_coming
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            let mut rest = Limited::new(std::mem::take(&mut self.body), MAX_DISCARDED_BYTES);
            runtime.spawn(timeout(LINGER, async move { while let Some(Ok(_)) = rest.frame().await {} }));
        }
    }
}

/// Breaks off a streamed answer once its reader may no longer read.
pub(super) struct ResponseBody<F> {
    body: Body,
    is_allowed: F,
}

impl<F: FnMut() -> bool + Send + Unpin + 'static> ResponseBody<F> {
    pub fn wrap(body: Body, is_allowed: F) -> Body {
        if body.size_hint().exact().is_some() { body } else { Body::new(Self { body, is_allowed }) }
    }
}

impl<F: FnMut() -> bool + Unpin> HttpBody for ResponseBody<F> {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context) -> Polled {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(context));
        Poll::Ready(if (self.is_allowed)() { frame } else { Some(Err(Error::new("the token is withdrawn"))) })
    }
}
