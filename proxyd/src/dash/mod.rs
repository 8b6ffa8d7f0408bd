//! Serves the dashboard: one page and its scripts, built into the binary. It only calls `/v1/`, as its visitor.

use std::sync::Arc;

use http::StatusCode;
use http::request::Parts;

use crate::auth::Authenticator;
use crate::reply::{self, Refusal, Reply};
use crate::trace::Trace;
use crate::visit::Visit;

/// With trusted types demanded and none defined, no script can turn text into markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; form-action 'self'; \
                      base-uri 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'";
const SCRIPT_TYPE: &str = "text/javascript; charset=utf-8";

pub(crate) struct Dashboard {
    pub(crate) auth: Arc<Authenticator>,
}

impl Dashboard {
    /// Every path that is not a script's gets the one page, whose script reads the path.
    pub(crate) async fn serve(
        &self,
        visit: &Visit<'_>,
        path: &str,
        mut request: Parts,
        trace: &mut Trace<'_>,
    ) -> Result<Reply, Refusal> {
        let Some(name) = path.strip_prefix("/dash/") else {
            return Ok(reply::redirect(StatusCode::FOUND, "/dash/"));
        };
        if let Some(script) = script(name) {
            return Ok(reply::typed(StatusCode::OK, SCRIPT_TYPE, script));
        }
        let Some(mut caller) = self.auth.logged_in(visit, &mut request).await? else {
            return Err(self.auth.ask_to_log_in(visit, &request));
        };
        caller.enter_in(trace);
        Ok(reply::html(StatusCode::OK, POLICY, include_str!("index.html")))
    }
}

fn script(name: &str) -> Option<&'static str> {
    match name {
        "main.js" => Some(include_str!("main.js")),
        "kit.js" => Some(include_str!("kit.js")),
        "table.js" => Some(include_str!("table.js")),
        "form.js" => Some(include_str!("form.js")),
        "chart.js" => Some(include_str!("chart.js")),
        "account.js" => Some(include_str!("account.js")),
        "activity.js" => Some(include_str!("activity.js")),
        "apps.js" => Some(include_str!("apps.js")),
        "changes.js" => Some(include_str!("changes.js")),
        "folders.js" => Some(include_str!("folders.js")),
        "links.js" => Some(include_str!("links.js")),
        "people.js" => Some(include_str!("people.js")),
        "routes.js" => Some(include_str!("routes.js")),
        "secrets.js" => Some(include_str!("secrets.js")),
        _ => None,
    }
}

/// What the login and chat pages load, on any origin.
pub(crate) fn shared_asset(name: &str) -> Option<Reply> {
    match name {
        "style.css" => Some(reply::typed(
            StatusCode::OK,
            "text/css; charset=utf-8",
            include_str!("style.css"),
        )),
        "login.js" => Some(reply::typed(StatusCode::OK, SCRIPT_TYPE, include_str!("login.js"))),
        "chat.js" => Some(reply::typed(StatusCode::OK, SCRIPT_TYPE, include_str!("chat.js"))),
        _ => None,
    }
}
