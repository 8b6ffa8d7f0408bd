//! Signs an `aws-chunked` body again, in which each chunk's signature follows from the one before.
//!
//! A chunk is `LENGTH;chunk-signature=SIGNATURE`, a line end, the data and a line end. The last has no data, and may be
//! followed by trailing fields and their signature. Only signatures change, so the body keeps its length.

use aws_lc_rs::digest::{SHA256, digest};
use aws_sigv4::sign::v4::{calculate_signature, generate_signing_key};
use bytes::{Bytes, BytesMut};
use crackbox_relay::body::{self, Body, BoxError};
use futures_util::stream;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;
use zeroize::Zeroizing;

use super::claim::Scope;
use super::keys::Keys;
use super::payload::Room;

/// A chunk is held whole, since its signature comes first. Clients send 64 KiB to 1 MiB, and MinIO takes no more than this.
const MAX_CHUNK: usize = 16 * 1024 * 1024;
/// The most of a chunk's first line, and of all that follows the last chunk.
const MAX_FRAMING: usize = 4096;
const CHUNK_MARK: &str = ";chunk-signature=";
const TRAILER_MARK: &str = "x-amz-trailer-signature:";
const MALFORMED: &str = "the body is not in signed chunks of at most 16 MiB";

/// The signatures of one key, in order.
#[derive(Clone)]
pub(super) struct Chain {
    key: Zeroizing<Vec<u8>>,
    /// The time and the scope, as each signed text has them.
    context: String,
    last: String,
}

struct Chunks {
    body: Body,
    unread: BytesMut,
    from: Chain,
    to: Chain,
    has_ended: bool,
}

/// The body fails at the first signature that is not `from`'s, before that chunk is passed on.
pub(super) fn sign_again(body: Body, from: Chain, to: Chain) -> Body {
    let chunks = Chunks {
        body,
        unread: BytesMut::new(),
        from,
        to,
        has_ended: false,
    };
    body::boxed(StreamBody::new(stream::try_unfold(chunks, next_frame)))
}

async fn next_frame(mut chunks: Chunks) -> Result<Option<(Frame<Bytes>, Chunks)>, BoxError> {
    if chunks.has_ended {
        return Ok(None);
    }
    let chunk = chunks.next_chunk().await?;
    Ok(Some((Frame::data(chunk), chunks)))
}

impl Chain {
    /// `seed` is the signature of the request's head.
    pub(super) fn new(scope: &Scope, keys: &Keys<'_>, seed: &str) -> Self {
        let Scope {
            time,
            timestamp,
            region,
            service,
            ..
        } = scope;
        let (date, _) = timestamp.split_once('T').unwrap_or_default();
        Self {
            key: Zeroizing::new(
                generate_signing_key(keys.secret, *time, region, service)
                    .as_ref()
                    .into(),
            ),
            context: format!("{timestamp}\n{date}/{region}/{service}/aws4_request"),
            last: seed.into(),
        }
    }

    fn sign(&mut self, kind: &str, hashes: &str) -> &str {
        let text = format!("AWS4-HMAC-SHA256-{kind}\n{}\n{}\n{hashes}", self.context, self.last);
        self.last = calculate_signature(&self.key, text.as_bytes());
        &self.last
    }
}

impl Chunks {
    async fn next_chunk(&mut self) -> Result<Bytes, BoxError> {
        let line = self.first_line().await?;
        let (digits, given) = line.trim_end().split_once(CHUNK_MARK).ok_or(MALFORMED)?;
        let length = usize::from_str_radix(digits, 16)
            .ok()
            .filter(|length| *length <= MAX_CHUNK);
        let length = length.ok_or(MALFORMED)?;
        if length == 0 {
            let line = line.replace(given, &self.exchange_for_chunk(given, &[])?);
            let trailer = self.trailer().await?;
            self.has_ended = true;
            return Ok((line + &trailer).into());
        }
        let room = Room::wait_for(length).await?;
        let with_line_end = length + 2;
        while self.unread.len() < with_line_end {
            self.read_more().await?.ok_or(MALFORMED)?;
        }
        // What is left gets a buffer of its own, so that the chunk's is freed with its room.
        let rest = BytesMut::from(&self.unread[with_line_end..]);
        let data = std::mem::replace(&mut self.unread, rest);
        let line = line.replace(given, &self.exchange_for_chunk(given, &data[..length])?);
        Ok(room.hold([line.as_bytes(), &data[..with_line_end]].concat().into()))
    }

    async fn first_line(&mut self) -> Result<String, BoxError> {
        loop {
            let start = &self.unread[..self.unread.len().min(MAX_FRAMING)];
            if let Some(end) = memchr::memchr(b'\n', start) {
                return Ok(String::from_utf8(self.unread.split_to(end + 1).into())?);
            }
            if self.unread.len() >= MAX_FRAMING || self.read_more().await?.is_none() {
                return Err(MALFORMED.into());
            }
        }
    }

    /// All that follows the last chunk's line, with a new signature if it has one.
    async fn trailer(&mut self) -> Result<String, BoxError> {
        while self.unread.len() <= MAX_FRAMING && self.read_more().await?.is_some() {}
        if self.unread.len() > MAX_FRAMING {
            return Err(MALFORMED.into());
        }
        let text = String::from_utf8(self.unread.split().into())?;
        let Some((fields, given)) = text.split_once(TRAILER_MARK) else {
            return Ok(text);
        };
        let lines = fields.lines().map(str::trim).filter(|line| !line.is_empty());
        let signed: String = lines.map(|line| format!("{line}\n")).collect();
        let signature = self.exchange(given.trim(), "TRAILER", &hash(signed.as_bytes()))?;
        Ok(text.replace(given.trim(), &signature))
    }

    fn exchange_for_chunk(&mut self, given: &str, data: &[u8]) -> Result<String, BoxError> {
        self.exchange(given, "PAYLOAD", &format!("{}\n{}", hash(&[]), hash(data)))
    }

    /// The real signature, if the one that was `given` is right.
    fn exchange(&mut self, given: &str, kind: &str, hashes: &str) -> Result<String, BoxError> {
        if self.from.sign(kind, hashes) != given {
            return Err("a chunk of the body has the wrong signature".into());
        }
        Ok(self.to.sign(kind, hashes).into())
    }

    /// `None` at the end of the body.
    async fn read_more(&mut self) -> Result<Option<()>, BoxError> {
        let Some(frame) = self.body.frame().await.transpose()? else {
            return Ok(None);
        };
        self.unread.extend_from_slice(frame.data_ref().map_or(&[], |data| data));
        Ok(Some(()))
    }
}

fn hash(bytes: &[u8]) -> String {
    hex::encode(digest(&SHA256, bytes))
}
