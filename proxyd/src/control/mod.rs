//! Serves the control plane, through which routes, users, rules and secrets are changed.
//!
//! Each resource has a file of operations, and `catalog` lists them all. `rest`, `mcp` and `local` are their faces.

mod activity;
mod apps;
mod audit;
mod catalog;
mod grants;
mod history;
pub(crate) mod local;
mod mcp;
mod network_rules;
mod openapi;
mod operation;
mod page;
mod rest;
mod route_tokens;
mod routes;
mod runner;
mod running;
mod secrets;
mod sessions;
mod socket;
mod subjects;
mod tally;
mod users;
mod wording;

use std::sync::Arc;

use crackbox_relay::body::Body;
use http::StatusCode;
use http::request::Parts;

use self::operation::Asker;
pub(crate) use self::operation::Running;
pub(crate) use self::routes::seed as seed_routes;
pub(crate) use self::runner::Runner;
pub(crate) use self::socket::AdminSocket;
use crate::auth::{Authenticator, prompt};
use crate::browser;
use crate::config::route::reachable::is_control_plane;
use crate::identity::Identity;
use crate::limit::Limiter;
use crate::metrics::Metrics;
use crate::problem::Problem;
use crate::reply::{self, Refusal, Reply};
use crate::trace::Trace;
use crate::visit::Visit;

/// The control plane on the main listener, where callers log in.
pub(crate) struct ControlPlane {
    pub(crate) auth: Arc<Authenticator>,
    pub(crate) limiter: Arc<Limiter>,
    pub(crate) runner: Arc<Runner>,
    pub(crate) metrics: Arc<Metrics>,
}

/// Whether a path of the main listener is the control plane's.
pub(crate) fn owns(path: &str) -> bool {
    path == "/mcp" || is_control_plane(path)
}

impl ControlPlane {
    pub(crate) async fn serve(
        &self,
        visit: &Visit<'_>,
        mut request: Parts,
        body: Body,
        trace: &mut Trace<'_>,
    ) -> Result<Reply, Refusal> {
        let mut caller = self.auth.logged_in(visit, &mut request).await?.unwrap_or_default();
        caller.enter_in(trace);
        self.limiter.count(visit, None, trace)?;
        if request.uri.path() == "/openapi.json" {
            return Ok(reply::json(StatusCode::OK, &openapi::document()));
        }
        let Some(identity) = &caller.identity else {
            return Err(no_login(visit, &request));
        };
        // MCP demands this of every caller, whatever its credential.
        let needs_origin_check = caller.is_ambient || request.uri.path() == "/mcp";
        if needs_origin_check && let Err(refusal) = browser::check_origin(visit, &request) {
            return Ok(rest::failure(Problem::new(refusal.status, refusal.reason)));
        }
        let asker = Asker {
            session: caller.session.as_ref().map(|session| session.stored.id.clone()),
            ..asker(visit, identity)
        };
        Ok(match request.uri.path() {
            "/v1/metrics" if asker.is_operator => self.metrics.render(),
            "/v1/metrics" => rest::failure(Problem::new(StatusCode::FORBIDDEN, "metrics are for operators")),
            "/mcp" => mcp::serve(self.runner.clone(), asker, request, body).await,
            _ => rest::serve(&self.runner, asker, &request, body).await,
        })
    }
}

fn asker(visit: &Visit<'_>, identity: &Identity) -> Asker {
    let public_url = visit.settings.login.public_url.clone();
    Asker {
        sub: identity.sub.clone(),
        groups: identity.groups.clone(),
        is_operator: identity.is_operator(),
        via: "rest",
        origin: public_url.unwrap_or_else(|| visit.visitor.origin()),
        ..Asker::default()
    }
}

fn no_login(visit: &Visit<'_>, request: &Parts) -> Refusal {
    let problem = Problem::new(StatusCode::UNAUTHORIZED, "log in, or send a login token as a bearer");
    prompt::ask_for_token(visit, request).showing(rest::failure(problem))
}
