//! The operations on a user's ways in: their sessions, and a link to choose a new password.

use std::num::NonZeroU32;

use crackbox_store::{now, timestamp};
use http::StatusCode;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::operation::{Call, Done, Operation};
use crate::auth::session_cookie::SESSION_SECONDS;
use crate::crypto::{random_token, sha256_hex};
use crate::problem::Problem;

const RESET_SECONDS: u32 = 86_400;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Whose {
    /// By default your own. An operator may name anyone.
    sub: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Which {
    /// By default your own. An operator may name anyone.
    sub: Option<String>,
    id: String,
}

#[derive(Serialize, JsonSchema)]
struct Sessions {
    sessions: Vec<Shown>,
}

#[derive(Serialize, JsonSchema)]
struct Shown {
    /// It names the session, and cannot be used to enter it.
    id: String,
    /// Where the login came from, and what its browser said that it was.
    address: String,
    browser: String,
    /// The other hosts that it was handed on to.
    hosts: Vec<String>,
    began_at: String,
    expires_at: String,
    /// Whether it is the one that is asking.
    is_current: bool,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Reset {
    #[schemars(example = &"local:oncall")]
    sub: String,
    /// Seconds; a day by default.
    ttl: Option<NonZeroU32>,
}

#[derive(Serialize, JsonSchema)]
struct ResetLink {
    /// It is shown only now, and works once.
    url: String,
    expires_at: String,
}

pub(super) fn operations() -> Vec<Operation> {
    vec![
        Operation::new(
            "users.sessions",
            "GET /v1/users/sessions 200",
            "List a user's sessions, the newest first",
            list,
        )
        .for_users(),
        Operation::new(
            "users.end_session",
            "DELETE /v1/users/sessions 204",
            "End one session on every host, with its streams",
            end,
        )
        .for_users(),
        Operation::new(
            "users.reset_password",
            "POST /v1/users/password_resets 201",
            "Make a link with which a user chooses a new password",
            reset_password,
        ),
    ]
}

fn list(call: &Call<'_>, Whose { sub }: Whose) -> Result<Sessions, Problem> {
    let all = call.store.sessions_of(&permitted_sub(call, sub)?)?;
    let mut sessions = Vec::new();
    for (login, device) in all.iter().filter(|(session, _)| session.parent.is_empty()) {
        let handed = all.iter().filter(|(session, _)| session.parent == login.id);
        let mut hosts: Vec<_> = handed.map(|(session, _)| session.host.clone()).collect();
        hosts.sort();
        hosts.dedup();
        sessions.push(Shown {
            id: login.id.clone(),
            address: device.address.clone(),
            browser: device.browser.clone(),
            hosts,
            began_at: timestamp(login.expires_at - SESSION_SECONDS),
            expires_at: timestamp(login.expires_at),
            is_current: call.asker.session.as_ref() == Some(&login.id),
        });
    }
    Ok(Sessions { sessions })
}

fn end(call: &Call<'_>, Which { sub, id }: Which) -> Result<Done, Problem> {
    let sub = permitted_sub(call, sub)?;
    if call.store.session(&id)?.is_none_or(|session| session.sub != sub) {
        return Err(Problem::new(StatusCode::NOT_FOUND, "no such session"));
    }
    call.store.end_sessions(&sub, Some(&id))?;
    Ok(Done {})
}

fn reset_password(call: &Call<'_>, Reset { sub, ttl }: Reset) -> Result<ResetLink, Problem> {
    let user = call.user(sub.trim())?;
    if !user.sub.starts_with("local:") {
        return Err(Problem::bad_request("only a local: user has a password"));
    }
    let token = random_token();
    let expires_at = now() + i64::from(ttl.map_or(RESET_SECONDS, Into::into));
    call.store
        .put_password_reset(&user.sub, &sha256_hex(token.as_bytes()), expires_at)?;
    Ok(ResetLink {
        url: format!("{}/auth/reset/{token}", call.asker.origin),
        expires_at: timestamp(expires_at),
    })
}

fn permitted_sub(call: &Call<'_>, sub: Option<String>) -> Result<String, Problem> {
    match sub {
        Some(sub) if sub != call.asker.sub => {
            call.require_operator()?;
            Ok(call.user(sub.trim())?.sub)
        }
        _ => Ok(call.asker.sub.clone()),
    }
}
