//! Reads the start of a push, or a batch request of LFS, before the origin hears of it.

use std::time::Duration;

use bytes::Bytes;
use crackbox_policy::git::{BodyRule, Push, PushReader};
use crackbox_policy::overrides::Unreadable;
use crackbox_relay::body::{self, Body};
use futures_util::{StreamExt, stream};
use http::{StatusCode, header, request};
use http_body_util::{BodyExt, BodyStream, StreamBody};
use hyper::body::Frame;
use serde::Deserialize;
use serde::de::IgnoredAny;
use tokio::time::timeout;

use crate::refusal::{Answer, Refusal};

/// A client sends its commands at once, however long the pack then takes.
const READ_TIMEOUT: Duration = Duration::from_secs(60);
/// git reads no reply until it has sent its whole pack, so a refused one is read and dropped for this long.
const DISCARD_TIMEOUT: Duration = Duration::from_secs(600);
/// git-lfs asks for a hundred objects at a time, in about 10 KB.
const MAX_BATCH_BYTES: usize = 1024 * 1024;
const PUSH_REPORT_TYPE: &str = "application/x-git-receive-pack-result";
const LFS_TYPE: &str = "application/vnd.git-lfs+json";
const CUT_SHORT: Refusal = Refusal::Malformed("the request's body was cut short");

/// A member that is unknown or repeated is an error, since a server might take it for the operation.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Batch {
    operation: String,
    #[serde(rename = "objects")]
    _objects: Option<IgnoredAny>,
    #[serde(rename = "transfers")]
    _transfers: Option<IgnoredAny>,
    #[serde(rename = "ref")]
    _ref: Option<IgnoredAny>,
    #[serde(rename = "hash_algo")]
    _hash_algo: Option<IgnoredAny>,
}

/// Returns the same bytes as `body` has, if they keep to `rule`.
pub(super) async fn admit_body(rule: &BodyRule, request: &request::Parts, body: Body) -> Result<Body, Refusal> {
    // Either could make a server read something other than what is read here.
    if request.headers.contains_key(header::CONTENT_ENCODING) || request.uri.query().is_some() {
        return Err(Refusal::Malformed(
            "under --repo, a push or a batch request of LFS can have no query and no Content-Encoding",
        ));
    }
    match rule {
        BodyRule::Push(branches) => admit_push(branches, body).await,
        BodyRule::LfsDownload => admit_download(request, body).await,
    }
}

async fn admit_push(branches: &[String], mut body: Body) -> Result<Body, Refusal> {
    let reading = timeout(READ_TIMEOUT, read_push(&mut body));
    let (push, start) = reading.await.map_err(|_| CUT_SHORT)??;
    let Err(rejection) = push.judge(branches) else {
        let start = stream::iter([Ok(Frame::data(start))]);
        return Ok(body::boxed(StreamBody::new(start.chain(BodyStream::new(body)))));
    };
    let discard = async { while let Some(Ok(_)) = body.frame().await {} };
    let _ = timeout(DISCARD_TIMEOUT, discard).await;
    // git drops the body of any reply but a 200.
    let answer = rejection.report.map(|report| Answer {
        status: StatusCode::OK,
        content_type: PUSH_REPORT_TYPE,
        body: report.into(),
    });
    Err(Refusal::Git(rejection.reason, answer.map(Box::new)))
}

/// Also returns the bytes that it took, of which the reader bounds the number.
async fn read_push(body: &mut Body) -> Result<(Push, Bytes), Refusal> {
    let mut reader = PushReader::default();
    let mut start = Vec::new();
    loop {
        let frame = body.frame().await.and_then(Result::ok).ok_or(CUT_SHORT)?;
        start.extend_from_slice(frame.data_ref().ok_or(CUT_SHORT)?);
        if let Some(push) = reader.read(&start).map_err(|Unreadable(why)| Refusal::Malformed(why))? {
            return Ok((push, start.into()));
        }
    }
}

async fn admit_download(request: &request::Parts, body: Body) -> Result<Body, Refusal> {
    const REASON: &str = "this repository may only be read, so LFS may only download; --push lets it upload";
    let reading = timeout(READ_TIMEOUT, body::collect(body, MAX_BATCH_BYTES));
    let bytes = reading.await.ok().and_then(Result::ok).ok_or(CUT_SHORT)?;
    let types: Vec<_> = request.headers.get_all(header::CONTENT_TYPE).iter().collect();
    let is_json = matches!(types[..], [only] if only.as_bytes().starts_with(LFS_TYPE.as_bytes()));
    if is_json && asks_to_download(&bytes) {
        return Ok(body::full(bytes));
    }
    let answer = Answer {
        status: StatusCode::FORBIDDEN,
        content_type: LFS_TYPE,
        body: serde_json::json!({"message": format!("crackbox: {REASON}")})
            .to_string()
            .into(),
    };
    Err(Refusal::Git(REASON.into(), Some(Box::new(answer))))
}

fn asks_to_download(json: &[u8]) -> bool {
    serde_json::from_slice(json).is_ok_and(|batch: Batch| batch.operation == "download")
}
