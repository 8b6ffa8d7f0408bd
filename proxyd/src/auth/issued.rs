//! Identifies callers by what another issuer gave them: a bearer token, or authd's cookie.

use std::sync::Arc;

use http::request::Parts;
use http::{StatusCode, header};

use super::authd_logins::AuthdLogins;
use super::caller::Caller;
use super::protected_resource::challenge;
use super::sessions::Sessions;
use crate::authd::Authd;
use crate::issuer::terms::Rejection;
use crate::reply::Refusal;
use crate::visit::Visit;

/// Why a trusted issuer's token did not count. It stays with the request, for the log of a later refusal.
#[derive(Clone, Copy)]
pub(crate) struct InvalidToken(pub(super) &'static str);

pub(super) enum Finding {
    Caller(Caller),
    Invalid(InvalidToken),
    Foreign,
}

pub(super) async fn by_token(
    sessions: &Arc<Sessions>,
    visit: &Visit<'_>,
    request: &Parts,
    token: &str,
) -> Result<Finding, Refusal> {
    let issuers = &visit.settings.issuers;
    let vouched = match issuers
        .judge(visit.pool, token, &visit.visitor.host, request.uri.path())
        .await
    {
        Ok(vouched) => vouched,
        Err(Rejection::Foreign) => return Ok(Finding::Foreign),
        Err(Rejection::Invalid(why)) => return Ok(Finding::Invalid(InvalidToken(why))),
        Err(Rejection::Forbidden(why)) => return Err(Refusal::forbidden(why)),
        Err(Rejection::LacksScope) => {
            let challenge = challenge(visit, request, Some("insufficient_scope"));
            return Err(Refusal::forbidden("the token lacks a scope").with(header::WWW_AUTHENTICATE, challenge));
        }
        Err(Rejection::Unavailable(why)) => return Err(Refusal::new(StatusCode::SERVICE_UNAVAILABLE, why)),
    };
    match sessions.find_member(vouched).await? {
        Some(member) => Ok(Finding::Caller(Caller::as_member(member))),
        None => Err(Refusal::forbidden(
            "the token's account is linked to no user; sign in with it once",
        )),
    }
}

pub(super) async fn by_authd_cookie(
    sessions: &Arc<Sessions>,
    logins: &Arc<AuthdLogins>,
    authd: &Authd,
    visit: &Visit<'_>,
    request: &Parts,
    cookie: &str,
) -> Result<Option<Caller>, Refusal> {
    let found = logins.find(authd, visit, cookie).await;
    let Some(login) = found.map_err(|why| authd_failed(&why))? else {
        return Ok(None);
    };
    let mut caller = match by_token(sessions, visit, request, &login.token).await? {
        Finding::Caller(caller) => caller.ambient(),
        Finding::Invalid(InvalidToken(why)) => return Err(authd_failed(why)),
        Finding::Foreign => return Err(authd_failed("its token names another issuer")),
    };
    caller.set_cookies.extend(login.set_cookie);
    Ok(Some(caller))
}

pub(crate) fn authd_failed(why: &str) -> Refusal {
    Refusal::new(StatusCode::SERVICE_UNAVAILABLE, format!("authd: {why}"))
}
