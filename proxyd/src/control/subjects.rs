//! Catches two slips with grants: giving one to a subject that nobody can be, and taking away the last operator's.

use http::StatusCode;

use super::operation::Call;
use crate::identity::OPERATOR_ROLE;
use crate::problem::Problem;
use crate::users::{is_username, local_sub};

/// Fails if no login can lead to `sub`. If one may but has not yet, returns a note that says so.
pub(super) fn check_grantee(call: &Call<'_>, sub: &str) -> Result<Option<String>, Problem> {
    if call.store.user(sub)?.is_some() {
        return Ok(None);
    }
    if let Some(owner) = call.store.owner_of_account(sub)? {
        return Err(format!("{sub} is an account of {owner}; grant it to {owner}").into());
    }
    let (provider, name) = sub.split_once(':').unwrap_or(("", sub));
    let namesakes = call.store.subjects_named(name.trim())?;
    let has_form = !provider.is_empty() && !name.is_empty() && name == name.trim();
    let is_possible = match provider {
        "local" => is_username(name) && local_sub(name) == sub,
        _ => has_form && !provider.contains(|c: char| c.is_uppercase() || c.is_whitespace()),
    };
    let differs_only_in_case = namesakes.iter().any(|known| known.eq_ignore_ascii_case(sub));
    if !is_possible || differs_only_in_case {
        let mend = match &namesakes[..] {
            [] if is_username(name.trim()) => format!("did you mean {}?", local_sub(name)),
            [] => "write a provider and a name, as in local:oncall or github:octocat".into(),
            known => format!("did you mean {}?", known.join(" or ")),
        };
        return Err(format!("nobody can sign in as {sub:?}; {mend}").into());
    }
    let mut note = format!("{sub} has never signed in; whoever first does under that name gets this");
    if !namesakes.is_empty() {
        note += &format!(". Did you mean {}?", namesakes.join(" or "));
    }
    Ok(Some(note))
}

/// Makes `change`, unless it would leave no operator who can sign in.
///
/// Whoever has the store or the admin socket is exempt: they can name another at any time, and must be able to shut
/// out an operator whose account was stolen.
pub(super) fn keeping_an_operator<T>(
    call: &Call<'_>,
    change: impl FnOnce() -> Result<T, Problem>,
) -> Result<T, Problem> {
    // Someone whom another issuer vouches for has no user here, but is surely real when they are the one who asks.
    let has_one =
        || -> Result<bool, Problem> {
            let askers_grants = call.store.grants_of(&call.asker.sub)?;
            Ok(askers_grants.iter().any(|grant| grant.scope == OPERATOR_ROLE)
                || call.store.has_user_with(OPERATOR_ROLE)?)
        };
    let had_one = has_one()?;
    let outcome = change()?;
    if had_one && !call.asker.is_local && !has_one()? {
        let text = "that is the last operator who can sign in; grant role:operator to someone else first";
        return Err(Problem::new(StatusCode::CONFLICT, text));
    }
    Ok(outcome)
}
