//! The rules of RFC 9110 §7.6 for what an intermediary passes on.

use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use http::uri::{PathAndQuery, Uri};
use http::{Method, Version, request, response};

use crate::spelling;

/// The elements of a comma-separated field, over all its lines.
pub fn list<'a>(headers: &'a HeaderMap, name: &HeaderName) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    let elements = headers
        .get_all(name)
        .into_iter()
        .flat_map(|value| value.as_bytes().split(|byte| *byte == b','));
    elements.map(<[u8]>::trim_ascii).filter(|element| !element.is_empty())
}

/// Whether a comma-separated field has `token` among its elements, in any letter case.
pub fn lists(headers: &HeaderMap, name: &HeaderName, token: &str) -> bool {
    list(headers, name).any(|element| element.eq_ignore_ascii_case(token.as_bytes()))
}

/// WebSocket is the only upgrade relayed: after any other, such as `h2c`, requests would pass unread.
pub fn asks_for_websocket(request: &request::Parts) -> bool {
    request.method == Method::GET
        && request.version == Version::HTTP_11
        && lists(&request.headers, &header::UPGRADE, "websocket")
        && lists(&request.headers, &header::CONNECTION, "upgrade")
}

/// The authority that a request asks for: from its target if that has one (RFC 9112 §3.2.2), else from its one `Host`.
pub fn authority(request: &request::Parts) -> Option<&str> {
    let mut hosts = request.headers.get_all(header::HOST).into_iter();
    let host = hosts.next();
    if hosts.next().is_some() {
        return None;
    }
    match request.uri.authority() {
        Some(authority) => Some(authority.as_str()),
        None => host?.to_str().ok(),
    }
}

/// Turns a client's request into the form that [`Pool::send`](crate::Pool::send) takes: HTTP/1.1 with an
/// origin-form target, this `Host`, and no hop-by-hop fields.
pub fn prepare_request(request: &mut request::Parts, host: HeaderValue, websocket: bool) {
    let headers = &mut request.headers;
    if headers.keys().any(|name| is_hop_by_hop(name) || name == header::EXPECT) {
        let wants_trailers = lists(headers, &header::TE, "trailers");
        remove_hop_by_hop(headers);
        // The client is told to continue when its body is first read.
        headers.remove(header::EXPECT);
        if wants_trailers {
            headers.insert(header::TE, HeaderValue::from_static("trailers"));
        }
    }
    if websocket {
        mark_websocket(headers);
        spelling::use_standard(&mut request.extensions);
    }
    if request.version == Version::HTTP_2 {
        join_cookies(headers);
    }
    headers.insert(header::HOST, host);
    if request.uri.authority().is_some() {
        request.uri = Uri::from(origin_form(&request.uri));
    }
    request.version = Version::HTTP_11;
}

/// The path and query of an absolute URL, with the leading slash that `http://host?query` leaves out.
fn origin_form(uri: &Uri) -> PathAndQuery {
    if let Some(path) = uri.path_and_query()
        && !path.as_str().starts_with('?')
    {
        return path.clone();
    }
    let with_query = uri.query().and_then(|query| format!("/?{query}").parse().ok());
    with_query.unwrap_or(PathAndQuery::from_static("/"))
}

/// Makes an origin's reply fit to pass on.
pub fn prepare_response(response: &mut response::Parts) {
    remove_hop_by_hop(&mut response.headers);
    if response.status == http::StatusCode::SWITCHING_PROTOCOLS {
        mark_websocket(&mut response.headers);
        spelling::use_standard(&mut response.extensions);
    }
    // HTTP/1.1 carries trailers only in a chunked body, and hyper sends only those announced.
    if response.version == Version::HTTP_2 && response.headers.contains_key(header::TRAILER) {
        response.headers.remove(header::CONTENT_LENGTH);
    }
    response.version = Version::HTTP_11;
}

/// Whether the body has a transfer coding that hyper does not undo, and which would be lost with its field.
pub fn has_unknown_transfer_coding(headers: &HeaderMap) -> bool {
    list(headers, &header::TRANSFER_ENCODING).any(|coding| !coding.eq_ignore_ascii_case(b"chunked"))
}

fn remove_hop_by_hop(headers: &mut HeaderMap) {
    // Most messages have no such field, or only `Connection: keep-alive`. Those are done without an allocation.
    let mut present = headers.iter().filter(|(name, _)| is_hop_by_hop(name));
    match (present.next(), present.next()) {
        (None, _) => return,
        (Some((name, value)), None)
            if name == header::CONNECTION && value.as_bytes().eq_ignore_ascii_case(b"keep-alive") =>
        {
            headers.remove(header::CONNECTION);
            return;
        }
        _ => {}
    }
    // A chunked body's length is whatever arrives (RFC 9112 §6.3).
    if headers.contains_key(header::TRANSFER_ENCODING) {
        headers.remove(header::CONTENT_LENGTH);
    }
    // `Connection` may name further fields that are only for this hop.
    let is_nominated = |name: &HeaderName| lists(headers, &header::CONNECTION, name.as_str());
    let nominates = list(headers, &header::CONNECTION).any(|token| !token.eq_ignore_ascii_case(b"keep-alive"));
    let doomed: Vec<HeaderName> = headers
        .keys()
        .filter(|name| is_hop_by_hop(name) || (nominates && is_nominated(name)))
        .cloned()
        .collect();
    for name in doomed {
        headers.remove(name);
    }
}

fn is_hop_by_hop(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "connection"
            | "keep-alive"
            | "proxy-authenticate"
            | "proxy-authorization"
            | "proxy-connection"
            | "te"
            | "transfer-encoding"
            | "upgrade"
    )
}

fn mark_websocket(headers: &mut HeaderMap) {
    headers.insert(header::CONNECTION, HeaderValue::from_static("Upgrade"));
    headers.insert(header::UPGRADE, HeaderValue::from_static("websocket"));
}

/// HTTP/2 may split the cookie field; HTTP/1.1 may not (RFC 9113 §8.2.3).
fn join_cookies(headers: &mut HeaderMap) {
    let crumbs: Vec<&[u8]> = headers
        .get_all(header::COOKIE)
        .into_iter()
        .map(HeaderValue::as_bytes)
        .collect();
    if crumbs.len() > 1
        && let Ok(joined) = HeaderValue::from_bytes(&crumbs.join(&b"; "[..]))
    {
        headers.insert(header::COOKIE, joined);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn prepared(uri: &str, version: Version, headers: &[(&str, &str)]) -> request::Parts {
        let builder = http::Request::get(uri).version(version);
        let builder = headers
            .iter()
            .fold(builder, |builder, (name, value)| builder.header(*name, *value));
        let (mut parts, ()) = builder.body(()).unwrap().into_parts();
        let websocket = asks_for_websocket(&parts);
        prepare_request(&mut parts, HeaderValue::from_static("a.test"), websocket);
        parts
    }

    #[test]
    fn hop_by_hop_and_nominated_fields_go_and_the_rest_stay() {
        let sent = [
            ("connection", "X-Gone, Upgrade, Host"),
            ("x-gone", "1"),
            ("upgrade", "h2c"),
            ("proxy-authorization", "Basic eA=="),
            ("te", "gzip, trailers"),
            ("x-kept", "1"),
        ];
        let parts = prepared("http://a.test?q=1", Version::HTTP_11, &sent);
        let mut left: Vec<_> = parts
            .headers
            .iter()
            .map(|(name, value)| format!("{name}={}", value.to_str().unwrap()))
            .collect();
        left.sort();
        assert_eq!(left, ["host=a.test", "te=trailers", "x-kept=1"]);
        assert_eq!(parts.uri, "/?q=1");
    }

    #[test]
    fn split_cookies_are_joined() {
        let parts = prepared(
            "https://a.test/",
            Version::HTTP_2,
            &[("cookie", "a=1"), ("cookie", "b=2")],
        );
        assert_eq!(parts.headers["cookie"], "a=1; b=2");
    }
}
