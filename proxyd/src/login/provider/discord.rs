//! Asks Discord who signed in, and which servers they are in.

use super::attempt::{Attempt, Consent, Outcome, Person, SecretIn};
use crate::issuer::claims::{items, text};

pub(super) fn consent(attempt: &Attempt<'_>) -> Consent {
    Consent {
        endpoint: format!("{}/oauth2/authorize", attempt.base_url()),
        basic_scope: "identify",
        emails_scope: Some("email"),
        orgs_scope: Some("guilds"),
    }
}

pub(super) async fn person(attempt: &Attempt<'_>, code: &str) -> Outcome<Person> {
    let api = format!("{}/api/v10", attempt.base_url());
    let tokens = attempt
        .redeem(&format!("{api}/oauth2/token"), code, SecretIn::BasicHeader)
        .await?;
    let user = attempt.get(&format!("{api}/users/@me"), &tokens).await?;
    let name = text(if user["global_name"].is_string() {
        &user["global_name"]
    } else {
        &user["username"]
    });
    let mut verified_emails = Vec::new();
    if user["verified"] == true {
        verified_emails.push(text(&user["email"]));
    }
    let mut orgs = Vec::new();
    // One page holds the 200 that a user can join.
    if attempt.provider.allowed_orgs.is_some() {
        let servers = attempt.get(&format!("{api}/users/@me/guilds"), &tokens).await?;
        orgs.extend(items(&servers).map(|server| text(&server["id"])));
    }
    Ok(Person {
        id: text(&user["id"]),
        handle: text(&user["id"]),
        name,
        verified_emails,
        orgs,
        ..Person::default()
    })
}
