//! Sends a caller who has no login to the login page, which may be on another listener or host.
//!
//! A host that does not share the login's cookie gets a session of its own: it sends the browser off with the hash of
//! a cookie, and the login sends it back to `/.proxyd/callback` with a ticket that fits only that hash and that origin.

use http::request::Parts;
use http::{StatusCode, header};
use url::Url;

use super::issued::InvalidToken;
use super::protected_resource::challenge;
use super::session_cookie::host_only_name;
use crate::browser;
use crate::cookies::{self, RETURN_COOKIE};
use crate::crypto::{random_token, sha256_hex};
use crate::message::{credential, encode_query};
use crate::reply::Refusal;
use crate::route::Routes;
use crate::visit::Visit;

/// Where the login pages are on the central origin.
pub(crate) const CENTRAL_PREFIX: &str = "/auth/";
/// Where they are on every origin. It is the one prefix that no route gets.
pub(crate) const RESERVED_PREFIX: &str = "/.proxyd/";
pub(crate) const HANDOFF_CALLBACK: &str = "/.proxyd/callback";
const RETURN_SECONDS: i64 = 600;
/// Browsers drop a cookie of more than 4,096 bytes, so a longer link goes in the query.
const MAX_IN_COOKIE: usize = 4000;

/// A browser is redirected, and any other client gets 401.
pub(super) fn ask_to_log_in(routes: &Routes, visit: &Visit<'_>, request: &Parts) -> Refusal {
    if !browser::is_navigation(request) {
        return ask_for_token(visit, request);
    }
    let way_back = browser::return_path(request);
    if routes.is_central(visit) {
        return to_login_here(visit, CENTRAL_PREFIX, &way_back);
    }
    let Some(central) = central_origin(routes, visit) else {
        return to_login_here(visit, RESERVED_PREFIX, &way_back);
    };
    if shares_login_cookie(visit) {
        return to_central_login(visit, &central, &way_back);
    }
    // Tabs that leave together share one secret.
    let name = host_only_name(visit, "handoff");
    let secret = cookies::get(&request.headers, &name).map_or_else(random_token, String::from);
    let query = encode_query(&[("nonce", &sha256_hex(secret.as_bytes())), ("to", &way_back)]);
    let cookie = cookies::set(&name, &secret, RETURN_SECONDS, visit.visitor.is_https);
    to_central_login(visit, &central, &format!("{HANDOFF_CALLBACK}?{query}")).with(header::SET_COOKIE, cookie)
}

/// The 401 for a client that is not a browser. It says where a token can be had, if an issuer has one for this URL.
pub(crate) fn ask_for_token(visit: &Visit<'_>, request: &Parts) -> Refusal {
    let (reason, error) = match (request.extensions.get(), credential(request, "bearer")) {
        (Some(InvalidToken(why)), _) => (*why, Some("invalid_token")),
        (None, Some(_)) => ("the token has ended, or is not signed with this AUTH_SECRET", None),
        (None, None) => ("no login", None),
    };
    Refusal::new(StatusCode::UNAUTHORIZED, reason).with(header::WWW_AUTHENTICATE, challenge(visit, request, error))
}

/// Where the login page is, for a visitor who is somewhere else. With none, each host has its own.
pub(crate) fn central_origin(routes: &Routes, visit: &Visit<'_>) -> Option<String> {
    if let Some(public_url) = &visit.settings.login.public_url {
        return Some(public_url.clone());
    }
    if routes.has_host("", &visit.visitor.host) {
        return None;
    }
    // The main listener is central under the name that the visitor used.
    let main = routes.listeners.last()?;
    let mut url = Url::parse(&visit.visitor.origin()).ok()?;
    url.set_scheme(if main.is_tls { "https" } else { "http" }).ok()?;
    url.set_port(Some(main.port)).ok()?;
    Some(url.origin().ascii_serialization())
}

pub(super) fn shares_login_cookie(visit: &Visit<'_>) -> bool {
    let login = &visit.settings.login;
    let host = &*visit.visitor.host;
    login.public_host().is_none_or(|public| public == host) || login.is_in_cookie_domain(host)
}

fn to_login_here(visit: &Visit<'_>, prefix: &str, way_back: &str) -> Refusal {
    if way_back.len() > MAX_IN_COOKIE {
        return redirect(format!("{prefix}login?{}", encode_query(&[("return_to", way_back)])));
    }
    let cookie = cookies::set(RETURN_COOKIE, way_back, RETURN_SECONDS, visit.visitor.is_https);
    redirect(format!("{prefix}login")).with(header::SET_COOKIE, cookie)
}

fn to_central_login(visit: &Visit<'_>, central: &str, way_back: &str) -> Refusal {
    let return_to = visit.visitor.origin() + way_back;
    redirect(format!(
        "{central}/auth/login?{}",
        encode_query(&[("return_to", &return_to)])
    ))
}

fn redirect(location: String) -> Refusal {
    Refusal::new(StatusCode::SEE_OTHER, "no login").with(header::LOCATION, location)
}
