//! Serves the login pages: under `/auth/` on the central origin, and under `/.proxyd/` on every origin.

mod account;
mod authd;
mod context;
mod flow;
mod invite;
mod long_link;
mod page;
mod password;
mod provider;
mod refresh;
mod refusal;
mod reset;
mod session;
mod way_back;

use std::sync::Arc;

use crackbox_relay::body::Body;
use http::StatusCode;
use http::request::Parts;

use self::context::{Context, Fields};
use crate::auth::prompt::{CENTRAL_PREFIX, central_origin};
use crate::auth::{Authenticator, Caller};
use crate::limit::Limiter;
use crate::mirror::Mirror;
use crate::reply::{Refusal, Reply};
use crate::route::Routes;
use crate::trace::Trace;
use crate::visit::Visit;
use crate::{browser, dash};

pub(crate) struct LoginPages {
    pub(crate) auth: Arc<Authenticator>,
    pub(crate) limiter: Arc<Limiter>,
    pub(crate) routes: Arc<Routes>,
    pub(crate) mirror: Arc<Mirror>,
}

impl LoginPages {
    /// `page` is the path below either prefix.
    pub(crate) async fn serve(
        &self,
        visit: &Visit<'_>,
        page: &str,
        mut request: Parts,
        body: Body,
        trace: &mut Trace<'_>,
    ) -> Result<Reply, Refusal> {
        if let Some(asset) = dash::shared_asset(page) {
            return Ok(asset);
        }
        if let Some(server) = &visit.settings.authd
            && request.uri.path().starts_with(CENTRAL_PREFIX)
            && self.routes.is_central(visit)
            && authd::has_page(&self.auth, visit, page, &request).await?
        {
            self.limiter.count(visit, None, trace)?;
            browser::check_origin(visit, &request)?;
            return authd::relay(server, &self.auth, visit, page, request, body).await;
        }
        let mut caller = self.auth.logged_in(visit, &mut request).await?.unwrap_or_default();
        caller.enter_in(trace);
        if page == "verify" {
            return session::verify(visit, request, &caller);
        }
        self.limiter.count(visit, None, trace)?;
        // A login can be forged from another site too, so this holds with or without one.
        browser::check_origin(visit, &request)?;
        let fields = Fields::read(&request, body).await?;
        // A token is not a browser's session, and must not be made into one.
        let session = caller
            .session
            .as_deref()
            .filter(|session| caller.is_ambient && session.stored.parent.is_empty());
        let context = Context {
            visit,
            request: &request,
            fields: &fields,
            session,
            is_central: self.routes.is_central(visit),
            routes: &self.routes,
            mirror: &self.mirror,
        };
        self.serve_page(&context, page, &caller).await
    }

    async fn serve_page(&self, context: &Context<'_>, page: &str, caller: &Caller) -> Result<Reply, Refusal> {
        let Context { visit, is_central, .. } = *context;
        let (name, rest) = page.split_once('/').unwrap_or((page, ""));
        let provider = visit
            .settings
            .login
            .providers
            .iter()
            .find(|provider| provider.name == name);
        match (name, rest, provider) {
            ("me", "", _) => session::me(visit, caller),
            ("logout", "", _) if context.is_post() => session::logout(context, caller).await,
            ("callback", "", _) if !is_central => way_back::redeem_handoff(context).await,
            ("login", "", _) if is_central || central_origin(&self.routes, visit).is_none() => {
                password::login(context, &self.auth.passwords).await
            }
            _ if !is_central => Err(Refusal::new(StatusCode::NOT_FOUND, "no such page on this origin")),
            ("refresh", "", _) if context.is_post() => refresh::serve(context).await,
            ("logout" | "refresh", "", _) => Err(Refusal::not_a_post()),
            ("password", "", _) => match context.session {
                Some(session) => password::change(context, &self.auth.passwords, session).await,
                None => Err(self.auth.ask_to_log_in(visit, context.request)),
            },
            ("reset", token, _) => reset::serve(context, &self.auth.passwords, token).await,
            ("invite", token, _) => invite::serve(context, &self.auth.passwords, token).await,
            (_, "", Some(provider)) => flow::start(context, provider).await,
            (_, "callback", Some(provider)) => flow::finish(context, provider).await,
            _ => Err(Refusal::new(StatusCode::NOT_FOUND, "no such page")),
        }
    }
}
