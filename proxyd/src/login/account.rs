//! Decides whether someone whom a provider names may sign in, and as which of our users.

use crackbox_policy::group_matches;
use crackbox_store::{Scope, Transaction, User, now};
use http::StatusCode;

use super::provider::Person;
use crate::config::login::{Kind, Provider};
use crate::issuer::claims;
use crate::problem::Problem;
use crate::users::display_name;

/// Fails with what to tell the person, who may be the operator and trying it out.
pub(super) fn check_allowed(provider: &Provider, person: &Person) -> Result<(), String> {
    if !provider.issuer.admits_tenant(&person.tenant) {
        return Err("That account is not in an allowed tenant.".into());
    }
    if is_on_a_list(provider, person) {
        return Ok(());
    }
    let mut text = "That account is not in an allowed organisation, and has no allowed, verified email.".to_owned();
    if provider.allowed_orgs.is_some() && person.has_too_many_groups {
        text += " The provider left out its groups for being too many: have it send only those assigned to this application.";
    } else if provider.allowed_orgs.is_some() && provider.kind == Kind::Oidc && person.orgs.is_empty() {
        text += &format!(" The provider sent no claim {:?}.", provider.groups_claim);
    }
    if provider.allowed_emails.is_some() && person.has_unverified_email && provider.kind == Kind::Oidc {
        text += " The provider sent an email with neither email_verified nor xms_edov set.";
    }
    Err(text)
}

/// With no list everyone may sign in, with no grants. With lists, one entry must fit.
fn is_on_a_list(provider: &Provider, person: &Person) -> bool {
    if !provider.has_allow_list() {
        return true;
    }
    let allowed_orgs = provider.allowed_orgs.as_deref().unwrap_or_default();
    let is_member = match provider.kind {
        Kind::Oidc => claims::is_in_any(allowed_orgs, &person.orgs),
        _ => person.orgs.iter().any(|org| allowed_orgs.contains(&org.to_lowercase())),
    };
    let has_email = |glob: &String| {
        let mut emails = person.verified_emails.iter();
        emails.any(|email| group_matches(glob, &email.to_ascii_lowercase()))
    };
    is_member || provider.allowed_emails.iter().flatten().any(has_email)
}

/// The subject of the account's owner. An account that has none is linked to `link_to`, or else to a new user.
pub(super) fn subject_of(
    store: &Transaction<'_>,
    provider: &str,
    person: &Person,
    link_to: Option<String>,
) -> Result<String, Problem> {
    let account = format!("{provider}:{}", person.id);
    let sub = match (store.owner_of_account(&account)?, link_to) {
        (Some(owner), Some(sub)) if owner != sub => {
            return Err(Problem::new(
                StatusCode::CONFLICT,
                "That account belongs to another user here.",
            ));
        }
        (Some(owner), _) => return Ok(owner),
        (None, Some(sub)) => sub,
        (None, None) => add_user(store, provider, person)?,
    };
    store.link_account(&account, &sub)?;
    Ok(sub)
}

/// Returns the new user's subject.
fn add_user(store: &Transaction<'_>, provider: &str, person: &Person) -> Result<String, Problem> {
    let mut sub = format!("{provider}:{}", person.handle);
    // A name can pass to someone else, who must not become its earlier owner.
    if store.user(&sub)?.is_some() {
        sub = format!("{provider}:#{}", person.id);
    }
    if Scope::user(&sub).is_err() || sub != sub.trim() || store.user(&sub)?.is_some() {
        return Err(Problem::new(
            StatusCode::CONFLICT,
            "That account cannot be given a name here.",
        ));
    }
    let name = if person.name.trim().is_empty() {
        &person.handle
    } else {
        &person.name
    };
    store.put_user(&User {
        sub: sub.clone(),
        name: display_name(name),
        password_hash: String::new(),
        created_at: now(),
    })?;
    Ok(sub)
}
