//! An origin that speaks HTTP/1.1 and HTTP/2, with TLS or without, on one port, and remembers what it was sent.

use std::io::Write;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use base64::prelude::*;
use bytes::Bytes;
use crackbox_relay::body::{self, Body, BoxError};
use futures_util::stream::{self, Stream, StreamExt};
use http::{HeaderMap, Request, Response, request};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper::server::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use parking_lot::Mutex;
use percent_encoding::percent_decode_str;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, KeyUsagePurpose};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Notify;
use tokio_rustls::LazyConfigAcceptor;

use super::KEY;

/// The first byte that a TLS client sends.
const TLS_HANDSHAKE: u8 = 0x16;
/// The names in the origin's certificate.
const NAMES: [&str; 9] = [
    "api.test",
    "*.api.test",
    "open.test",
    "*.open.test",
    "other.test",
    "localhost",
    "127.0.0.1",
    "192.0.2.7",
    "2001:db8::7",
];

pub(crate) struct Origin {
    pub(crate) port: u16,
    /// The certificate of its CA, in PEM.
    pub(crate) root: String,
    /// Its certificate and key, for other servers to use.
    pub(crate) identity: String,
    pub(crate) state: Arc<State>,
    _runtime: tokio::runtime::Runtime,
}

#[derive(Default)]
pub(crate) struct State {
    /// Lets `/events` go on past its first event.
    pub(crate) release: Notify,
    /// Bytes that `/endless` has made.
    pub(crate) produced: AtomicU64,
    seen: Mutex<Vec<String>>,
    repositories: PathBuf,
}

impl Origin {
    pub(crate) fn start(address: IpAddr, repositories: PathBuf) -> Self {
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, "test origin root");
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        let root = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let key = KeyPair::generate().unwrap();
        let mut params = CertificateParams::new(NAMES.map(String::from)).unwrap();
        params.use_authority_key_identifier_extension = true;
        let certificate = params.signed_by(&key, &root).unwrap();
        let tls = rustls::ServerConfig::builder_with_provider(crackbox_relay::tls::provider())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth()
            .with_single_cert(vec![certificate.der().clone()], key.serialize_der().try_into().unwrap())
            .unwrap();

        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .enable_all()
            .build()
            .unwrap();
        let listener = runtime.block_on(TcpListener::bind((address, 0))).unwrap();
        let port = listener.local_addr().unwrap().port();
        let state = Arc::new(State {
            repositories,
            ..State::default()
        });
        let shared = state.clone();
        runtime.spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(serve_client(stream, tls.clone(), shared.clone()));
            }
        });
        Self {
            port,
            root: root.pem(),
            identity: certificate.pem() + &key.serialize_pem(),
            state,
            _runtime: runtime,
        }
    }

    /// Each request as text: its first line, its headers, and its body.
    pub(crate) fn seen(&self) -> Vec<String> {
        self.state.seen.lock().clone()
    }

    #[track_caller]
    pub(crate) fn last_saw(&self, text: &str) {
        let last = self.seen().pop().unwrap_or_default();
        assert!(
            last.contains(text),
            "no {text:?} in the last request:\n{}",
            &last[..last.len().min(2000)]
        );
    }

    /// The `x-api-key` of the last request.
    pub(crate) fn last_key(&self) -> String {
        let last = self.seen().pop().unwrap();
        let key = last.lines().find_map(|line| line.strip_prefix("x-api-key: "));
        key.unwrap().into()
    }

    pub(crate) fn ever_saw(&self, text: &str) -> bool {
        self.seen().iter().any(|request| request.contains(text))
    }
}

/// Tells the protocol from the first bytes. A TLS client that asks for a name under `h1.` is offered no HTTP/2.
async fn serve_client(stream: TcpStream, mut tls: rustls::ServerConfig, state: Arc<State>) -> Result<(), BoxError> {
    let service = hyper::service::service_fn(move |request| answer(request, state.clone()));
    let mut first = [0; 3];
    stream.set_nodelay(true)?;
    stream.peek(&mut first).await?;
    if first == *b"PRI" {
        return Ok(http2::Builder::new(TokioExecutor::new())
            .serve_connection(TokioIo::new(stream), service)
            .await?);
    }
    if first[0] != TLS_HANDSHAKE {
        return Ok(http1::Builder::new()
            .half_close(true)
            .serve_connection(TokioIo::new(stream), service)
            .await?);
    }
    let start = LazyConfigAcceptor::new(Default::default(), stream).await?;
    let is_http1_only = start
        .client_hello()
        .server_name()
        .is_some_and(|name| name.starts_with("h1."));
    tls.alpn_protocols = if is_http1_only {
        vec![b"http/1.1".into()]
    } else {
        vec![b"h2".into(), b"http/1.1".into()]
    };
    let stream = start.into_stream(tls.into()).await?;
    if stream.get_ref().1.alpn_protocol() == Some(b"h2") {
        Ok(http2::Builder::new(TokioExecutor::new())
            .serve_connection(TokioIo::new(stream), service)
            .await?)
    } else {
        Ok(http1::Builder::new()
            .serve_connection(TokioIo::new(stream), service)
            .await?)
    }
}

async fn answer(request: Request<Incoming>, state: Arc<State>) -> Result<Response<Body>, BoxError> {
    let (parts, body) = request.into_parts();
    let body = body.collect().await?.to_bytes();
    let fields = parts
        .headers
        .iter()
        .map(|(name, value)| format!("{name}: {}\n", String::from_utf8_lossy(value.as_bytes())));
    let echo = format!(
        "{} {} {:?}\n{}\n{}\n",
        parts.method,
        parts.uri,
        parts.version,
        String::from_iter(fields),
        String::from_utf8_lossy(&body)
    );
    state.seen.lock().push(echo.clone());

    let reply = Response::builder();
    let data = |text: &[u8]| Ok(Frame::data(Bytes::copy_from_slice(text)));
    // The first segment of the path picks the behaviour, and the rest is its argument.
    let path = parts.uri.path();
    let segments = path.trim_start_matches('/').split_once('/').unwrap_or((&path[1..], ""));
    let reply = match segments {
        ("echo", _) => {
            let one_line = echo.replace('\n', " ");
            let start = one_line.get(..400).unwrap_or(&one_line);
            reply.header("x-echo", start).body(body::full(echo))
        }
        ("drip", _) => reply.body(streamed(stream::iter(echo.into_bytes()).then(move |byte| async move {
            tokio::task::yield_now().await;
            data(&[byte])
        }))),
        ("coded", coding) => reply
            .header("content-encoding", coding)
            .body(body::full(encode(coding, echo.as_bytes()))),
        ("trailers", _) => {
            let trailers = HeaderMap::from_iter([("x-last".parse()?, format!("was {KEY}").parse()?)]);
            reply
                .header("trailer", "x-last")
                .body(streamed(stream::iter([data(b"body\n"), Ok(Frame::trailers(trailers))])))
        }
        ("events", ending) => {
            let last = if ending == "cut" {
                Err("cut".into())
            } else {
                data(format!("data: {KEY}\n\n").as_bytes())
            };
            let last = stream::once(async move {
                state.release.notified().await;
                last
            });
            reply
                .header("content-type", "text/event-stream")
                .body(streamed(stream::iter([data(b"data: first\n\n")]).chain(last)))
        }
        ("endless", _) => reply.body(streamed(stream::repeat_with(move || {
            state.produced.fetch_add(65_536, Ordering::Relaxed);
            data(&[b'x'; 65_536])
        }))),
        // It takes only the key that follows in the path, and echoes every request that it has had.
        ("needs", key) => {
            let has_key = parts.headers.get("x-api-key").is_some_and(|sent| sent == key);
            let all = state.seen.lock().concat();
            reply.status(if has_key { 200 } else { 401 }).body(body::full(all))
        }
        ("redirect", _) => reply
            .status(302)
            .header("location", "http://other.test/followed")
            .body(body::empty()),
        ("files", path) => serve_file(&state.repositories.join("files").join(path)),
        ("git", path) => return serve_git(&parts, path, &body, &state.repositories),
        _ => reply.body(body::full("hello from the origin\n")),
    }?;
    Ok(if parts.method == "HEAD" {
        body::for_head(reply)
    } else {
        reply
    })
}

fn serve_file(path: &Path) -> http::Result<Response<Body>> {
    let Ok(content) = std::fs::read(path).or_else(|_| std::fs::read(path.join("index.html"))) else {
        return Response::builder().status(404).body(body::empty());
    };
    Response::builder()
        .header("content-type", content_type(&content))
        .body(body::full(content))
}

fn content_type(content: &[u8]) -> &'static str {
    if content.starts_with(b"<!D") || content.starts_with(b"<p>") {
        "text/html"
    } else if content.starts_with(b"{") {
        "application/json"
    } else if content.starts_with(b"event:") || content.starts_with(b"data:") {
        "text/event-stream"
    } else {
        "application/octet-stream"
    }
}

fn streamed(frames: impl Stream<Item = Result<Frame<Bytes>, BoxError>> + Send + 'static) -> Body {
    body::boxed(StreamBody::new(frames))
}

fn encode(coding: &str, bytes: &[u8]) -> Vec<u8> {
    match coding {
        "gzip" | "zstd" => pipe_through(&mut Command::new(coding), bytes),
        "br" => pipe_through(&mut Command::new("brotli"), bytes),
        "deflate" => {
            let mut encoder = flate2::write::ZlibEncoder::new(Vec::new(), flate2::Compression::default());
            encoder.write_all(bytes).unwrap();
            encoder.finish().unwrap()
        }
        _ => bytes.into(),
    }
}

/// What `command` prints when it is given `input`.
fn pipe_through(command: &mut Command, input: &[u8]) -> Vec<u8> {
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let mut stdin = child.stdin.take().unwrap();
    std::thread::scope(|scope| {
        scope.spawn(move || stdin.write_all(input));
        child.wait_with_output().unwrap().stdout
    })
}

/// git's own HTTP backend, behind the real key as a password.
fn serve_git(request: &request::Parts, path: &str, body: &[u8], root: &Path) -> Result<Response<Body>, BoxError> {
    let field = |name| request.headers.get(name).map_or("", |value| value.to_str().unwrap());
    let logins = ["agent", "x-access-token"].map(|user| BASE64_STANDARD.encode(format!("{user}:{KEY}")));
    if !logins
        .iter()
        .any(|login| field("authorization") == format!("Basic {login}"))
    {
        return Ok(Response::builder()
            .status(401)
            .header("www-authenticate", "Basic realm=git")
            .body(body::empty())?);
    }
    if let Some((_, rest)) = path.split_once("/info/lfs/") {
        return super::lfs::serve(request, rest, body, root);
    }
    let mut backend = Command::new("git");
    backend
        .args(["-c", "safe.directory=*", "http-backend"])
        .env("GIT_PROJECT_ROOT", root)
        .envs([
            ("GIT_HTTP_EXPORT_ALL", "1"),
            ("REMOTE_USER", "agent"),
            ("GIT_PROTOCOL", field("git-protocol")),
            ("PATH_INFO", &format!("/{}", percent_decode_str(path).decode_utf8()?)),
            ("REQUEST_METHOD", request.method.as_str()),
            ("QUERY_STRING", request.uri.query().unwrap_or_default()),
            ("CONTENT_TYPE", field("content-type")),
            ("HTTP_CONTENT_ENCODING", field("content-encoding")),
        ]);
    let output = pipe_through(&mut backend, body);
    let end = memchr::memmem::find(&output, b"\r\n\r\n").unwrap();
    let fields = str::from_utf8(&output[..end])?
        .lines()
        .filter_map(|line| line.split_once(": "));
    let mut reply = Response::builder();
    for (name, value) in fields {
        reply = reply.header(name, value);
    }
    Ok(reply.body(body::full(output[end + 4..].to_vec()))?)
}
