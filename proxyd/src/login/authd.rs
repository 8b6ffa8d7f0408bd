//! Hands the pages under `/auth/` to authd, where `AUTHD_URL` names one.

use crackbox_relay::body::{self, Body};
use http::request::Parts;
use http::{Request, StatusCode, header};

use super::context::read_form;
use crate::auth::Authenticator;
use crate::authd::{self, Authd};
use crate::backend::fetch;
use crate::cookies;
use crate::message::with_query_of;
use crate::reply::{Refusal, Reply};
use crate::visit::Visit;

/// Whether authd is to answer `page`. We keep those that it lacks, and what concerns a session of our own.
pub(super) async fn has_page(
    auth: &Authenticator,
    visit: &Visit<'_>,
    page: &str,
    request: &Parts,
) -> Result<bool, Refusal> {
    let name = page.split_once('/').map_or(page, |(name, _)| name);
    Ok(match name {
        "verify" | "invite" | "password" | "refresh" => false,
        // authd tells this only to a bearer, and our dashboard asks with a cookie.
        "me" => request.headers.contains_key(header::AUTHORIZATION),
        "logout" => !auth.has_own_session(visit, request).await?,
        _ => true,
    })
}

pub(super) async fn relay(
    authd: &Authd,
    auth: &Authenticator,
    visit: &Visit<'_>,
    page: &str,
    mut request: Parts,
    body: Body,
) -> Result<Reply, Refusal> {
    // No spelling may lead out of /auth/, to the endpoints that are for services.
    if !page
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b"/-_".contains(&byte))
    {
        return Err(Refusal::new(StatusCode::NOT_FOUND, "no such page"));
    }
    let form = read_form(body).await?;
    if page == "logout"
        && let Some(cookie) = cookies::get(&request.headers, authd::COOKIE)
    {
        auth.authd_logins.forget(cookie);
    }
    let url = with_query_of(&request.uri, &format!("{}/auth/{page}", authd.url));
    let relayed = Request::builder().method(request.method).uri(url).body(form);
    let mut relayed = relayed.map_err(|_| Refusal::bad_request("a bad target"))?;
    for name in [
        header::TRANSFER_ENCODING,
        header::UPGRADE,
        header::CONNECTION,
        header::EXPECT,
    ] {
        request.headers.remove(name);
    }
    visit.visitor.stamp(&mut request.headers);
    *relayed.headers_mut() = request.headers;
    match fetch(visit.pool, relayed).await {
        Ok(reply) => Ok(reply.map(body::full)),
        Err(error) => Err(Refusal::new(StatusCode::BAD_GATEWAY, format!("authd: {error}"))),
    }
}
