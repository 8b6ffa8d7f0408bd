//! Builds proxyd's own replies. A refusal tells the client only its status; the reason goes to the log.

use std::borrow::Cow;
use std::time::{Duration, SystemTime};

use crackbox_relay::body::{self, Body};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode, header};

use crate::problem::Problem;

pub(crate) type Reply = Response<Body>;

/// Why a request went no further.
pub(crate) struct Refusal {
    pub(crate) status: StatusCode,
    pub(crate) reason: Cow<'static, str>,
    fields: Vec<(HeaderName, HeaderValue)>,
    /// A page to send in place of the bare text. The lock is only there to make this `Sync`.
    page: Option<Box<parking_lot::Mutex<Reply>>>,
}

impl Refusal {
    pub(crate) fn new(status: StatusCode, reason: impl Into<Cow<'static, str>>) -> Self {
        Self {
            status,
            reason: reason.into(),
            fields: Vec::new(),
            page: None,
        }
    }

    pub(crate) fn bad_request(reason: &'static str) -> Self {
        Self::new(StatusCode::BAD_REQUEST, reason)
    }

    pub(crate) fn forbidden(reason: &'static str) -> Self {
        Self::new(StatusCode::FORBIDDEN, reason)
    }

    pub(crate) fn needs_bearer(reason: impl Into<Cow<'static, str>>) -> Self {
        Self::new(StatusCode::UNAUTHORIZED, reason).with(header::WWW_AUTHENTICATE, "Bearer")
    }

    pub(crate) fn no_route() -> Self {
        Self::new(StatusCode::NOT_FOUND, "no route")
    }

    pub(crate) fn not_a_post() -> Self {
        Self::new(StatusCode::METHOD_NOT_ALLOWED, "not a POST").with(header::ALLOW, "POST")
    }

    pub(crate) fn too_many(wait: Duration) -> Self {
        let seconds = wait.as_secs_f64().ceil().max(1.0) as u64;
        Self::new(StatusCode::TOO_MANY_REQUESTS, "rate limit").with(header::RETRY_AFTER, seconds)
    }

    /// Adds a header to the reply, unless `value` cannot stand in one.
    pub(crate) fn with(mut self, name: HeaderName, value: impl TryInto<HeaderValue>) -> Self {
        if let Ok(value) = value.try_into() {
            self.fields.push((name, value));
        }
        self
    }

    pub(crate) fn showing(self, page: Reply) -> Self {
        Self {
            page: Some(Box::new(page.into())),
            ..self
        }
    }

    /// Whether it is an error that would be told by its status's name alone.
    pub(crate) fn is_bare_error(&self) -> bool {
        self.page.is_none() && self.status.as_u16() >= 400
    }

    pub(crate) fn reply(&mut self) -> Reply {
        let mut reply = match self.page.take() {
            Some(page) => page.into_inner(),
            None => plain(self.status),
        };
        reply.headers_mut().extend(self.fields.iter().cloned());
        reply
    }
}

impl From<Problem> for Refusal {
    fn from(problem: Problem) -> Self {
        Self::new(problem.status, problem.text)
    }
}

impl From<crackbox_store::StoreError> for Refusal {
    fn from(error: crackbox_store::StoreError) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, error.to_string())
    }
}

/// `policy` is its Content-Security-Policy.
pub(crate) fn html(status: StatusCode, policy: &'static str, page: impl Into<bytes::Bytes>) -> Reply {
    let mut reply = typed(status, "text/html; charset=utf-8", page);
    let headers = reply.headers_mut();
    headers.insert(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(policy));
    // A page's address may hold a token. With `no-referrer`, a form's Origin would be null.
    headers.insert(header::REFERRER_POLICY, HeaderValue::from_static("same-origin"));
    reply
}

pub(crate) fn typed(status: StatusCode, media_type: &'static str, content: impl Into<bytes::Bytes>) -> Reply {
    let mut reply = Response::new(body::full(content));
    *reply.status_mut() = status;
    let headers = reply.headers_mut();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(media_type));
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    if let Ok(date) = httpdate::fmt_http_date(SystemTime::now()).parse() {
        headers.insert(header::DATE, date);
    }
    reply
}

pub(crate) fn plain(status: StatusCode) -> Reply {
    let text = match status {
        StatusCode::NO_CONTENT => "",
        StatusCode::PAYLOAD_TOO_LARGE => "Payload Too Large",
        _ => status.canonical_reason().unwrap_or_default(),
    };
    typed(status, "text/plain; charset=utf-8", text)
}

pub(crate) fn json(status: StatusCode, value: &serde_json::Value) -> Reply {
    typed(status, "application/json", value.to_string())
}

pub(crate) fn redirect(status: StatusCode, location: impl TryInto<HeaderValue>) -> Reply {
    Refusal::new(status, "").with(header::LOCATION, location).reply()
}

/// Keeps a browser from passing on, as a referrer, an address that holds a token.
pub(crate) fn keep_private(headers: &mut HeaderMap) {
    headers.insert(header::REFERRER_POLICY, HeaderValue::from_static("no-referrer"));
}
