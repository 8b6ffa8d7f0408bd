//! proxyd's own replies. An error says only its status; the reason goes to the log.

use std::borrow::Cow;
use std::time::{Duration, SystemTime};

use crackbox_relay::body::{self, Body};
use http::{HeaderName, HeaderValue, Response, StatusCode, header};

pub(crate) type Reply = Response<Body>;

/// Why a request went no further.
pub(crate) struct Refusal {
    pub(crate) status: StatusCode,
    pub(crate) reason: Cow<'static, str>,
    fields: Vec<(HeaderName, HeaderValue)>,
}

impl Refusal {
    pub(crate) fn new(status: StatusCode, reason: impl Into<Cow<'static, str>>) -> Self {
        Self { status, reason: reason.into(), fields: Vec::new() }
    }

    pub(crate) fn too_many(wait: Duration) -> Self {
        Self::new(StatusCode::TOO_MANY_REQUESTS, "rate limit")
            .with(header::RETRY_AFTER, wait.as_secs_f64().ceil().max(1.0) as u64)
    }

    pub(crate) fn with(mut self, name: HeaderName, value: impl TryInto<HeaderValue>) -> Self {
        self.fields.extend(value.try_into().ok().map(|value| (name, value)));
        self
    }

    pub(crate) fn reply(&self) -> Reply {
        let mut reply = plain(self.status);
        reply.headers_mut().extend(self.fields.iter().cloned());
        reply
    }
}

pub(crate) fn typed(status: StatusCode, media_type: &'static str, content: impl Into<bytes::Bytes>) -> Reply {
    let mut reply = Response::new(body::full(content));
    *reply.status_mut() = status;
    let headers = reply.headers_mut();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(media_type));
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.extend(httpdate::fmt_http_date(SystemTime::now()).parse().map(|date| (header::DATE, date)));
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
