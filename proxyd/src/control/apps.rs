//! The operation that lists the apps which a user may open. It tells nothing of backends, or of anyone else's apps.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use url::Url;

use super::operation::{Call, Operation, Running};
use super::page::{Listed, PAGE_SIZE, Page};
use crate::auth::sessions::identity_of;
use crate::config::route::{Auth, Route};
use crate::identity::Identity;
use crate::problem::Problem;
use crate::route::entry::{Entry, Guard};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Whose {
    /// By default your own. An operator may ask for anyone's.
    sub: Option<String>,
    #[serde(default)]
    after: String,
}

#[derive(Serialize, JsonSchema)]
struct App {
    /// The route's title, or else its host and path.
    title: String,
    url: String,
    #[serde(skip)]
    place: String,
}

pub(super) fn operations() -> Vec<Operation> {
    let about = "List the apps that you may open";
    vec![Operation::new("grants.apps", "GET /v1/grants/apps 200", about, list).for_users()]
}

fn list(call: &Call<'_>, Whose { sub, after }: Whose) -> Result<Page<App>, Problem> {
    let daemon = call.daemon()?;
    let identity = identity(call, daemon, sub)?;
    let entries = daemon.routes.after(&after);
    let open = entries
        .iter()
        .filter(|entry| is_app(entry) && is_open(entry, &identity));
    let apps = open.filter_map(|entry| {
        let route = &entry.route;
        Some(App {
            title: title_of(route),
            url: url_of(route, daemon, &call.asker.origin)?,
            place: entry.place.clone(),
        })
    });
    Ok(Page::of(apps, PAGE_SIZE))
}

fn identity(call: &Call<'_>, daemon: &Running, sub: Option<String>) -> Result<Arc<Identity>, Problem> {
    let signer = &daemon.settings.get().signer;
    let identity = match sub.filter(|sub| *sub != call.asker.sub) {
        None => Identity::new(&call.asker.sub, "", call.asker.groups.clone(), signer),
        Some(sub) => {
            call.require_operator()?;
            identity_of(call.store, &call.user(&sub)?, signer)?
        }
    };
    identity.ok_or_else(|| Problem::bad_request("that is not a subject"))
}

/// The address of a route that anyone can open may be its only protection, so one is listed only if that is surely meant.
fn is_app(entry: &Entry) -> bool {
    let route = &entry.route;
    if route.unlisted || route.host.starts_with('*') || entry.guard == Some(Guard::Link) {
        return false;
    }
    let takes_logins = matches!(route.auth, Auth::User | Auth::Operator | Auth::Optional);
    let is_front_page = route.auth == Auth::Public && route.path == "/";
    !route.title.is_empty() || (route.redirect_to.is_empty() && (takes_logins || is_front_page))
}

fn is_open(entry: &Entry, identity: &Identity) -> bool {
    let route = &entry.route;
    let has_role = match route.auth {
        Auth::Operator => identity.is_operator(),
        Auth::Bearer => false,
        _ => true,
    };
    let has_folders = entry.guard != Some(Guard::Dav) || !identity.groups.is_empty();
    has_role && has_folders && (route.require_groups.is_empty() || identity.is_in_any(&route.require_groups))
}

fn title_of(route: &Route) -> String {
    if !route.title.is_empty() {
        return route.title.clone();
    }
    let path = percent_encoding::percent_decode_str(&route.path).decode_utf8_lossy();
    let address = format!("{}{path}", route.host);
    match address.trim_matches('/') {
        "" if route.listener.is_empty() => "Front page".into(),
        "" => route.listener.clone(),
        name => name.into(),
    }
}

/// The main listener is reached as `origin` is, which may be through a load balancer.
fn url_of(route: &Route, daemon: &Running, origin: &str) -> Option<String> {
    let listener = daemon
        .routes
        .listeners
        .iter()
        .find(|bound| bound.name == route.listener)?;
    let mut url = Url::parse(if origin.is_empty() { "http://localhost" } else { origin }).ok()?;
    if !listener.name.is_empty() || origin.is_empty() {
        url.set_scheme(if listener.is_tls { "https" } else { "http" }).ok()?;
        url.set_port(Some(listener.port)).ok()?;
    }
    match route.host.parse() {
        Ok(address) => url.set_ip_host(address).ok()?,
        Err(_) if route.host.is_empty() => {}
        Err(_) => url.set_host(Some(&route.host)).ok()?,
    }
    url.set_path(&route.path);
    Some(url.into())
}

impl Listed for App {
    const PLURAL: &'static str = "apps";

    fn cursor(&self) -> String {
        self.place.clone()
    }
}
