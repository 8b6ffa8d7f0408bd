//! The page of a link with which a user chooses a new password.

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

const GONE: &str = "This link has been used, or has expired. Ask for a new one.";

/// Only a POST uses the link up, so that its preview does not. That ends the user's sessions, and begins one here.
pub(super) async fn serve(context: &Context<'_>, passwords: &Passwords, token: &str) -> Result<Reply, Refusal> {
    let id = sha256_hex(token.as_bytes());
    let sought = id.clone();
    let owner = blocking::read(&context.mirror.store, move |store| {
        store.owner_of_password_reset(&sought)
    })
    .await?;
    let Some(sub) = owner else {
        return Ok(page::problem(StatusCode::NOT_FOUND, GONE));
    };
    if !context.is_post() {
        return Ok(page::reset(StatusCode::OK, &sub, ""));
    }
    let device = context.device();
    let resetting = async {
        let hash = passwords.hash_new(context.fields.text("password")).await?;
        let writing = context.write(move |store| {
            let gone = || Problem::new(StatusCode::NOT_FOUND, GONE);
            let sub = store.owner_of_password_reset(&id)?.ok_or_else(gone)?;
            let mut user = store.user(&sub)?.ok_or_else(gone)?;
            user.password_hash = hash;
            store.put_user(&user)?;
            let detail = json!({"sub": sub, "password": "…", "with": "a reset link"});
            store.record(&sub, "login", "users.update", &detail.to_string())?;
            store.end_sessions(&sub, None)?;
            Ok(session_cookie::begin(store, &sub, &device)?)
        });
        writing.await
    };
    Ok(match resetting.await {
        Ok(token) => way_back::signed_in(context, "", &token),
        Err(refusal) => page::reset(refusal.status, &sub, &refusal.reason),
    })
}
