//! Serves HTTP on an accepted stream, with the limits that both proxies share.

use std::pin::Pin;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{BoxFuture, Either, TryFutureExt, lazy, select};
use http::{Request, Response};
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper::upgrade::Upgraded;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};

use crate::alarm::AlarmTimer;
use crate::body::{self, Body, BoxError};
use crate::fragment::{self, Frames, RequestLines, Watched};
use crate::idle::IdleLimit;
use crate::workers::Worker;

/// How long a request's head may take to arrive, and so also how long a connection is kept between requests.
pub const HEAD_TIMEOUT: Duration = Duration::from_secs(120);
pub const MAX_HEAD: usize = 64 * 1024;
pub const MAX_HEADERS: usize = 100;
const MAX_STREAMS: u32 = 256;
/// Unread upload bytes held for one HTTP/2 stream, and for one connection.
const STREAM_WINDOW: u32 = 1024 * 1024;
const CONNECTION_WINDOW: u32 = 16 * STREAM_WINDOW;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    /// A client that stops sending is taken to have left, which cancels its request.
    Http1,
    /// A client that stops sending still gets its reply.
    Http1HalfClose,
    Http2,
}

/// Serves requests until the client leaves or the daemon drains. An error from `handle` drops the connection
/// (in HTTP/2, the stream) with no reply.
pub fn serve<S, F, Fut>(stream: S, protocol: Protocol, worker: &Worker, handle: F) -> BoxFuture<'static, ()>
where
    S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    F: Fn(Request<Incoming>) -> Fut + Send + 'static,
    Fut: Future<Output = Result<Response<Body>, BoxError>> + Send + 'static,
{
    let stream = IdleLimit::new(stream);
    if protocol == Protocol::Http2 {
        let watch = Frames::new();
        let service = service_fn(move |request: Request<Incoming>| {
            let is_head = request.method() == http::Method::HEAD;
            handle(request).map_ok(move |reply| if is_head { body::for_head(reply) } else { reply })
        });
        let connection = http2::Builder::new(TokioExecutor::new())
            .timer(TokioTimer::new())
            .auto_date_header(false)
            .max_concurrent_streams(MAX_STREAMS)
            .max_header_list_size(MAX_HEAD as u32)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .serve_connection(TokioIo::new(Watched { stream, watch }), service);
        until_drained(connection, worker.clone(), |connection| connection.graceful_shutdown())
    } else {
        let (watch, whole_targets) = RequestLines::new(MAX_HEAD);
        let service = service_fn(move |request| {
            if whole_targets.take_one() {
                Either::Left(handle(request))
            } else {
                Either::Right(lazy(|_| Ok(fragment::refusal())))
            }
        });
        let connection = http1::Builder::new()
            .timer(AlarmTimer)
            .auto_date_header(false)
            .header_read_timeout(HEAD_TIMEOUT)
            .max_header_size(MAX_HEAD)
            .half_close(protocol == Protocol::Http1HalfClose)
            .title_case_headers(true)
            .serve_connection(TokioIo::new(Watched { stream, watch }), service)
            .with_upgrades();
        until_drained(connection, worker.clone(), |connection| connection.graceful_shutdown())
    }
}

fn until_drained<C>(connection: C, worker: Worker, wind_down: fn(Pin<&mut C>)) -> BoxFuture<'static, ()>
where
    C: Future + Send + 'static,
{
    let mut connection = Box::pin(connection);
    Box::pin(async move {
        let draining = matches!(select(connection.as_mut(), worker.draining()).await, Either::Right(_));
        if draining {
            wind_down(connection.as_mut());
            connection.await;
        }
    })
}

/// Takes back the stream given to [`serve`] after an upgrade, with the bytes that were read ahead.
pub fn reclaim<S: AsyncRead + AsyncWrite + Unpin + 'static>(upgraded: Upgraded) -> Option<(Bytes, S)> {
    let parts = upgraded
        .downcast::<TokioIo<Watched<IdleLimit<S>, RequestLines>>>()
        .ok()?;
    // A copy, since even an empty slice of the read buffer would keep all of it allocated.
    let read_ahead = Bytes::copy_from_slice(&parts.read_buf);
    let stream = parts.io.into_inner().stream.into_inner();
    Some((read_ahead, stream))
}
