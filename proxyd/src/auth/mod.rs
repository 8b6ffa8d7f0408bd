//! Finds out who is calling, and whether the route lets them in. A credential used here is taken off the request.

mod authd_logins;
mod basic;
mod bearer;
mod caller;
mod forward;
mod issued;
mod members;
pub(crate) mod password;
pub(crate) mod prompt;
pub(crate) mod protected_resource;
pub(crate) mod rotation;
pub(crate) mod session_cookie;
pub(crate) mod sessions;

use std::sync::Arc;

use crackbox_store::Store;
use http::request::Parts;
use http::{Method, header};

use self::authd_logins::AuthdLogins;
pub(crate) use self::caller::Caller;
use self::issued::Finding;
use self::password::Passwords;
use self::sessions::Sessions;
use crate::config::route::Auth;
use crate::identity::Identity;
use crate::message::credential;
use crate::reply::Refusal;
use crate::route::Routes;
use crate::route::entry::{Entry, Guard};
use crate::visit::Visit;
use crate::{authd, browser, cookies};

pub(crate) struct Authenticator {
    pub(crate) passwords: Passwords,
    pub(crate) authd_logins: Arc<AuthdLogins>,
    sessions: Arc<Sessions>,
    store: Arc<Store>,
    /// They tell which origin has the login page.
    routes: Arc<Routes>,
}

impl Authenticator {
    pub(crate) fn new(store: Arc<Store>, sessions: Arc<Sessions>, routes: Arc<Routes>) -> Self {
        Self {
            passwords: Passwords::new(store.clone()),
            authd_logins: Arc::new(AuthdLogins::new()),
            sessions,
            store,
            routes,
        }
    }

    /// Identifies the caller in the way that the route asks for.
    pub(crate) async fn identify(
        &self,
        visit: &Visit<'_>,
        request: &mut Parts,
        entry: &Entry,
    ) -> Result<Caller, Refusal> {
        if let Some(verifier) = &entry.handling.verifier {
            return Box::pin(forward::judge(verifier, visit, request, entry)).await;
        }
        let keeps_credential = entry.preserves(&header::AUTHORIZATION);
        let is_dav = entry.guard == Some(Guard::Dav);
        let caller = match entry.route.auth {
            Auth::Public if !is_dav => return Ok(Caller::default()),
            Auth::Basic => Box::pin(basic::account(&self.passwords, visit, request)).await?,
            Auth::Bearer => bearer::shared_secret(visit, request, entry)?,
            auth => match self.find_login(visit, request, keeps_credential).await? {
                Some(caller) => return Ok(caller),
                // WebDAV clients speak nothing but Basic.
                None if is_dav && !can_use_login_page(request) => {
                    Box::pin(basic::anyone(
                        &self.passwords,
                        &self.sessions,
                        &self.store,
                        visit,
                        request,
                    ))
                    .await?
                }
                None if auth == Auth::Optional && !is_dav => return Ok(Caller::default()),
                None => return Err(self.ask_to_log_in(visit, request)),
            },
        };
        if !keeps_credential {
            request.headers.remove(header::AUTHORIZATION);
        }
        Ok(caller)
    }

    /// The caller of one of proxyd's own pages, if they have a login token or a session cookie.
    pub(crate) async fn logged_in(&self, visit: &Visit<'_>, request: &mut Parts) -> Result<Option<Caller>, Refusal> {
        self.find_login(visit, request, false).await
    }

    /// Whether the request's cookie is that of a session of ours. Asking spends no cookie of authd's.
    pub(crate) async fn has_own_session(&self, visit: &Visit<'_>, request: &Parts) -> Result<bool, Refusal> {
        let session = session_cookie::find(&self.sessions, &self.routes, visit, request).await?;
        Ok(session.is_some())
    }

    pub(crate) fn ask_to_log_in(&self, visit: &Visit<'_>, request: &Parts) -> Refusal {
        prompt::ask_to_log_in(&self.routes, visit, request)
    }

    /// A token that is not ours stays on the request, since it may be the backend's.
    async fn find_login(
        &self,
        visit: &Visit<'_>,
        request: &mut Parts,
        keeps_token: bool,
    ) -> Result<Option<Caller>, Refusal> {
        let settings = &visit.settings;
        let login = credential(request, "bearer").and_then(|token| settings.logins.verify(token, &settings.signer));
        if let Some(login) = login {
            if !keeps_token {
                request.headers.remove(header::AUTHORIZATION);
            }
            return bearer::caller_of(login, &self.sessions).await;
        }
        if !settings.issuers.is_empty()
            && let Some(token) = credential(request, "bearer")
        {
            match Box::pin(issued::by_token(&self.sessions, visit, request, token)).await? {
                Finding::Caller(caller) => {
                    if !keeps_token {
                        request.headers.remove(header::AUTHORIZATION);
                    }
                    return Ok(Some(caller));
                }
                Finding::Invalid(why) => {
                    request.extensions.insert(why);
                }
                Finding::Foreign => {}
            }
        }
        if !request.headers.contains_key(header::COOKIE) {
            return Ok(None);
        }
        Box::pin(self.find_by_cookie(visit, request)).await
    }

    /// authd's cookie has the name of ours, so one that is no session here is taken to authd.
    async fn find_by_cookie(&self, visit: &Visit<'_>, request: &Parts) -> Result<Option<Caller>, Refusal> {
        // On a host that the login's cookie does not go to, one of that name is an app's own.
        let for_authd = match &visit.settings.authd {
            Some(server) if prompt::shares_login_cookie(visit) || self.routes.is_central(visit) => {
                cookies::get(&request.headers, authd::COOKIE).map(|cookie| (server, cookie))
            }
            _ => None,
        };
        let is_known_as_authds = for_authd.is_some_and(|(_, cookie)| self.authd_logins.knows(cookie));
        if !is_known_as_authds
            && let Some(session) = session_cookie::find(&self.sessions, &self.routes, visit, request).await?
        {
            return Ok(Some(Caller::in_session(session).ambient()));
        }
        let Some((server, cookie)) = for_authd else {
            return Ok(None);
        };
        Box::pin(issued::by_authd_cookie(
            &self.sessions,
            &self.authd_logins,
            server,
            visit,
            request,
            cookie,
        ))
        .await
    }
}

/// Gives the backend our service token from authd, without which the Go original's backends believe no header of ours.
pub(crate) async fn show_service_token(visit: &Visit<'_>, request: &mut Parts, entry: &Entry) -> Result<(), Refusal> {
    // The reply to a TRACE would show the token to the caller.
    let is_wanted = !entry.preserves(&header::AUTHORIZATION) && request.method != Method::TRACE;
    let Some(server) = visit.settings.authd.as_ref().filter(|_| is_wanted) else {
        return Ok(());
    };
    let token = server.service_token(visit.pool).await;
    if let Some(field) = token.map_err(|why| issued::authd_failed(&why))? {
        request.headers.insert(header::AUTHORIZATION, field);
    }
    Ok(())
}

pub(crate) fn authorize(visit: &Visit<'_>, request: &Parts, entry: &Entry, caller: &Caller) -> Result<(), Refusal> {
    let identity = caller.identity.as_deref();
    if entry.route.auth == Auth::Operator && !identity.is_some_and(Identity::is_operator) {
        return Err(Refusal::forbidden("not an operator"));
    }
    let required = &entry.route.require_groups;
    if !required.is_empty() && !identity.is_some_and(|identity| identity.is_in_any(required)) {
        return Err(Refusal::forbidden("not in a required group"));
    }
    if caller.is_ambient {
        browser::check_origin(visit, request)?;
    }
    Ok(())
}

fn can_use_login_page(request: &Parts) -> bool {
    browser::is_navigation(request) && credential(request, "basic").is_none()
}
