//! The page of an invitation, where a user or a newcomer accepts a grant.

use crackbox_store::{Device, Grant, Transaction, now};
use http::StatusCode;
use serde_json::json;

use super::context::Context;
use super::{page, way_back};
use crate::auth::password::Passwords;
use crate::auth::session_cookie;
use crate::blocking;
use crate::crypto::sha256_hex;
use crate::problem::Problem;
use crate::reply::{Refusal, Reply};
use crate::users::add_local;

const GONE: &str = "This invitation has been used, has expired, or was withdrawn.";

enum Invitee {
    User { sub: String },
    Newcomer { username: String, password_hash: String },
}

/// Only a POST accepts the invitation, so that a link's preview does not.
pub(super) async fn serve(context: &Context<'_>, passwords: &Passwords, token: &str) -> Result<Reply, Refusal> {
    let id = sha256_hex(token.as_bytes());
    let sought = id.clone();
    let Some(invite) = blocking::read(&context.mirror.store, move |store| store.invite(&sought)).await? else {
        return Ok(page::problem(StatusCode::NOT_FOUND, GONE));
    };
    let providers = &context.visit.settings.login.providers;
    let path = context.request.uri.path();
    let user_name = context.session.map(|session| session.identity.name.as_str());
    let form = |status, error: &str| page::invite(status, providers, path, &invite.scope, user_name, error);
    if !context.is_post() {
        return Ok(form(StatusCode::OK, ""));
    }
    let accepting = async {
        let invitee = invitee(context, passwords).await?;
        let device = context.device();
        context.write(move |store| accept(store, &id, invitee, &device)).await
    };
    Ok(match accepting.await {
        Ok(Some(token)) => way_back::signed_in(context, "", &token),
        Ok(None) => way_back::go_on(context, "", "", Vec::new()),
        Err(refusal) => form(refusal.status, &refusal.reason),
    })
}

/// Whoever is signed in, or else the new user that the form describes.
async fn invitee(context: &Context<'_>, passwords: &Passwords) -> Result<Invitee, Refusal> {
    Ok(match context.session {
        Some(session) => Invitee::User {
            sub: session.stored.sub.clone(),
        },
        None => Invitee::Newcomer {
            username: context.fields.text("username").into(),
            password_hash: passwords.hash_new(context.fields.text("password")).await?,
        },
    })
}

/// Returns the token of a newcomer's session.
fn accept(store: &Transaction<'_>, id: &str, invitee: Invitee, device: &Device) -> Result<Option<String>, Problem> {
    let invite = store
        .invite(id)?
        .ok_or_else(|| Problem::new(StatusCode::NOT_FOUND, GONE))?;
    let is_newcomer = matches!(invitee, Invitee::Newcomer { .. });
    let sub = match invitee {
        Invitee::User { sub } => sub,
        Invitee::Newcomer {
            username,
            password_hash,
        } => add_local(store, &username, "", password_hash)?.sub,
    };
    let held = store.grants_of(&sub)?;
    // A name that was given grants ahead of its account is not for an invitee to take.
    if is_newcomer && !held.is_empty() {
        return Err(Problem::new(StatusCode::CONFLICT, "that username is taken"));
    }
    let was_admin = held.iter().any(|grant| grant.scope == invite.scope && grant.is_admin);
    let detail = json!({"id": id, "scope": invite.scope});
    store.record(&sub, "login", "invites.accept", &detail.to_string())?;
    store.put_grant(&Grant {
        sub: sub.clone(),
        scope: invite.scope,
        is_admin: invite.is_admin || was_admin,
        granted_by: invite.created_by,
        granted_at: now(),
    })?;
    store.use_invite(id)?;
    if is_newcomer {
        Ok(Some(session_cookie::begin(store, &sub, device)?))
    } else {
        Ok(None)
    }
}
