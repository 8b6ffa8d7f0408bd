//! The pages for a login that exists: who it is, and its end.

use http::StatusCode;
use http::request::Parts;
use serde_json::json;

use super::context::Context;
use super::way_back::{local_path, see_other};
use crate::auth::{Caller, session_cookie};
use crate::browser;
use crate::message::query_pairs;
use crate::reply::{self, Refusal, Reply};
use crate::reserved_headers::{AUTHENTICATED_USER, GROUPS, NAME};
use crate::visit::Visit;

pub(super) fn me(visit: &Visit<'_>, caller: &Caller) -> Result<Reply, Refusal> {
    let identity = caller.identity.as_ref().ok_or_else(no_login)?;
    let providers = visit.settings.login.providers.iter();
    let providers: Vec<_> = providers
        .map(|provider| json!({"name": provider.name, "label": provider.label}))
        .collect();
    let answer = json!({"sub": identity.sub, "name": identity.name, "groups": identity.groups, "providers": providers});
    Ok(reply::json(StatusCode::OK, &answer))
}

/// Answers another proxy's forward auth. Nothing is signed, since the caller can read the answer too.
pub(super) fn verify(visit: &Visit<'_>, mut request: Parts, caller: &Caller) -> Result<Reply, Refusal> {
    let identity = caller.identity.as_ref().ok_or_else(no_login)?;
    // That proxy's origin is not known here, so only the browser's own word counts.
    if caller.is_ambient
        && request.headers.contains_key("sec-fetch-site")
        && let Some(method) = &visit.visitor.forwarded_method
    {
        request.method = method.clone();
        browser::check_origin(visit, &request)?;
    }
    let required: Vec<_> = query_pairs(&request.uri)
        .filter(|(name, _)| name == "group")
        .map(|(_, group)| group.into_owned())
        .collect();
    if !required.is_empty() && !identity.is_in_any(&required) {
        return Err(Refusal::forbidden("not in a required group"));
    }
    let mut reply = reply::plain(StatusCode::OK);
    let headers = reply.headers_mut();
    headers.insert(AUTHENTICATED_USER, identity.fields.sub.clone());
    headers.insert(NAME, identity.fields.name.clone());
    headers.insert(GROUPS, identity.fields.groups.clone());
    Ok(reply)
}

/// Ends the login that the caller's session came from, and so every session that was handed on from it.
pub(super) async fn logout(context: &Context<'_>, caller: &Caller) -> Result<Reply, Refusal> {
    if let Some(session) = &caller.session {
        let stored = session.stored.clone();
        let first = if stored.parent.is_empty() {
            stored.id
        } else {
            stored.parent
        };
        let ending = context.write(move |store| {
            store.record(&stored.sub, "login", "sessions.delete", "{}")?;
            Ok(store.end_sessions(&stored.sub, Some(&first))?)
        });
        ending.await?;
    }
    let mut cleared = session_cookie::set_main(context.visit, "");
    cleared.push(session_cookie::set_handed(context.visit, ""));
    let start = if context.is_central { "/auth/login" } else { "/" };
    Ok(see_other(local_path(context).as_deref().unwrap_or(start), cleared))
}

fn no_login() -> Refusal {
    Refusal::needs_bearer("no login")
}
