//! Leads a browser back from the login to the page that it wanted, if that page is ours.
//!
//! A host that does not share the login's cookie is reached through `/.proxyd/callback`, with a ticket that it redeems
//! for a session of its own. `auth::prompt` is the other half of that handoff.

use http::{HeaderValue, StatusCode, header};
use serde::{Deserialize, Serialize};
use url::Url;

use super::context::Context;
use super::{long_link, page};
use crate::auth::prompt::HANDOFF_CALLBACK;
use crate::auth::session_cookie;
use crate::cookies::{self, RETURN_COOKIE};
use crate::crypto::sha256_hex;
use crate::reply::{self, Refusal, Reply};

const TICKET_SECONDS: i64 = 60;

/// What a handoff's ticket says.
#[derive(Serialize, Deserialize)]
struct Handoff {
    /// The id of the login's session.
    session: String,
    /// The only origin that may redeem it.
    origin: String,
    /// The hash of a cookie that the browser must bring with it.
    nonce: String,
}

/// Where the visitor wanted to go, as yet unchecked.
pub(super) fn wanted(context: &Context<'_>) -> String {
    let named = ["return_to", "return", "rd"]
        .iter()
        .find_map(|name| context.fields.get(name));
    let remembered = || cookies::get(&context.request.headers, RETURN_COOKIE);
    named.or_else(remembered).unwrap_or_default().into()
}

/// The host that a login on the way to `wanted` would end at. A stranger's name is never shown, since none is followed.
pub(super) fn site_of(context: &Context<'_>, wanted: &str) -> String {
    let url = allowed(context, wanted, "").and_then(|location| Url::parse(&location).ok());
    let visitor = &context.visit.visitor;
    let url = url.or_else(|| Url::parse(&visitor.origin()).ok());
    url.as_ref().and_then(Url::host_str).unwrap_or(&visitor.host).into()
}

/// The path that the form's `return_to` names, if that is on this origin.
pub(super) fn local_path(context: &Context<'_>) -> Option<String> {
    allowed(context, context.fields.text("return_to"), "").filter(|location| location.starts_with('/'))
}

/// Sets the cookie of a session that has just begun, and sends the browser on.
pub(super) fn signed_in(context: &Context<'_>, wanted: &str, token: &str) -> Reply {
    let session_id = sha256_hex(token.as_bytes());
    go_on(
        context,
        wanted,
        &session_id,
        session_cookie::set_main(context.visit, token),
    )
}

/// Sends someone who is logged in to `wanted` if that is allowed, and otherwise home.
pub(super) fn go_on(context: &Context<'_>, wanted: &str, session_id: &str, mut set_cookies: Vec<String>) -> Reply {
    let long = long_link::take_back(context, wanted, &mut set_cookies);
    let location =
        allowed(context, long.as_deref().unwrap_or(wanted), session_id).unwrap_or_else(|| home(context).into());
    set_cookies.push(cookies::clear(RETURN_COOKIE, context.visit.visitor.is_https));
    see_other(&location, set_cookies)
}

/// Serves `/.proxyd/callback`, where a ticket becomes a session for this host.
pub(super) async fn redeem_handoff(context: &Context<'_>) -> Result<Reply, Refusal> {
    let expired = || {
        page::problem(
            StatusCode::FORBIDDEN,
            "This sign-in has expired. Open the page you wanted again.",
        )
    };
    let Some(handoff) = valid_handoff(context) else {
        return Ok(expired());
    };
    let host = context.visit.visitor.host.clone();
    let beginning = context.write(move |store| match store.session(&handoff.session)? {
        Some(parent) if parent.parent.is_empty() => Ok(Some(session_cookie::begin_handed(store, parent, &host)?)),
        _ => Ok(None),
    });
    let Some(token) = beginning.await? else {
        return Ok(expired());
    };
    let location = match allowed(context, context.fields.text("to"), "") {
        Some(path) if path.starts_with('/') => path,
        _ => "/".into(),
    };
    Ok(see_other(
        &location,
        [session_cookie::set_handed(context.visit, &token)],
    ))
}

pub(super) fn see_other(location: &str, set_cookies: impl IntoIterator<Item = String>) -> Reply {
    let mut reply = reply::redirect(StatusCode::SEE_OTHER, location);
    for line in set_cookies {
        add_cookie(&mut reply, line);
    }
    reply
}

pub(super) fn add_cookie(reply: &mut Reply, line: String) {
    if let Ok(line) = HeaderValue::try_from(line) {
        reply.headers_mut().append(header::SET_COOKIE, line);
    }
}

/// The request's ticket, if it was made for this origin and this browser.
fn valid_handoff(context: &Context<'_>) -> Option<Handoff> {
    let visit = context.visit;
    let secret = cookies::get(
        &context.request.headers,
        &session_cookie::host_only_name(visit, "handoff"),
    )?;
    let handoff: Handoff = visit
        .settings
        .logins
        .read_ticket("handoff", context.fields.get("ticket")?)?;
    let fits = handoff.origin == visit.visitor.origin() && handoff.nonce == sha256_hex(secret.as_bytes());
    fits.then_some(handoff)
}

fn home(context: &Context<'_>) -> &'static str {
    let has_no_front_page = context.is_central && context.routes.table.read().find("", "", "/").is_none();
    if has_no_front_page { "/dash/" } else { "/" }
}

/// The location for `wanted`, if a login may lead there. It is parsed as a browser would, and written out again.
fn allowed(context: &Context<'_>, wanted: &str, session_id: &str) -> Option<String> {
    if wanted.is_empty() {
        return None;
    }
    let here = Url::parse(&context.visit.visitor.origin()).ok()?;
    let url = here.join(wanted).ok()?;
    let has_credentials = !url.username().is_empty() || url.password().is_some();
    if has_credentials || !matches!(url.scheme(), "http" | "https") {
        return None;
    }
    if url.origin() == here.origin() {
        return Some(format!("/{}", url[url::Position::BeforePath..].trim_start_matches('/')));
    }

    let host = url.host_str()?.trim_matches(['[', ']']);
    let port = url.port_or_known_default()?;
    let listeners = &context.routes.listeners;
    let is_our_port =
        Some(port) == here.port_or_known_default() || listeners.iter().any(|listener| listener.port == port);
    let is_our_host = host == &*context.visit.visitor.host
        || listeners
            .iter()
            .any(|listener| context.routes.has_host(&listener.name, host));
    let is_downgrade = url.scheme() != "https" && here.scheme() != "http";
    let is_ours = is_our_port && is_our_host && !is_downgrade;
    if url.path() == HANDOFF_CALLBACK {
        return if is_ours {
            with_ticket(context, url, session_id)
        } else {
            None
        };
    }
    let login = &context.visit.settings.login;
    let is_listed = login.return_origins.contains(&url.origin().ascii_serialization());
    (is_ours || is_listed || login.is_in_cookie_domain(host)).then(|| url.into())
}

fn with_ticket(context: &Context<'_>, mut callback: Url, session_id: &str) -> Option<String> {
    let (_, nonce) = callback.query_pairs().find(|(name, _)| name == "nonce")?;
    let handoff = Handoff {
        session: session_id.into(),
        origin: callback.origin().ascii_serialization(),
        nonce: nonce.into_owned(),
    };
    let ticket = context
        .visit
        .settings
        .logins
        .issue_ticket("handoff", &handoff, TICKET_SECONDS)?;
    callback.query_pairs_mut().append_pair("ticket", &ticket);
    Some(callback.into())
}
