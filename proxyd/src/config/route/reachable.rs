//! Refuses a new route that no request would ever reach. One that is already stored is still loaded.

use std::net::IpAddr;

use super::Route;

/// What follows `/v1/` in the paths of the control plane.
const RESOURCES: [&str; 8] = [
    "audit",
    "grants",
    "invites",
    "network_rules",
    "route_tokens",
    "routes",
    "secrets",
    "users",
];

/// `public_host` is the host of `AUTH_BASE_URL`, where that is known.
pub(crate) fn check_reachable(route: &Route, public_host: Option<&str>) -> Result<(), String> {
    let path = route.path.as_str();
    if path.starts_with("/.proxyd/") {
        return Err(format!(
            "proxyd answers {path} itself on every host; choose another path"
        ));
    }
    let wildcard_parent = route.host.strip_prefix("*.");
    if wildcard_parent.is_some_and(|parent| parent.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()) {
        return Err("an address has no names below it; leave the *. out".into());
    }
    let is_central = route.listener.is_empty() && (route.host.is_empty() || public_host == Some(&route.host));
    if is_central && (path.starts_with("/auth/") || is_control_plane(path)) {
        return Err(format!(
            "proxyd answers {path} itself there; choose another path, or give the route a host or listener of its own"
        ));
    }
    Ok(())
}

/// Whether a path of the central origin is REST's. `/mcp` is not listed, since it gives way to a route.
pub(crate) fn is_control_plane(path: &str) -> bool {
    let resource = path.strip_prefix("/v1/").and_then(|rest| rest.split('/').next());
    matches!(path, "/openapi.json" | "/v1/metrics") || resource.is_some_and(|name| RESOURCES.contains(&name))
}
