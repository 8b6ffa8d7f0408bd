//! Lets the pages of `trusted_origins` make the writes that they are trusted with, on routes that need a login.

use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};

use crate::reply::{self, Refusal};
use crate::visit::Visit;

/// How long a browser may remember a preflight's answer.
const PREFLIGHT_SECONDS: u32 = 600;

/// A preflight never carries a login. It is answered here, since anyone could claim to be one to reach the backend.
pub(crate) fn unless_preflight(refusal: Refusal, visit: &Visit<'_>, request: &Parts) -> Refusal {
    let is_about_login = matches!(refusal.status.as_u16(), 300..=399 | 401 | 403);
    let (Some(origin), Some(method)) = (
        trusted_origin(visit, request),
        request.headers.get(header::ACCESS_CONTROL_REQUEST_METHOD),
    ) else {
        return refusal;
    };
    if request.method != Method::OPTIONS || !is_about_login {
        return refusal;
    }
    let mut answer = reply::plain(StatusCode::NO_CONTENT);
    let headers = answer.headers_mut();
    allow(headers, origin);
    headers.insert(header::ACCESS_CONTROL_ALLOW_METHODS, method.clone());
    headers.insert(header::ACCESS_CONTROL_MAX_AGE, PREFLIGHT_SECONDS.into());
    for names in request.headers.get_all(header::ACCESS_CONTROL_REQUEST_HEADERS) {
        headers.append(header::ACCESS_CONTROL_ALLOW_HEADERS, names.clone());
    }
    Refusal::new(StatusCode::NO_CONTENT, "a trusted origin's preflight").showing(answer)
}

/// The trusted origin that makes this write. What such an origin may read is left to the backend.
pub(crate) fn trusted_writer(visit: &Visit<'_>, request: &Parts) -> Option<HeaderValue> {
    if request.method.is_safe() {
        return None;
    }
    trusted_origin(visit, request)
}

/// Lets `origin` see a reply, unless the backend has decided that itself.
pub(crate) fn allow(reply: &mut HeaderMap, origin: HeaderValue) {
    if reply.contains_key(header::ACCESS_CONTROL_ALLOW_ORIGIN) {
        return;
    }
    reply.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
    reply.insert(
        header::ACCESS_CONTROL_ALLOW_CREDENTIALS,
        HeaderValue::from_static("true"),
    );
    reply.append(header::VARY, HeaderValue::from_static("Origin"));
}

fn trusted_origin(visit: &Visit<'_>, request: &Parts) -> Option<HeaderValue> {
    let mut trusted = visit.settings.file.trusted_origins.iter();
    trusted.find_map(|known| {
        let origin = request.headers.get(header::ORIGIN)?;
        origin
            .as_bytes()
            .eq_ignore_ascii_case(known.as_bytes())
            .then(|| origin.clone())
    })
}
