//! Calls authd, the login service of the Go original from v0.52 on: for our service token, and to refresh a login.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use crackbox_relay::Pool;
use crackbox_store::now;
use http::{HeaderValue, Request, Response, StatusCode, header};
use parking_lot::RwLock;
use serde_json::{Value, json};
use zeroize::Zeroizing;

use crate::backend::{Backend, fetch, fetch_promptly};
use crate::issuer::claims;
use crate::issuer::server::Issuer;

/// The cookie that authd keeps a login in.
pub(crate) const COOKIE: &str = "refresh_token";
/// The service token is renewed when it has this many seconds left, and is not sent in its last few.
const RENEW_SECONDS: i64 = 60;
const LAST_SECONDS: i64 = 5;
/// authd is not asked for the service token more often than this.
const REST: Duration = Duration::from_secs(1);

pub(crate) struct Authd {
    /// It has no slash at its end.
    pub(crate) url: String,
    service_name: String,
    service_key: Option<Zeroizing<String>>,
    service_token: RwLock<Option<ServiceToken>>,
    /// When authd was last asked for that, and why it failed. Whoever asks holds this lock.
    last_call: tokio::sync::Mutex<Option<(Instant, String)>>,
}

struct ServiceToken {
    field: HeaderValue,
    ends_at: i64,
}

/// A token from authd, and when it ends.
pub(crate) struct Issued {
    pub(crate) token: Zeroizing<String>,
    pub(crate) ends_at: i64,
}

/// What a refresh gives. The cookie that was sent is spent, if there is a new one.
pub(crate) struct Refreshed {
    pub(crate) issued: Issued,
    pub(crate) set_cookie: Option<HeaderValue>,
}

impl Authd {
    pub(crate) fn new(url: &str, service_name: Option<&str>, service_key: Option<&str>) -> Result<Self, &'static str> {
        Backend::base(url)?;
        Ok(Self {
            url: url.trim_end_matches('/').into(),
            service_name: service_name.unwrap_or("proxyd").into(),
            service_key: service_key.map(|key| Zeroizing::new(key.into())),
            service_token: RwLock::default(),
            last_call: tokio::sync::Mutex::default(),
        })
    }

    pub(crate) fn issuer(&self) -> Issuer {
        Issuer::new("authd", Some(format!("{}/v1/keys", self.url)), None)
    }

    /// The `Authorization` that shows a backend that we set its identity headers, if there is a key to get it with.
    pub(crate) async fn service_token(&self, pool: &Arc<Pool>) -> Result<Option<HeaderValue>, String> {
        let Some(key) = &self.service_key else {
            return Ok(None);
        };
        if let Some(field) = self.lasting(RENEW_SECONDS) {
            return Ok(Some(field));
        }
        // One request waits for the renewal, and the others go on with the old token while it lasts.
        let mut last_call = match (self.last_call.try_lock(), self.lasting(LAST_SECONDS)) {
            (Ok(turn), _) => turn,
            (Err(_), Some(field)) => return Ok(Some(field)),
            (Err(_), None) => self.last_call.lock().await,
        };
        if last_call.as_ref().is_none_or(|(ended, _)| ended.elapsed() >= REST) {
            let failure = match self.fetch_service_token(pool, key).await {
                Ok(token) => {
                    *self.service_token.write() = Some(token);
                    "its service token has ended already; check the clocks".into()
                }
                Err(why) => why,
            };
            *last_call = Some((Instant::now(), failure));
        }
        match self.lasting(LAST_SECONDS) {
            Some(field) => Ok(Some(field)),
            None => Err(last_call.as_ref().map(|(_, why)| why.clone()).unwrap_or_default()),
        }
    }

    /// The service token, if it has more than `seconds` left.
    fn lasting(&self, seconds: i64) -> Option<HeaderValue> {
        let held = self.service_token.read();
        let token = held.as_ref().filter(|token| now() + seconds < token.ends_at)?;
        Some(token.field.clone())
    }

    async fn fetch_service_token(&self, pool: &Arc<Pool>, key: &str) -> Result<ServiceToken, String> {
        let request = Request::post(format!("{}/v1/service-token", self.url))
            .header(header::AUTHORIZATION, format!("Bearer {key}"))
            .header(header::CONTENT_TYPE, "application/json");
        let body = json!({"daemon": self.service_name}).to_string();
        let reply = fetch_promptly(pool, request, body.into()).await?;
        if reply.status() == StatusCode::UNAUTHORIZED {
            return Err("it refuses AUTHD_SERVICE_KEY".into());
        }
        let issued = issued_in(&reply)?;
        let mut field =
            HeaderValue::try_from(format!("Bearer {}", *issued.token)).map_err(|_| "it gave a bad token")?;
        field.set_sensitive(true);
        Ok(ServiceToken {
            field,
            ends_at: issued.ends_at,
        })
    }
}

/// Spends `cookie` at the authd at `url`. It gives `None` if that is no login. Never call it twice for one cookie.
pub(crate) async fn refresh(pool: &Arc<Pool>, url: &str, cookie: &str) -> Result<Option<Refreshed>, String> {
    let request = Request::post(format!("{url}/v1/refresh")).header(header::COOKIE, format!("{COOKIE}={cookie}"));
    let Ok(request) = request.body(Bytes::new()) else {
        return Ok(None);
    };
    let reply = fetch(pool, request).await.map_err(|error| error.to_string())?;
    if matches!(reply.status(), StatusCode::BAD_REQUEST | StatusCode::UNAUTHORIZED) {
        return Ok(None);
    }
    let mut lines = reply.headers().get_all(header::SET_COOKIE).iter();
    Ok(Some(Refreshed {
        set_cookie: lines.find(|line| cookie_set_by(line).is_some()).cloned(),
        issued: issued_in(&reply)?,
    }))
}

/// The value that a `Set-Cookie` line gives to authd's cookie.
pub(crate) fn cookie_set_by(line: &HeaderValue) -> Option<&str> {
    let pair = line.to_str().ok()?.split(';').next()?;
    pair.strip_prefix(COOKIE)?.strip_prefix('=')
}

fn issued_in(reply: &Response<Bytes>) -> Result<Issued, String> {
    if reply.status() != StatusCode::OK {
        return Err(format!("it answered {}", reply.status().as_u16()));
    }
    let answer: Value = serde_json::from_slice(reply.body()).unwrap_or_default();
    let token = Zeroizing::new(claims::text(&answer["token"]));
    let ends_at = claims::unverified_end(&token).ok_or("it gave no token")?;
    Ok(Issued { token, ends_at })
}
