//! Speaks the authorization code flow (RFC 6749 §4.1) with PKCE (RFC 7636), in each provider's dialect.

mod attempt;
mod discord;
mod github;
mod oidc;
pub(super) mod telegram;

use aws_lc_rs::digest::{SHA256, digest};
use base64::prelude::*;

use self::attempt::Outcome;
pub(super) use self::attempt::{Attempt, Person, error_code};
use crate::config::login::Kind;
use crate::message::encode_query;

/// Where the browser goes to sign in.
pub(super) async fn authorize_url(attempt: &Attempt<'_>) -> Outcome<String> {
    let consent = match attempt.provider.kind {
        Kind::Github => github::consent(attempt),
        Kind::Discord => discord::consent(attempt),
        _ => oidc::consent(attempt).await?,
    };
    let challenge = BASE64_URL_SAFE_NO_PAD.encode(digest(&SHA256, attempt.verifier.as_bytes()));
    let query = encode_query(&[
        ("response_type", "code"),
        ("client_id", &attempt.provider.client_id),
        ("redirect_uri", &attempt.callback),
        ("scope", &consent.scope(attempt.provider)),
        ("state", attempt.state),
        ("nonce", &attempt.nonce()),
        ("code_challenge", &challenge),
        ("code_challenge_method", "S256"),
    ]);
    let separator = if consent.endpoint.contains('?') { '&' } else { '?' };
    Ok(format!("{}{separator}{query}", consent.endpoint))
}

/// Redeems the code that the browser came back with, and asks who signed in.
pub(super) async fn person(attempt: &Attempt<'_>, code: &str) -> Outcome<Person> {
    let person = match attempt.provider.kind {
        Kind::Github => github::person(attempt, code).await?,
        Kind::Discord => discord::person(attempt, code).await?,
        _ => oidc::person(attempt, code).await?,
    };
    if person.id.is_empty() || person.handle.is_empty() {
        return Err("it named nobody".into());
    }
    Ok(person)
}
