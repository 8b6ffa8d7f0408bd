//! Knows every path that proxyd answers itself, and hands each to the page that serves it.

use std::sync::Arc;

use crackbox_relay::body::Body;
use http::request::Parts;
use http::{Method, StatusCode};
use serde_json::json;

use crate::auth::prompt::{CENTRAL_PREFIX, RESERVED_PREFIX};
use crate::auth::protected_resource;
use crate::browser;
use crate::control::{self, ControlPlane};
use crate::dash::Dashboard;
use crate::links::{self, Links};
use crate::login::LoginPages;
use crate::metrics::Metrics;
use crate::mirror::Mirror;
use crate::reply::{self, Refusal, Reply};
use crate::route::Routes;
use crate::route::table::Found;
use crate::tls::Certificates;
use crate::trace::Trace;
use crate::visit::{Connection, Role, Visit, Visitor};

pub(crate) struct OwnPages {
    pub(crate) login: LoginPages,
    pub(crate) control: ControlPlane,
    pub(crate) dashboard: Dashboard,
    pub(crate) links: Links,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) certificates: Arc<Certificates>,
    pub(crate) mirror: Arc<Mirror>,
    pub(crate) routes: Arc<Routes>,
}

#[derive(Clone, Copy)]
pub(crate) enum Page {
    Login {
        prefix: &'static str,
    },
    Dashboard,
    /// `/`, where no route has it.
    Home,
    Control,
    Link,
    /// `/slink/`, which is what `/chat/` used to be called.
    OldLink,
    RouterCallback,
}

impl OwnPages {
    /// Answers the checks of health and readiness, on every listener.
    pub(crate) fn answer_probe(&self, request: &Parts, connection: &Connection) -> Option<Reply> {
        let (status, answer) = match request.uri.path() {
            "/health" if self.is_health_routed(request, connection) => return None,
            "/health" | "/.proxyd/health" if matches!(request.method, Method::GET | Method::HEAD) => {
                (StatusCode::OK, json!({"ok": true}))
            }
            "/.proxyd/ready" if self.mirror.is_current() => (StatusCode::OK, json!({"status": "ok"})),
            "/.proxyd/ready" => (StatusCode::SERVICE_UNAVAILABLE, json!({"status": "store_down"})),
            _ => return None,
        };
        Some(reply::json(status, &answer))
    }

    /// Whether a route at just that path asks for the backend's health in place of ours.
    fn is_health_routed(&self, request: &Parts, connection: &Connection) -> bool {
        let (Role::Routes(listener), Some(visitor)) = (&connection.role, Visitor::new(request, connection, &[])) else {
            return false;
        };
        let found = self.routes.table.read().find(listener, &visitor.host, "/health");
        found.is_some_and(|found| found.entry.handling.key == "/health")
    }

    /// Answers a CA's challenge, a resource's metadata, and every request to a listener that has no routes.
    pub(crate) fn answer_before_routes(
        &self,
        visit: &Visit<'_>,
        path: &str,
        request: &Parts,
    ) -> Option<Result<Reply, Refusal>> {
        if let Some(answer) = self.certificates.challenges.http_answer(path) {
            return Some(Ok(reply::typed(StatusCode::OK, "application/octet-stream", answer)));
        }
        match visit.connection.role {
            Role::Routes(_) => protected_resource::metadata(visit, path, request).map(Ok),
            Role::Redirect(port) => Some(Ok(to_https(&visit.visitor, port, request))),
            Role::Metrics if path == "/metrics" => Some(Ok(self.metrics.render())),
            Role::Metrics => Some(Err(Refusal::no_route())),
        }
    }

    /// The page that has `path`, where `found` is the route that would have it otherwise.
    pub(crate) fn page_at(&self, visit: &Visit<'_>, path: &str, found: Option<&Found>) -> Option<Page> {
        if path.starts_with(RESERVED_PREFIX) {
            return Some(Page::Login {
                prefix: RESERVED_PREFIX,
            });
        }
        let route_path = found.map_or("", |found| &found.entry.handling.key);
        let page = central_page_at(visit, path, route_path)?;
        self.routes.is_central(visit).then_some(page)
    }

    pub(crate) async fn serve(
        &self,
        page: Page,
        visit: &Visit<'_>,
        path: &str,
        request: Parts,
        body: Body,
        trace: &mut Trace<'_>,
    ) -> Result<Reply, Refusal> {
        match page {
            Page::Login { prefix } => {
                self.login
                    .serve(visit, &path[prefix.len()..], request, body, trace)
                    .await
            }
            Page::Dashboard => self.dashboard.serve(visit, path, request, trace).await,
            Page::Home if browser::is_navigation(&request) => Ok(reply::redirect(StatusCode::FOUND, "/dash/")),
            Page::Home => Err(Refusal::no_route()),
            Page::Control => self.control.serve(visit, request, body, trace).await,
            Page::Link => self.links.serve(visit, path, request, body).await,
            Page::OldLink => Ok(links::redirect_old_link(path, &request)),
            Page::RouterCallback => self.links.serve_callback(visit, request, body).await,
        }
    }
}

/// The pages that only the central origin has. All win over a shorter route, but most give way to one at their own
/// path.
fn central_page_at(visit: &Visit<'_>, path: &str, route_path: &str) -> Option<Page> {
    let unless_routed = |prefix: &str, page: Page| (!route_path.starts_with(prefix)).then_some(page);
    if path.starts_with(CENTRAL_PREFIX) {
        Some(Page::Login { prefix: CENTRAL_PREFIX })
    } else if path.starts_with("/dash/") || (path == "/dash" && route_path != path) {
        unless_routed("/dash/", Page::Dashboard)
    } else if path == "/" {
        route_path.is_empty().then_some(Page::Home)
    } else if path.starts_with("/chat/") {
        unless_routed("/chat/", Page::Link)
    } else if path.starts_with("/hook/") {
        unless_routed("/hook/", Page::Link)
    } else if path.starts_with("/slink/") {
        unless_routed("/slink/", Page::OldLink)
    } else if links::is_callback(path) {
        (route_path != path && visit.settings.router().is_some()).then_some(Page::RouterCallback)
    } else {
        (control::owns(path) && route_path != "/mcp").then_some(Page::Control)
    }
}

fn to_https(visitor: &Visitor, port: u16, request: &Parts) -> Reply {
    let is_ipv6 = visitor.host.contains(':');
    let host = if is_ipv6 {
        format!("[{}]", visitor.host)
    } else {
        visitor.host.to_string()
    };
    let port = if port == 443 { String::new() } else { format!(":{port}") };
    reply::redirect(
        StatusCode::MOVED_PERMANENTLY,
        format!("https://{host}{port}{}", request.uri),
    )
}
