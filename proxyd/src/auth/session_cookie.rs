//! The cookies that carry a session. Only their hashes are stored.
//!
//! A login sets the main cookie. A host that does not share that one is handed a session and a cookie of its own.

use std::sync::Arc;

use crackbox_store::{Device, Session, StoreError, Transaction, now};
use http::request::Parts;

use super::rotation::{SessionCookie, Standing};
use super::sessions::{LiveSession, Sessions};
use crate::cookies;
use crate::crypto::{random_token, sha256_hex};
use crate::route::Routes;
use crate::visit::Visit;

pub(crate) const SESSION_SECONDS: i64 = 30 * 86_400;

pub(super) async fn find(
    sessions: &Arc<Sessions>,
    routes: &Routes,
    visit: &Visit<'_>,
    request: &Parts,
) -> Result<Option<Arc<LiveSession>>, StoreError> {
    if let Some(session) = in_cookie(sessions, visit, request, main_name(visit)).await?
        && session.stored.host.is_empty()
    {
        return Ok(Some(session));
    }
    let handed = in_cookie(sessions, visit, request, &host_only_name(visit, "session")).await?;
    // What was handed to another host never opens the control plane.
    Ok(handed.filter(|session| session.stored.host == *visit.visitor.host && !routes.is_central(visit)))
}

/// The main cookie of a request.
pub(crate) fn main_of<'a>(visit: &Visit<'_>, request: &'a Parts) -> Option<SessionCookie<'a>> {
    cookies::get(&request.headers, main_name(visit)).map(SessionCookie::new)
}

/// Stores the session of a login, and returns its token.
pub(crate) fn begin(store: &Transaction<'_>, sub: &str, device: &Device) -> Result<String, StoreError> {
    let token = random_token();
    store.add_session(&Session {
        id: sha256_hex(token.as_bytes()),
        sub: sub.into(),
        parent: String::new(),
        host: String::new(),
        expires_at: now() + SESSION_SECONDS,
        rotation: None,
    })?;
    store.note_device(&sha256_hex(token.as_bytes()), device)?;
    Ok(token)
}

/// Stores a session that is for one host and ends with `parent`, and returns its token.
pub(crate) fn begin_handed(store: &Transaction<'_>, parent: Session, host: &str) -> Result<String, StoreError> {
    let token = random_token();
    store.add_session(&Session {
        id: sha256_hex(token.as_bytes()),
        sub: parent.sub,
        parent: parent.id,
        host: host.into(),
        expires_at: parent.expires_at,
        rotation: None,
    })?;
    Ok(token)
}

/// The `Set-Cookie` lines for the main cookie. An empty token clears it.
pub(crate) fn set_main(visit: &Visit<'_>, token: &str) -> Vec<String> {
    set_main_for(visit, token, seconds_for(token))
}

/// The same, for a cookie that is to last `seconds`.
pub(crate) fn set_main_for(visit: &Visit<'_>, token: &str, seconds: i64) -> Vec<String> {
    let login = &visit.settings.login;
    let host = &*visit.visitor.host;
    let is_https = visit.visitor.is_https || (login.is_https() && login.public_host() == Some(host));
    let line = cookies::set(main_name(visit), token, seconds, is_https);
    match &login.cookie_domain {
        Some(domain) if login.is_in_cookie_domain(host) => {
            // One for the host alone, from before the domain was set, would clash with it.
            vec![
                cookies::clear(main_name(visit), is_https),
                format!("{line}; Domain={domain}"),
            ]
        }
        _ => vec![line],
    }
}

/// The `Set-Cookie` line for a session that was handed to this host. An empty token clears it.
pub(crate) fn set_handed(visit: &Visit<'_>, token: &str) -> String {
    let name = host_only_name(visit, "session");
    cookies::set(&name, token, seconds_for(token), visit.visitor.is_https)
}

/// The name of a cookie that, under HTTPS, no other host can set.
pub(crate) fn host_only_name(visit: &Visit<'_>, purpose: &str) -> String {
    let prefix = if visit.visitor.is_https { "__Host-" } else { "" };
    format!("{prefix}proxyd_{purpose}")
}

/// The session of the cookie `name`. A cookie that was replaced before the grace period ends its session.
async fn in_cookie(
    sessions: &Arc<Sessions>,
    visit: &Visit<'_>,
    request: &Parts,
    name: &str,
) -> Result<Option<Arc<LiveSession>>, StoreError> {
    let Some(cookie) = cookies::get(&request.headers, name).map(SessionCookie::new) else {
        return Ok(None);
    };
    let grace = visit.settings.login.refresh_grace();
    let is_reused = |session: &LiveSession| cookie.standing(&session.stored, now(), grace) == Standing::Reused;
    let remembered = match sessions.find(&cookie.session_id).await? {
        Some(session) if is_reused(&session) => session,
        found => return Ok(found),
    };
    // Another replica may have just handed this cookie out, so only the store can tell that it is an old one.
    match sessions.read_again(remembered).await? {
        Some(session) if is_reused(&session) => {
            sessions.revoke(session).await?;
            Ok(None)
        }
        found => Ok(found),
    }
}

fn main_name(visit: &Visit<'_>) -> &'static str {
    if visit.settings.login.host_prefix {
        "__Host-refresh_token"
    } else {
        "refresh_token"
    }
}

fn seconds_for(token: &str) -> i64 {
    if token.is_empty() { 0 } else { SESSION_SECONDS }
}
