//! Serves `/auth/refresh`, which gives a browser a login token and replaces its cookie.

use crackbox_store::{Rotation, Transaction, now};
use http::StatusCode;
use serde_json::json;

use super::context::Context;
use super::way_back::add_cookie;
use crate::auth::rotation::{SessionCookie, is_recent};
use crate::auth::session_cookie;
use crate::crypto::sha256_hex;
use crate::problem::Problem;
use crate::reply::{self, Refusal, Reply};

const TOKEN_SECONDS: u32 = 3600;

/// Parallel calls all get the same new cookie, so it does not matter which reply the browser reads last.
pub(super) async fn serve(context: &Context<'_>) -> Result<Reply, Refusal> {
    let no_login = || Refusal::needs_bearer("no login");
    let settings = &context.visit.settings;
    let session = context.session.ok_or_else(no_login)?;
    let cookie = session_cookie::main_of(context.visit, context.request).ok_or_else(no_login)?;
    let token = settings
        .logins
        .mint(&session.identity, &session.stored.id, TOKEN_SECONDS)
        .ok_or_else(no_login)?;
    let answer = json!({"token": token, "token_type": "Bearer", "expires_in": TOKEN_SECONDS});
    let mut reply = reply::json(StatusCode::OK, &answer);

    let sent = cookie.text.to_owned();
    let successor = cookie.followed_by(&settings.logins.derive_secret("next cookie", cookie.text));
    let offered = successor.clone();
    let grace = settings.login.refresh_grace();
    let rotating = context.write(move |store| rotate(store, &SessionCookie::new(&sent), &offered, grace));
    if rotating.await? {
        let seconds_left = session.stored.expires_at - now();
        for line in session_cookie::set_main_for(context.visit, &successor, seconds_left) {
            add_cookie(&mut reply, line);
        }
    }
    Ok(reply)
}

/// Returns whether `successor` is the session's cookie now, by this call or by a parallel one.
///
/// A cookie is replaced at most once in each grace period, since the one before it would otherwise lose its own.
fn rotate(store: &Transaction<'_>, sent: &SessionCookie<'_>, successor: &str, grace: u32) -> Result<bool, Problem> {
    let Some(session) = store.session(&sent.session_id)? else {
        return Err(Problem::new(StatusCode::UNAUTHORIZED, "the session has ended"));
    };
    let wanted = Rotation {
        cookie_hash: sha256_hex(successor.as_bytes()),
        previous_hash: sha256_hex(sent.text.as_bytes()),
        at: now(),
    };
    if let Some(last) = &session.rotation
        && (last.cookie_hash != wanted.previous_hash || is_recent(last, wanted.at, grace))
    {
        return Ok(last.cookie_hash == wanted.cookie_hash && is_recent(last, wanted.at, grace));
    }
    store.rotate_session(&session, &wanted)?;
    Ok(true)
}
