//! A route in force, with everything that can be decided before a request comes.

use std::sync::{Arc, Once};

use crackbox_relay::Cutter;
use http::HeaderName;

use super::counts::Counts;
use super::health::Health;
use crate::backend::Backend;
use crate::config::route::handling::{Action, Handling};
use crate::config::route::{Auth, Route};
use crate::path::Path;
use crate::visit::Visitor;

pub(crate) const DAV_PREFIX: &str = "/dav/";

pub(crate) struct Entry {
    pub(crate) route: Route,
    pub(crate) place: String,
    pub(crate) handling: Handling,
    pub(crate) guard: Option<Guard>,
    /// Cutting this ends the route's open streams.
    pub(crate) cutter: Arc<Cutter>,
    pub(crate) counts: Arc<Counts>,
    pub(crate) health: Arc<Health>,
    /// The log is told once that the backend's cookie is dropped.
    pub(crate) cookie_warning: Once,
}

/// A check that a route gets for its path, on top of its `auth`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Guard {
    /// The path must hold the token of a link.
    Link,
    /// The caller must be known, and stay within the folders of their groups.
    Dav,
}

impl Guard {
    fn of(key: &str) -> Option<Self> {
        match key {
            "/chat/" | "/hook/" => Some(Self::Link),
            _ if key.starts_with(DAV_PREFIX) => Some(Self::Dav),
            _ => None,
        }
    }
}

impl Entry {
    pub(super) fn new(route: Route) -> Result<Self, String> {
        let handling = Handling::of(&route)?;
        Ok(Self {
            place: route.place(),
            guard: Guard::of(&handling.key),
            handling,
            route,
            cutter: Arc::default(),
            counts: Arc::default(),
            health: Arc::default(),
            cookie_warning: Once::new(),
        })
    }

    /// The name by which assertions, logs and metrics know the route: its id, or else its path.
    pub(crate) fn audience(&self) -> &str {
        if self.route.id.is_empty() {
            &self.route.path
        } else {
            &self.route.id
        }
    }

    /// A request's path, without the route's own if that is stripped.
    pub(crate) fn below<'a>(&self, path: &'a Path<'_>) -> &'a str {
        let segments = self.handling.stripped.as_ref().map_or(0, |prefix| prefix.segments);
        path.below(segments)
    }

    /// The address of a file as the backend itself would write it.
    pub(crate) fn address_at(&self, backend: &Backend, visitor: &Visitor, path: &Path<'_>) -> String {
        let host = if self.route.rewrite_host {
            &backend.authority
        } else {
            &visitor.host_field
        };
        let host = host.to_str().unwrap_or_default();
        format!("{}://{host}{}{}", backend.scheme(), backend.path, self.below(path))
    }

    /// Whether a session's cookie counts here.
    pub(super) fn takes_logins(&self) -> bool {
        self.guard == Some(Guard::Dav) || matches!(self.route.auth, Auth::Optional | Auth::User | Auth::Operator)
    }

    /// Whether the backend gets this header even if it held a credential that proxyd used.
    pub(crate) fn preserves(&self, name: &HeaderName) -> bool {
        let is_named = |listed: &String| listed.trim().eq_ignore_ascii_case(name.as_str());
        self.route.preserve_headers.iter().any(is_named)
    }

    /// Whether some callers are turned away.
    pub(super) fn is_guarded(&self) -> bool {
        self.guard.is_some() || !matches!(self.route.auth, Auth::Public | Auth::Optional)
    }

    /// Whether this route guards a part of the backend to which `wider` leads on other terms.
    pub(super) fn guards_part_of(&self, wider: &Self) -> bool {
        let (Action::Forward(own), Action::Forward(other)) = (&self.handling.action, &wider.handling.action) else {
            return false;
        };
        let is_part = own.authority == other.authority && self.handling.key.len() > wider.handling.key.len();
        let is_on_same_terms = self.guard == wider.guard && has_same_terms(&self.route, &wider.route);
        is_part && self.is_guarded() && !is_on_same_terms
    }

    /// Replaces `before`. Its streams go on if the change leaves alone where they go and who may have them.
    pub(super) fn take_over(&mut self, before: &Self) {
        self.counts = before.counts.clone();
        if self.route.backend == before.route.backend {
            self.health = before.health.clone();
        }
        if has_same_terms(&self.route, &before.route) {
            self.cutter = before.cutter.clone();
        } else {
            before.cutter.cut();
        }
    }
}

fn has_same_terms(one: &Route, other: &Route) -> bool {
    one.backend == other.backend
        && one.auth == other.auth
        && one.require_groups == other.require_groups
        && one.forward_auth == other.forward_auth
        && one.bearer_variable == other.bearer_variable
}
