//! What a signature says of a request's body. An upload streams past unread; any other body is read whole, since it
//! may name the call.

use std::time::Duration;

use aws_lc_rs::digest::{SHA256, digest};
use bytes::Bytes;
use crackbox_relay::body::{self, Body};
use http::{Method, header, request};
use hyper::body::Body as _;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::claim::{Claim, field, parameter};

const UNSIGNED: &str = "UNSIGNED-PAYLOAD";
const UNSIGNED_CHUNKS: &str = "STREAMING-UNSIGNED-PAYLOAD-TRAILER";
const SIGNED_CHUNKS: [&str; 2] = [
    "STREAMING-AWS4-HMAC-SHA256-PAYLOAD",
    "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER",
];
/// The services besides S3 whose bodies are files. None of them names a call in a body.
const WITH_UPLOADS: [&str; 4] = ["codeartifact", "ebs", "glacier", "mediastore"];
/// Room for the largest request of AWS's other services, which is a Lambda function's 50 MB in base64.
const MAX_READ: usize = 72 * 1024 * 1024;
/// The longest that a body may take to arrive, or wait for memory.
const READ_TIME: Duration = Duration::from_secs(300);

/// One permit for each byte that all requests together may hold in memory. Beyond that they wait.
static MEMORY: Semaphore = Semaphore::const_new(128 * 1024 * 1024);

#[derive(Clone)]
pub(super) struct Payload {
    /// What stands for the body in the signature: its hash, or a word that says how it is sent.
    pub(super) hash: String,
}

/// Bytes that count against [`MEMORY`] until they have been sent.
struct Held {
    bytes: Bytes,
    _room: Room,
}

pub(super) struct Room(#[expect(dead_code, reason = "it is held to be dropped")] SemaphorePermit<'static>);

/// Also returns the body's content if it was read, and the body to send on.
pub(super) async fn read(
    claim: &Claim,
    request: &request::Parts,
    body: Body,
) -> Result<(Payload, Option<Bytes>, Body), String> {
    let service = claim.service();
    let mut stated = field(request, "x-amz-content-sha256").map(String::from);
    if stated.is_none() && claim.is_presigned() {
        stated = parameter(request, "X-Amz-Content-Sha256").map(String::from);
        stated = stated.or_else(|| is_s3(service).then(|| UNSIGNED.into()));
    }
    let is_upload = (is_s3(service) || WITH_UPLOADS.contains(&service)) && !is_form(request);
    if let Some(hash) = &stated {
        let is_whole = hash == UNSIGNED || (hash.len() == 64 && hash.bytes().all(|byte| byte.is_ascii_hexdigit()));
        let is_chunked = hash == UNSIGNED_CHUNKS || SIGNED_CHUNKS.contains(&hash.as_str());
        if !(is_whole || (is_chunked && is_upload)) {
            return Err("a body of this kind, such as a stream of events, cannot be signed again".into());
        }
        if is_upload {
            return Ok((Payload { hash: hash.clone() }, None, body));
        }
    }
    let reading = tokio::time::timeout(READ_TIME, read_whole(request, body)).await;
    let content = reading.map_err(|_| "the request's body did not arrive in time")??;
    let hash = stated.unwrap_or_else(|| hex::encode(digest(&SHA256, &content)));
    Ok((Payload { hash }, Some(content.clone()), body::full(content)))
}

/// S3 itself, or one of its kinds, such as `s3express`. `s3tables` and `s3vectors` are ordinary services.
pub(super) fn is_s3(service: &str) -> bool {
    matches!(service, "s3" | "s3express" | "s3-object-lambda" | "s3-outposts")
}

/// A server that is S3 and STS at once, as MinIO is, takes such a request for a call to STS.
fn is_form(request: &request::Parts) -> bool {
    let mut types = request.headers.get_all(header::CONTENT_TYPE).iter();
    let is_form_type = |text: &[u8]| {
        String::from_utf8_lossy(text)
            .to_ascii_lowercase()
            .contains("urlencoded")
    };
    request.method == Method::POST && types.any(|value| is_form_type(value.as_bytes()))
}

async fn read_whole(request: &request::Parts, body: Body) -> Result<Bytes, &'static str> {
    const TOO_LONG: &str = "the request's body was cut short, or is over the 72 MiB that can be read to be signed";
    if body.is_end_stream() {
        return Ok(Bytes::new());
    }
    let length = field(request, header::CONTENT_LENGTH.as_str()).and_then(|length| length.parse().ok());
    let length = length.unwrap_or(MAX_READ);
    if length > MAX_READ {
        return Err(TOO_LONG);
    }
    let room = Room::wait_for(length).await?;
    let bytes = body::collect(body, length).await.map_err(|_| TOO_LONG)?;
    Ok(room.hold(bytes))
}

impl Payload {
    pub(super) fn has_signed_chunks(&self) -> bool {
        SIGNED_CHUNKS.contains(&self.hash.as_str())
    }
}

impl Room {
    /// `length` must be well within [`MEMORY`].
    pub(super) async fn wait_for(length: usize) -> Result<Self, &'static str> {
        let waiting = tokio::time::timeout(READ_TIME, MEMORY.acquire_many(length as u32)).await;
        let permit = waiting.ok().and_then(Result::ok);
        permit.map(Self).ok_or("too many bodies are waiting to be signed")
    }

    pub(super) fn hold(self, bytes: Bytes) -> Bytes {
        Bytes::from_owner(Held { bytes, _room: self })
    }
}

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
