//! Talks HTTP to an ACME CA: its directory, its advice on renewals (RFC 9773), and how long it asks us to stay away.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use crackbox_relay::Pool;
use crackbox_relay::body::BoxError;
use futures_util::future::BoxFuture;
use http::header::RETRY_AFTER;
use http::{Request, Response};
use http_body_util::{BodyExt, Full};
use instant_acme::{BodyWrapper, BytesResponse, CertificateIdentifier, HttpClient};
use parking_lot::Mutex;
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use time::OffsetDateTime;

use crate::backend::fetch;

/// Sends the requests of one order, or of one question, through our pool.
#[derive(Clone)]
pub(super) struct Client {
    pool: Arc<Pool>,
    /// The ACME library drops the `Retry-After` of an error, so that of the last reply is kept here.
    pause: Arc<Mutex<Option<i64>>>,
}

/// What the ACME library does not tell of a CA's directory.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Directory {
    pub(super) renewal_info: Option<String>,
    #[serde(default)]
    pub(super) meta: Meta,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(super) struct Meta {
    pub(super) external_account_required: bool,
    profiles: BTreeMap<String, IgnoredAny>,
}

/// When the CA would have a certificate renewed, in Unix time, and after how many seconds to ask it again.
pub(super) struct Advice {
    pub(super) start: i64,
    pub(super) end: i64,
    pub(super) ask_after: Option<i64>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct RenewalInfo {
    suggested_window: SuggestedWindow,
}

#[derive(Deserialize)]
struct SuggestedWindow {
    #[serde(with = "time::serde::rfc3339")]
    start: OffsetDateTime,
    #[serde(with = "time::serde::rfc3339")]
    end: OffsetDateTime,
}

impl Client {
    pub(super) fn new(pool: &Arc<Pool>) -> Self {
        Self {
            pool: pool.clone(),
            pause: Arc::default(),
        }
    }

    /// If the last reply was an error, the seconds for which it asked us to stay away.
    pub(super) fn pause(&self) -> Option<i64> {
        *self.pause.lock()
    }

    pub(super) async fn directory(&self, url: &str) -> Result<Directory, BoxError> {
        Ok(self.get(url).await?.0)
    }

    /// `None` if this CA gives no advice.
    pub(super) async fn advice(
        &self,
        directory_url: &str,
        certificate: &CertificateIdentifier<'_>,
    ) -> Result<Option<Advice>, BoxError> {
        let Some(base) = self.directory(directory_url).await?.renewal_info else {
            return Ok(None);
        };
        let url = format!("{}/{certificate}", base.trim_end_matches('/'));
        let (info, ask_after) = self.get::<RenewalInfo>(&url).await?;
        let SuggestedWindow { start, end } = info.suggested_window;
        if end <= start {
            return Err("its window ends before it begins".into());
        }
        Ok(Some(Advice {
            start: start.unix_timestamp(),
            end: end.unix_timestamp(),
            ask_after,
        }))
    }

    /// A JSON document, and the seconds of its `Retry-After`.
    async fn get<T: DeserializeOwned>(&self, url: &str) -> Result<(T, Option<i64>), BoxError> {
        let reply = self.send(Request::get(url).body(Bytes::new())?).await?;
        if !reply.status().is_success() {
            return Err(format!("the CA answered {}", reply.status()).into());
        }
        Ok((serde_json::from_slice(reply.body())?, retry_after(&reply)))
    }

    async fn send(&self, request: Request<Bytes>) -> Result<Response<Bytes>, BoxError> {
        let reply = fetch(&self.pool, request).await?;
        *self.pause.lock() = retry_after(&reply).filter(|_| !reply.status().is_success());
        Ok(reply)
    }
}

impl HttpClient for Client {
    fn request(
        &self,
        request: Request<BodyWrapper<Bytes>>,
    ) -> BoxFuture<'static, Result<BytesResponse, instant_acme::Error>> {
        let client = self.clone();
        Box::pin(async move {
            let (head, body) = request.into_parts();
            let body = body.collect().await.map(|all| all.to_bytes()).unwrap_or_default();
            let reply = client.send(Request::from_parts(head, body)).await;
            Ok(reply.map_err(instant_acme::Error::Other)?.map(Full::new).into())
        })
    }
}

impl Directory {
    /// A CA without profiles would pass over ours, and issue another kind of certificate than was asked for.
    pub(super) fn check_profile(&self, profile: &str) -> Result<(), String> {
        let offered = Vec::from_iter(self.meta.profiles.keys());
        if offered.iter().any(|name| *name == profile) {
            Ok(())
        } else if offered.is_empty() {
            Err("this CA has no profiles; take acme.profile out".into())
        } else {
            Err(format!(
                "this CA has no profile {profile:?}; set acme.profile to one of {offered:?}"
            ))
        }
    }
}

/// The header is a number of seconds, or a date.
fn retry_after(reply: &Response<Bytes>) -> Option<i64> {
    let text = reply.headers().get(RETRY_AFTER)?.to_str().ok()?.trim();
    let seconds = match text.parse::<u64>() {
        Ok(seconds) => seconds,
        Err(_) => {
            let date = httpdate::parse_http_date(text).ok()?;
            date.duration_since(SystemTime::now()).unwrap_or_default().as_secs()
        }
    };
    Some(seconds.try_into().unwrap_or(i64::MAX))
}
