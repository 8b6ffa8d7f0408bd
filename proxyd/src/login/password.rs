//! The forms for signing in with a password, and for changing it.

use http::StatusCode;
use serde_json::json;

use super::context::Context;
use super::{page, way_back};
use crate::auth::password::Passwords;
use crate::auth::session_cookie;
use crate::auth::sessions::LiveSession;
use crate::blocking;
use crate::problem::Problem;
use crate::reply::{Refusal, Reply};
use crate::users::local_sub;

pub(super) async fn login(context: &Context<'_>, passwords: &Passwords) -> Result<Reply, Refusal> {
    let wanted = way_back::wanted(context);
    let username = context.fields.text("username");
    let password = context.fields.text("password");
    let providers = if context.is_central {
        &context.visit.settings.login.providers[..]
    } else {
        &[]
    };
    let site = way_back::site_of(context, &wanted);
    let form = |status, error| page::login(status, providers, &wanted, &site, username, error);
    if !context.is_post() {
        return Ok(match context.session {
            Some(session) if !wanted.is_empty() => way_back::go_on(context, &wanted, &session.stored.id, Vec::new()),
            _ => form(StatusCode::OK, ""),
        });
    }
    if username.is_empty() || password.is_empty() {
        return Ok(form(StatusCode::BAD_REQUEST, "Enter your username and password."));
    }
    let sub = local_sub(username);
    let hash = match fitting_hash(context, passwords, &sub, password).await {
        Ok(Some(hash)) => hash,
        Ok(None) => {
            return Ok(form(
                StatusCode::UNAUTHORIZED,
                "That username and password do not match.",
            ));
        }
        Err(refusal) if refusal.status == StatusCode::TOO_MANY_REQUESTS => {
            let page = form(refusal.status, "Too many tries. Wait a few minutes.");
            return Err(refusal.showing(page));
        }
        Err(refusal) => return Err(refusal),
    };
    let device = context.device();
    let beginning = context.write(move |store| {
        // It may have been changed while we were checking it.
        if store.user(&sub)?.is_none_or(|user| user.password_hash != hash) {
            return Err(Problem::bad_request("the password has changed"));
        }
        let detail = json!({"with": "password"});
        store.record(&sub, "login", "sessions.create", &detail.to_string())?;
        Ok(session_cookie::begin(store, &sub, &device)?)
    });
    Ok(way_back::signed_in(context, &wanted, &beginning.await?))
}

/// A change ends all the user's sessions, and begins a new one for this browser.
pub(super) async fn change(
    context: &Context<'_>,
    passwords: &Passwords,
    session: &LiveSession,
) -> Result<Reply, Refusal> {
    if !context.is_post() {
        return Ok(page::password(StatusCode::OK, ""));
    }
    let sub = session.stored.sub.clone();
    let current = context.fields.text("current");
    if fitting_hash(context, passwords, &sub, current).await?.is_none() {
        return Ok(page::password(
            StatusCode::UNAUTHORIZED,
            "That is not your current password.",
        ));
    }
    let hash = match passwords.hash_new(context.fields.text("password")).await {
        Ok(hash) => hash,
        Err(refusal) => return Ok(page::password(refusal.status, &refusal.reason)),
    };
    let device = context.device();
    let changing = context.write(move |store| {
        let mut user = store.user(&sub)?.ok_or_else(|| Problem::bad_request("no such user"))?;
        user.password_hash = hash;
        store.put_user(&user)?;
        let detail = json!({"sub": sub, "password": "…"});
        store.record(&sub, "login", "users.update", &detail.to_string())?;
        store.end_sessions(&sub, None)?;
        Ok(session_cookie::begin(store, &sub, &device)?)
    });
    Ok(match changing.await {
        Ok(token) => way_back::signed_in(context, "/dash/me", &token),
        Err(refusal) => page::password(refusal.status, &refusal.reason),
    })
}

/// The user's hash, if the password fits it.
async fn fitting_hash(
    context: &Context<'_>,
    passwords: &Passwords,
    sub: &str,
    password: &str,
) -> Result<Option<String>, Refusal> {
    let sought = sub.to_owned();
    let user = blocking::read(&context.mirror.store, move |store| store.user(&sought)).await?;
    let hash = user.map(|user| user.password_hash).filter(|hash| !hash.is_empty());
    let is_right = passwords
        .check(context.visit.visitor.ip, sub, password.as_bytes(), hash.as_deref())
        .await?;
    Ok(if is_right { hash } else { None })
}
