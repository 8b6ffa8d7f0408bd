//! Spells as their standards do the header names that some programs find only that way. Others go out in title case.

use std::sync::{LazyLock, OnceLock};

use futures_util::FutureExt;
use http::{Extensions, HeaderName, Request, Response};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;

use crate::body::Body;

/// The names that are looked for in a request with a body. The others come only with a WebSocket.
pub(crate) static BODY_FIELDS: [HeaderName; 2] = [
    HeaderName::from_static("soapaction"),
    HeaderName::from_static("content-md5"),
];

/// A name is listed once for each line of it that is to be spelled so.
const SAMPLE: &[u8] = b"GET / HTTP/1.1\r\n\
    Sec-WebSocket-Key:\r\nSec-WebSocket-Accept:\r\nSec-WebSocket-Version:\r\n\
    Sec-WebSocket-Protocol:\r\nSec-WebSocket-Protocol:\r\nSec-WebSocket-Protocol:\r\n\
    Sec-WebSocket-Extensions:\r\nSec-WebSocket-Extensions:\r\nSec-WebSocket-Extensions:\r\n\
    SOAPAction:\r\nContent-MD5:\r\n\r\n";

/// hyper takes spellings from an extension that only its own parser can make, so it is given a request to parse.
static SPELLINGS: LazyLock<Extensions> = LazyLock::new(|| {
    let parsed = OnceLock::new();
    let keep = service_fn(|request: Request<Incoming>| {
        parsed.get_or_init(|| request.extensions().clone());
        std::future::ready(Err::<Response<Body>, _>("it needs no reply"))
    });
    let connection = http1::Builder::new()
        .preserve_header_case(true)
        .header_read_timeout(None)
        .half_close(true)
        .serve_connection(TokioIo::new(tokio::io::join(SAMPLE, Vec::new())), keep);
    let _ = connection.now_or_never();
    parsed.get().cloned().unwrap_or_default()
});

/// Makes HTTP/1 write these spellings in the message that has `extensions`.
pub(crate) fn use_standard(extensions: &mut Extensions) {
    extensions.extend(SPELLINGS.clone());
}
