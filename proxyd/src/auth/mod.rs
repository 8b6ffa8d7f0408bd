//! Finds out who is calling, and whether the route lets them in. A credential used here is taken off the request.

mod basic;
mod bearer;
mod caller;
mod forward;
pub(crate) mod password;
pub(crate) mod prompt;
pub(crate) mod rotation;
pub(crate) mod session_cookie;
pub(crate) mod sessions;

use std::sync::Arc;

use crackbox_store::Store;
use http::header;
use http::request::Parts;

pub(crate) use self::caller::Caller;
use self::password::Passwords;
use self::sessions::Sessions;
use crate::browser;
use crate::config::route::Auth;
use crate::identity::Identity;
use crate::message::credential;
use crate::reply::Refusal;
use crate::route::Routes;
use crate::route::entry::{Entry, Guard};
use crate::visit::Visit;

pub(crate) struct Authenticator {
    pub(crate) passwords: Passwords,
    sessions: Arc<Sessions>,
    store: Arc<Store>,
    /// They tell which origin has the login page.
    routes: Arc<Routes>,
}

impl Authenticator {
    pub(crate) fn new(store: Arc<Store>, sessions: Arc<Sessions>, routes: Arc<Routes>) -> Self {
        Self {
            passwords: Passwords::new(store.clone()),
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
        if !request.headers.contains_key(header::COOKIE) {
            return Ok(None);
        }
        let session = Box::pin(session_cookie::find(&self.sessions, &self.routes, visit, request)).await?;
        Ok(session.map(|session| Caller::in_session(session).ambient()))
    }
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
