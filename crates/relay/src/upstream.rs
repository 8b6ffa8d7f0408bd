//! One HTTP connection to an origin.

use std::error::Error as _;
use std::net::IpAddr;
use std::sync::Arc;

use crackbox_policy::Target;
use futures_util::FutureExt;
use http::header::{self, HeaderName, HeaderValue};
use http::uri::{Scheme, Uri};
use http::{Request, Response};
use hyper::body::{Body as _, Incoming};
use hyper::client::conn::{TrySendError, http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite};

use crate::body::Body;
use crate::dial::{Route, dial_proxy};
use crate::error::UpstreamError;
use crate::idle::IdleLimit;
use crate::replay::Replay;
use crate::server::MAX_HEAD;
use crate::socket::{Socket, keep_alive};
use crate::{spelling, tls};

/// Streams on one HTTP/2 connection before another is opened; servers should allow 100 (RFC 9113 §6.5.2).
const MAX_STREAMS: u32 = 64;
/// Unread bytes held for one stream. The connection's window is their sum, so a stalled reader stalls no other.
const STREAM_WINDOW: u32 = 2 * 1024 * 1024;
/// Origins send more fields than clients do.
const MAX_REPLY_HEADERS: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Transport {
    /// HTTP/1.1 in the clear.
    Plain,
    /// HTTP/2 in the clear, with prior knowledge.
    H2c,
    /// Whichever of HTTP/2 and HTTP/1.1 the origin picks.
    Tls,
}

pub(crate) struct Connection {
    sender: Sender,
    /// The origin's address, which is not known when a proxy is between.
    pub(crate) address: Option<IpAddr>,
    pub(crate) replay: Replay,
}

enum Sender {
    Http1(http1::SendRequest<Body>),
    /// To an upstream proxy, which takes absolute URLs. Proxies often refuse CONNECT to port 80.
    Http1Proxy(http1::SendRequest<Body>, Option<HeaderValue>),
    Http2(http2::SendRequest<Body>, Scheme, StreamLimit),
}

/// Says how many streams the origin allows now. Each open stream holds a clone, which counts them.
type StreamLimit = Arc<dyn Fn() -> usize + Send + Sync>;

/// A failed exchange, with the request if none of it was sent.
pub(crate) struct Failure {
    pub(crate) error: UpstreamError,
    pub(crate) unsent: Option<Request<Body>>,
}

impl Connection {
    /// With `upgrade`, opens a connection that can become a WebSocket.
    pub(crate) async fn open(
        route: &Route,
        target: &Target,
        transport: Transport,
        upgrade: bool,
        tls: &tls::Client,
    ) -> Result<Self, UpstreamError> {
        if transport == Transport::Plain
            && let Route::Proxied {
                proxy,
                tls,
                credentials,
                ..
            } = route
            && !upgrade
            && route.asks_for(target)
        {
            let stream = Socket::new(dial_proxy(proxy, tls.as_deref()).await?);
            let sender = Sender::Http1Proxy(start_http1(stream).await?, credentials.clone());
            return Ok(Self {
                sender,
                address: None,
                replay: Replay::default(),
            });
        }
        let stream = route.open().await?;
        let address = route.origin_of(&stream);
        keep_alive(&stream);
        let stream = Socket::new(stream);
        let sender = match transport {
            Transport::H2c if !upgrade => {
                limit_silence(&stream);
                start_http2(stream, Scheme::HTTP).await?
            }
            Transport::Plain | Transport::H2c => Sender::Http1(start_http1(stream).await?),
            Transport::Tls => {
                let stream = tls.connect(&target.host, stream, !upgrade).await?;
                let (socket, session) = stream.get_ref();
                if session.alpn_protocol() == Some(tls::ALPN_H2) {
                    limit_silence(socket);
                    start_http2(stream, Scheme::HTTPS).await?
                } else {
                    Sender::Http1(start_http1(stream).await?)
                }
            }
        };
        Ok(Self {
            sender,
            address,
            replay: Replay::default(),
        })
    }

    /// Another handle to a multiplexed connection.
    pub(crate) fn share(&self) -> Option<Self> {
        match &self.sender {
            Sender::Http2(sender, scheme, stream_limit) => Some(Self {
                sender: Sender::Http2(sender.clone(), scheme.clone(), stream_limit.clone()),
                address: self.address,
                replay: Replay::default(),
            }),
            _ => None,
        }
    }

    pub(crate) fn is_multiplexed(&self) -> bool {
        matches!(self.sender, Sender::Http2(..))
    }

    pub(crate) fn is_ready(&self) -> bool {
        match &self.sender {
            Sender::Http1(sender) | Sender::Http1Proxy(sender, _) => sender.is_ready(),
            Sender::Http2(sender, _, stream_limit) => {
                // The pool's own clone stands for the stream that would be opened next.
                let streams = Arc::strong_count(stream_limit);
                sender.is_ready() && streams <= stream_limit().min(MAX_STREAMS as usize)
            }
        }
    }

    pub(crate) fn is_closed(&self) -> bool {
        match &self.sender {
            Sender::Http1(sender) | Sender::Http1Proxy(sender, _) => sender.is_closed(),
            Sender::Http2(sender, ..) => sender.is_closed(),
        }
    }

    pub(crate) async fn send(&mut self, mut request: Request<Body>) -> Result<Response<Incoming>, Failure> {
        let mut host = None;
        let sent = match &mut self.sender {
            Sender::Http1(sender) => sender.try_send_request(frame_for_http1(request)).await,
            Sender::Http1Proxy(sender, credentials) => {
                make_absolute(&mut request, Scheme::HTTP)?;
                if let Some(credentials) = credentials {
                    request
                        .headers_mut()
                        .append(header::PROXY_AUTHORIZATION, credentials.clone());
                }
                sender.try_send_request(frame_for_http1(request)).await
            }
            Sender::Http2(sender, scheme, _) => {
                make_absolute(&mut request, scheme.clone())?;
                host = request.headers_mut().remove(header::HOST);
                sender.try_send_request(request).await
            }
        };
        sent.map_err(|mut error: TrySendError<_>| {
            let unsent = error.take_message().map(|request| restore(request, host));
            Failure {
                error: error.into_error().into(),
                unsent,
            }
        })
    }
}

impl Failure {
    /// Whether an HTTP/2 origin said that it did nothing with the request, so that any request may be sent again (RFC
    /// 9113 §8.7). h2 reports a GOAWAY only to the streams above the last one that the origin took.
    pub(crate) fn is_refusal(&self) -> bool {
        let UpstreamError::Http(error) = &self.error else {
            return false;
        };
        let Some(cause) = error.source().and_then(|cause| cause.downcast_ref::<h2::Error>()) else {
            return false;
        };
        cause.is_remote() && (cause.is_go_away() || cause.reason() == Some(h2::Reason::REFUSED_STREAM))
    }
}

impl From<UpstreamError> for Failure {
    fn from(error: UpstreamError) -> Self {
        Self { error, unsent: None }
    }
}

/// Every request to an origin shares its HTTP/2 connection, so a dead one must not last for the kernel's 15 minutes.
/// Not for HTTP/1, where this would also cut an upload that is read slowly.
fn limit_silence(_socket: &Socket) {
    #[cfg(target_os = "linux")]
    let _ = socket2::SockRef::from(_socket.stream()).set_tcp_user_timeout(Some(std::time::Duration::from_secs(90)));
}

async fn start_http1(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
) -> Result<http1::SendRequest<Body>, UpstreamError> {
    let (sender, connection) = http1::Builder::new()
        .max_header_size(4 * MAX_HEAD)
        .max_headers(MAX_REPLY_HEADERS)
        // RFC 9112 §5.1 has a proxy take these out.
        .allow_spaces_after_header_name_in_responses(true)
        .title_case_headers(true)
        .handshake(TokioIo::new(IdleLimit::new(stream)))
        .await?;
    tokio::spawn(connection.with_upgrades());
    Ok(sender)
}

async fn start_http2(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    scheme: Scheme,
) -> Result<Sender, UpstreamError> {
    let (sender, connection) = http2::Builder::new(TokioExecutor::new())
        .timer(TokioTimer::new())
        .max_header_list_size(4 * MAX_HEAD as u32)
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(STREAM_WINDOW * MAX_STREAMS)
        .handshake(TokioIo::new(IdleLimit::new(stream)))
        .await?;
    // A task drives the connection. It is shared only so that the origin's limit on streams can be read from it.
    let connection = Arc::new(Mutex::new(connection));
    let watched = Arc::downgrade(&connection);
    tokio::spawn(std::future::poll_fn(move |cx| connection.lock().poll_unpin(cx)));
    let stream_limit = move || match watched.upgrade() {
        Some(connection) => connection.lock().current_max_send_streams(),
        None => 0,
    };
    Ok(Sender::Http2(sender, scheme, Arc::new(stream_limit)))
}

/// hyper would drop a GET's body of unknown length, and sends trailers only in a chunked one.
fn frame_for_http1(mut request: Request<Body>) -> Request<Body> {
    let is_sized =
        || request.body().size_hint().exact().is_some() || request.headers().contains_key(header::CONTENT_LENGTH);
    if !request.body().is_end_stream() && !is_sized() {
        request
            .headers_mut()
            .insert(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
    let has_field = |name: &HeaderName| request.headers().contains_key(name);
    if !request.body().is_end_stream() && spelling::BODY_FIELDS.iter().any(has_field) {
        spelling::use_standard(request.extensions_mut());
    }
    if request.headers().contains_key(header::TE) {
        request
            .headers_mut()
            .append(header::CONNECTION, HeaderValue::from_static("TE"));
    }
    request
}

fn make_absolute(request: &mut Request<Body>, scheme: Scheme) -> Result<(), UpstreamError> {
    let mut parts = std::mem::take(request.uri_mut()).into_parts();
    parts.scheme = Some(scheme);
    parts.authority = request
        .headers()
        .get(header::HOST)
        .and_then(|host| host.as_bytes().try_into().ok());
    let no_host = |_| UpstreamError::Protocol("the request names no host");
    *request.uri_mut() = Uri::from_parts(parts).map_err(no_host)?;
    Ok(())
}

/// Undoes what [`Connection::send`] did, since the next connection may be of another kind.
fn restore(mut request: Request<Body>, host: Option<HeaderValue>) -> Request<Body> {
    for added in [
        header::TRANSFER_ENCODING,
        header::PROXY_AUTHORIZATION,
        header::CONNECTION,
    ] {
        request.headers_mut().remove(added);
    }
    if let Some(host) = host {
        request.headers_mut().insert(header::HOST, host);
    }
    let path = request.uri().path_and_query().cloned();
    *request.uri_mut() = path.map(Uri::from).unwrap_or_default();
    request
}
