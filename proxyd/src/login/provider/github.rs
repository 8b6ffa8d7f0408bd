//! Asks GitHub, or one of its enterprise forms, who signed in and which organisations they are in.

use super::attempt::{Attempt, Consent, Outcome, Person, SecretIn};
use crate::issuer::claims::{items, text};

pub(super) fn consent(attempt: &Attempt<'_>) -> Consent {
    Consent {
        endpoint: format!("{}/login/oauth/authorize", attempt.base_url()),
        basic_scope: "read:user",
        emails_scope: Some("user:email"),
        orgs_scope: Some("read:org"),
    }
}

pub(super) async fn person(attempt: &Attempt<'_>, code: &str) -> Outcome<Person> {
    let base = attempt.base_url();
    let api = api_of(base);
    let tokens = attempt
        .redeem(&format!("{base}/login/oauth/access_token"), code, SecretIn::Form)
        .await?;
    let user = attempt.get(&format!("{api}/user"), &tokens).await?;
    let mut person = Person {
        id: text(&user["id"]),
        handle: text(&user["login"]),
        name: text(&user["name"]),
        ..Person::default()
    };
    if attempt.provider.allowed_emails.is_some() {
        let emails = attempt.get(&format!("{api}/user/emails?per_page=100"), &tokens).await?;
        person.verified_emails = items(&emails)
            .filter(|entry| entry["verified"] == true)
            .map(|entry| text(&entry["email"]))
            .collect();
    }
    for org in attempt.provider.allowed_orgs.iter().flatten() {
        let url = format!("{api}/user/memberships/orgs/{org}");
        let membership = attempt.get(&url, &tokens).await?;
        // An invitation that has not been accepted is "pending".
        if membership["state"] == "active" {
            person.orgs.push(org.clone());
        }
    }
    Ok(person)
}

/// GitHub and its enterprise cloud have their API on a host of its own, and an Enterprise Server has it below a path.
fn api_of(base: &str) -> String {
    match base.to_ascii_lowercase().strip_prefix("https://") {
        Some(host) if host == "github.com" || host.ends_with(".ghe.com") => format!("https://api.{host}"),
        _ => format!("{base}/api/v3"),
    }
}

#[test]
fn each_form_of_github_has_its_api() {
    for (base, api) in [
        ("https://github.com", "https://api.github.com"),
        ("https://Acme.ghe.com", "https://api.acme.ghe.com"),
        ("https://git.example.com", "https://git.example.com/api/v3"),
        ("https://notghe.com", "https://notghe.com/api/v3"),
    ] {
        assert_eq!(api_of(base), api);
    }
}
