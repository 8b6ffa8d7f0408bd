//! Auth `forward`: asks another service to judge each request.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use crackbox_policy::Methods;
use crackbox_policy::overrides::is_method_field;
use crackbox_relay::body;
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, StatusCode, header, response};

use super::caller::Caller;
use crate::config::route::handling::Verifier;
use crate::identity::{Identity, Signer};
use crate::message::{credential, header_text, methods_in_query};
use crate::reply::Refusal;
use crate::reserved_headers::{AUTHENTICATED_USER, is_framing, reads_as, remove_if};
use crate::route::entry::Entry;
use crate::visit::Visit;
use crate::{browser, cookies};

const TIMEOUT: Duration = Duration::from_secs(10);
/// The answer's body is read only so that the connection can be used again.
const MAX_ANSWER: usize = 64 * 1024;
/// The headers of a refusal that go on to the client.
const RELAYED: [HeaderName; 4] = [
    header::LOCATION,
    header::WWW_AUTHENTICATE,
    header::SET_COOKIE,
    header::RETRY_AFTER,
];

pub(super) async fn judge(
    verifier: &Verifier,
    visit: &Visit<'_>,
    request: &mut Parts,
    entry: &Entry,
) -> Result<Caller, Refusal> {
    // The backend will take these headers for the service's word, so the client's must go.
    remove_if(&mut request.headers, |name| {
        name != header::AUTHORIZATION && verifier.copied.iter().any(|copied| reads_as(name, copied.as_str()))
    });
    let answer = match tokio::time::timeout(TIMEOUT, ask_for_each_method(verifier, visit, request, entry)).await {
        Ok(answer) => answer?,
        Err(_) => return Err(Refusal::new(StatusCode::GATEWAY_TIMEOUT, "forward auth timed out")),
    };
    if !answer.status.is_success() {
        return Err(refusal(verifier, &answer, visit, request));
    }
    let is_ambient = credential(request, "basic").is_some() || request.headers.contains_key(header::COOKIE);
    remove_credentials(verifier, &mut request.headers, entry);
    for name in verifier.copied.iter().filter(|name| **name != AUTHENTICATED_USER) {
        for value in answer.headers.get_all(name) {
            request.headers.append(name, value.clone());
        }
    }
    Ok(Caller {
        identity: identity_in(&answer.headers, &visit.settings.signer),
        session: None,
        members_cutter: None,
        is_ambient,
        set_cookies: answer.headers.get_all(header::SET_COOKIE).iter().cloned().collect(),
    })
}

/// The service may judge by the method, so it is also asked about each one that the request names as an override. The
/// first refusal is the answer, or else what it says of the request's own method.
async fn ask_for_each_method(
    verifier: &Verifier,
    visit: &Visit<'_>,
    request: &Parts,
    entry: &Entry,
) -> Result<response::Parts, Refusal> {
    let mut named = methods_in_query(request);
    for (name, value) in &request.headers {
        if is_method_field(name.as_str()) {
            named = named.with(Methods::listed_in(value.as_bytes()));
        }
    }
    let overrides: Vec<&str> = named.names().collect();
    for method in overrides {
        if method.parse::<Method>().is_err() {
            return Err(Refusal::bad_request("an override names an unknown method"));
        }
        let answer = Box::pin(ask(verifier, visit, method, request, entry)).await?;
        if !answer.status.is_success() {
            return Ok(answer);
        }
    }
    ask(verifier, visit, request.method.as_str(), request, entry).await
}

async fn ask(
    verifier: &Verifier,
    visit: &Visit<'_>,
    method: &str,
    request: &Parts,
    entry: &Entry,
) -> Result<response::Parts, Refusal> {
    let service = &verifier.service;
    let mut question = Request::get(&service.path).body(body::empty()).map_err(failed)?;
    let headers = question.headers_mut();
    headers.clone_from(&request.headers);
    // Some services read `X-Original-Method` ahead of the header that we set.
    remove_if(headers, |name| is_framing(name) || is_method_field(name.as_str()));
    headers.insert(header::HOST, service.authority.clone());
    visit.visitor.stamp(headers);
    let target = request.uri.path_and_query().map_or("/", |target| target.as_str());
    for (name, value) in [("x-forwarded-method", method), ("x-forwarded-uri", target)] {
        headers.insert(name, HeaderValue::from_bytes(value.as_bytes()).map_err(failed)?);
    }
    let answer = service.send(visit.pool, question, entry.handling.connect_timeout).await;
    let (head, body) = answer.map_err(failed)?.into_parts();
    let _ = body::collect(body, MAX_ANSWER).await;
    Ok(head)
}

fn remove_credentials(verifier: &Verifier, headers: &mut HeaderMap, entry: &Entry) {
    if !entry.preserves(&header::AUTHORIZATION) || verifier.copied.contains(&header::AUTHORIZATION) {
        headers.remove(header::AUTHORIZATION);
    }
    if !entry.preserves(&header::COOKIE) {
        cookies::remove_from_request(headers, |name| {
            verifier.cookies.is_empty() || verifier.owns_cookie(name)
        });
    }
}

fn identity_in(answer: &HeaderMap, signer: &Signer) -> Option<Arc<Identity>> {
    let sub = header_text(answer, "x-authenticated-user")?;
    let name = header_text(answer, "x-user-name").unwrap_or(sub);
    let groups = header_text(answer, "x-user-groups").and_then(|list| serde_json::from_str(list).ok());
    Identity::new(sub, name, groups.unwrap_or_default(), signer)
}

fn refusal(verifier: &Verifier, answer: &response::Parts, visit: &Visit<'_>, request: &Parts) -> Refusal {
    let reason = format!("forward auth answered {}", answer.status.as_u16());
    match answer.status.as_u16() {
        401 if !verifier.login_url.is_empty() && browser::is_navigation(request) => {
            let login = browser::with_return_to(&verifier.login_url, request, &visit.visitor);
            Refusal::new(StatusCode::FOUND, reason).with(header::LOCATION, login)
        }
        301..=303 | 307 | 308 | 401 | 403 | 429 => {
            let mut refusal = Refusal::new(answer.status, reason);
            for (name, value) in answer.headers.iter().filter(|(name, _)| RELAYED.contains(name)) {
                refusal = refusal.with(name.clone(), value);
            }
            refusal
        }
        _ => Refusal::new(StatusCode::BAD_GATEWAY, reason),
    }
}

fn failed(why: impl Display) -> Refusal {
    Refusal::new(StatusCode::BAD_GATEWAY, format!("forward auth: {why}"))
}
