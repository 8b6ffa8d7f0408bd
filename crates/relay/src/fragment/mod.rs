//! Finds a `#` in a request's target before hyper does, which would silently cut the target off there.
//!
//! A client that forgets to escape it means `DELETE /notes/#draft#`, and `DELETE /notes/` must not be passed on. The
//! parsed request keeps no trace of the cut, so the bytes are watched on their way to the parser.

mod hpack;
mod http1;
mod http2;

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Once;
use std::task::{Context, Poll, ready};

use http::{HeaderValue, Response, StatusCode, header};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

pub(crate) use self::http1::RequestLines;
pub(crate) use self::http2::Frames;
use crate::body::{self, Body};

pub const FRAGMENT_IN_TARGET: &str = "the request's target has a #, which must be written as %23";

/// Follows what a client sends, in the pieces in which it comes.
pub(crate) trait Watch {
    fn see(&mut self, bytes: &mut [u8]);
}

pub(crate) struct Watched<S, W> {
    pub(crate) stream: S,
    pub(crate) watch: W,
}

/// The reply to an HTTP/1 request whose target was cut.
pub(crate) fn refusal() -> Response<Body> {
    warn_once();
    let mut reply = Response::new(body::full(format!("Bad Request: {FRAGMENT_IN_TARGET}\n")));
    *reply.status_mut() = StatusCode::BAD_REQUEST;
    let headers = reply.headers_mut();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("text/plain"));
    headers.insert(header::CONNECTION, HeaderValue::from_static("close"));
    reply
}

/// Anyone can send such a request, so a line for each would let them fill the log.
fn warn_once() {
    static WARNED: Once = Once::new();
    WARNED.call_once(|| tracing::warn!("refused: {FRAGMENT_IN_TARGET}; this is said only once"));
}

impl<S: AsyncRead + Unpin, W: Watch + Unpin> AsyncRead for Watched<S, W> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(cx, buf))?;
        self.watch.see(&mut buf.filled_mut()[before..]);
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin, W: Unpin> AsyncWrite for Watched<S, W> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
