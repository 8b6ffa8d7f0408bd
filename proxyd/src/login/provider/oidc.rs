//! Asks an OpenID Connect issuer, which may be Google or Entra, who signed in.

use crackbox_store::now;
use serde_json::Value;

use super::attempt::{Attempt, Consent, Outcome, Person, SecretIn};
use crate::config::login::{Kind, Provider};
use crate::issuer::claims::{self, is_true, listed, named, text};
use crate::issuer::discovery::Configuration;

/// Seconds by which an ID token may have ended, since the clocks may differ.
const LEEWAY: f64 = 60.0;
const NO_ENDPOINTS: &str = "its configuration has no endpoints for signing in";

pub(super) async fn consent(attempt: &Attempt<'_>) -> Outcome<Consent> {
    let configuration = attempt.provider.issuer.configuration(attempt.pool).await?;
    let has_groups =
        attempt.provider.kind != Kind::Google && configuration.scopes_supported.iter().any(|scope| scope == "groups");
    Ok(Consent {
        endpoint: configuration.authorization_endpoint.clone().ok_or(NO_ENDPOINTS)?,
        basic_scope: "openid email profile",
        emails_scope: None,
        orgs_scope: has_groups.then_some("groups"),
    })
}

pub(super) async fn person(attempt: &Attempt<'_>, code: &str) -> Outcome<Person> {
    let provider = attempt.provider;
    let configuration = provider.issuer.configuration(attempt.pool).await?;
    let endpoint = configuration.token_endpoint.as_ref().ok_or(NO_ENDPOINTS)?;
    let tokens = attempt.redeem(endpoint, code, takes_secret_in(&configuration)).await?;
    let signed = provider.issuer.verify(attempt.pool, &text(&tokens["id_token"])).await?;
    let id_token = signed
        .filter(|claims| is_for_attempt(attempt, claims))
        .ok_or("its ID token does not verify")?;
    let user_info = match &configuration.userinfo_endpoint {
        Some(url) if provider.kind != Kind::Google => user_info(attempt, url, &tokens).await?,
        _ => Value::Null,
    };
    let mut sources = vec![&id_token];
    if user_info["sub"] == id_token["sub"] {
        sources.push(&user_info);
    }
    Ok(described_by(provider, &id_token, &sources))
}

/// AD FS and Entra refuse their own access token here if it is for another audience. The ID token then has to do.
async fn user_info(attempt: &Attempt<'_>, url: &str, tokens: &Value) -> Outcome<Value> {
    match attempt.get_with_status(url, tokens).await? {
        (200, claims) => Ok(claims),
        (400 | 401 | 403 | 404, _) => Ok(Value::Null),
        (status, _) => Err(format!("{url} answered {status}")),
    }
}

/// `sources` are the ID token, and the answer of userinfo if that is about the same person.
fn described_by(provider: &Provider, id_token: &Value, sources: &[&Value]) -> Person {
    let is_google = provider.kind == Kind::Google;
    let id = text(named(id_token, &provider.subject_claim));
    let name = sources.iter().find_map(|claims| claims["name"].as_str());
    let name = name.or_else(|| sources.iter().find_map(|claims| claims::persons_name(claims)));
    let mut person = Person {
        handle: id.clone(),
        id,
        name: name.unwrap_or_default().into(),
        tenant: text(&id_token["tid"]),
        has_too_many_groups: claims::has_too_many_groups(id_token),
        ..Person::default()
    };
    for claims in sources {
        if has_verified_email(claims, is_google) {
            person.verified_emails.push(text(&claims["email"]));
        } else if claims["email"].is_string() {
            person.has_unverified_email = true;
        }
        let groups_claim = if is_google { "hd" } else { &provider.groups_claim };
        person.orgs.extend(listed(named(claims, groups_claim)));
    }
    person
}

fn takes_secret_in(configuration: &Configuration) -> SecretIn {
    match &configuration.token_endpoint_auth_methods_supported {
        Some(methods) if !methods.iter().any(|method| method == "client_secret_basic") => SecretIn::Form,
        _ => SecretIn::BasicHeader,
    }
}

fn has_verified_email(claims: &Value, is_google: bool) -> bool {
    // Entra has no `email_verified`. Its `xms_edov` says that the tenant owns the address's domain.
    let is_verified = is_true(&claims["email_verified"]) || is_true(&claims["xms_edov"]);
    // Anyone who once had an address can keep a Google account under it. Google vouches only for those that it hosts.
    let is_hosted_by_google = claims["hd"].is_string() || text(&claims["email"]).ends_with("@gmail.com");
    is_verified && (!is_google || is_hosted_by_google)
}

/// The checks of OpenID Connect Core §3.1.3.7 that remain once the signature and the issuer are known to be right.
fn is_for_attempt(attempt: &Attempt<'_>, claims: &Value) -> bool {
    let client = attempt.provider.client_id.as_str();
    let is_audience = claims["aud"] == client || claims::items(&claims["aud"]).any(|audience| audience == client);
    let is_authorized_party = claims["azp"].is_null() || claims["azp"] == client;
    let has_ended = claims["exp"].as_f64().is_none_or(|end| end + LEEWAY < now() as f64);
    is_audience && is_authorized_party && !has_ended && claims["sub"].is_string() && claims["nonce"] == attempt.nonce()
}
