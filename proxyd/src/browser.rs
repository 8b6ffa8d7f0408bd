//! Tells what a browser means by a request: whether it loads a page, and whether another site made it send it.

use http::request::Parts;
use http::{HeaderName, HeaderValue, Method, header};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::message::{encode_query, header_text, methods_in_query};
use crate::reply::Refusal;
use crate::visit::{Visit, Visitor};

const ESCAPED_IN_COOKIES: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b',').add(b';').add(b'\\');

pub(crate) const FOREIGN_ORIGIN: &str = "a write or WebSocket from another origin";
static FETCH_MODE: HeaderName = HeaderName::from_static("sec-fetch-mode");

/// Whether the request loads a page, so that a person would see a redirect to a login.
pub(crate) fn is_navigation(request: &Parts) -> bool {
    matches!(request.method, Method::GET | Method::HEAD) && is_shown(request)
}

/// Whether a person will look at the reply, as they do at a page's or a form's.
pub(crate) fn is_shown(request: &Parts) -> bool {
    match request.headers.get(&FETCH_MODE) {
        Some(mode) => mode == "navigate",
        None => {
            let types = request
                .headers
                .get(header::ACCEPT)
                .and_then(|types| types.to_str().ok());
            types.is_some_and(|types| types.contains("text/html"))
        }
    }
}

/// Refuses a write or a WebSocket from another origin's page. `SameSite` does not tell ports or subdomains apart.
pub(crate) fn check_origin(visit: &Visit<'_>, request: &Parts) -> Result<(), Refusal> {
    let is_read = matches!(request.method, Method::GET | Method::HEAD | Method::OPTIONS);
    if is_read && !request.headers.contains_key(header::UPGRADE) && methods_in_query(request).is_empty() {
        return Ok(());
    }
    let origin = request.headers.get(header::ORIGIN).map(HeaderValue::as_bytes);
    let is_from = |known: &String| origin.is_some_and(|origin| origin.eq_ignore_ascii_case(known.as_bytes()));
    let is_same_origin = match header_text(&request.headers, "sec-fetch-site") {
        Some(site) => matches!(site, "same-origin" | "none"),
        None => origin.is_none() || is_from(&visit.visitor.origin()),
    };
    if is_same_origin || visit.settings.file.trusted_origins.iter().any(is_from) {
        Ok(())
    } else {
        Err(Refusal::forbidden(FOREIGN_ORIGIN))
    }
}

/// The path and query of a request, escaped to be a cookie's value.
pub(crate) fn return_path(request: &Parts) -> String {
    let target = request.uri.path_and_query().map_or("/", |target| target.as_str());
    format!(
        "/{}",
        utf8_percent_encode(target.trim_start_matches('/'), ESCAPED_IN_COOKIES)
    )
}

/// `url`, with a `return_to` that leads back to the request.
pub(crate) fn with_return_to(url: &str, request: &Parts, visitor: &Visitor) -> String {
    let here = visitor.origin() + &return_path(request);
    let separator = if url.contains('?') { '&' } else { '?' };
    format!("{url}{separator}{}", encode_query(&[("return_to", &here)]))
}
