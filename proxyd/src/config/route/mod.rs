//! A route as operators write it. Its JSON is a stored format: fields may be added, never changed.

pub(crate) mod canonical;
pub(crate) mod handling;
pub(crate) mod reachable;

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::rate_limit::RateLimit;

/// The listener of `PROXYD_LISTEN`, which has the control plane and every route that names no other.
pub(crate) const MAIN_LISTENER: &str = "main";

/// Where requests for a path go, and who may send them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Route {
    /// A prefix if it ends in a slash, and otherwise exact.
    #[schemars(example = &"/app/")]
    pub(crate) path: String,
    /// An http://, https:// or h2c:// URL.
    #[serde(default, skip_serializing_if = "is_unset")]
    #[schemars(example = &"http://app:8080")]
    pub(crate) backend: String,
    /// Who may come in: user is anyone who is signed in, unless require_groups limits that.
    pub(crate) auth: Auth,
    /// What a user's list of apps calls it. A public route is listed only if it has one.
    #[serde(default, skip_serializing_if = "is_unset")]
    pub(crate) title: String,
    /// Leave it out of users' lists of apps.
    #[serde(default, skip_serializing_if = "is_unset")]
    pub(crate) unlisted: bool,
    /// A name to find it by, and the audience of its assertions.
    #[serde(default, skip_serializing_if = "is_unset")]
    pub(crate) id: String,
    /// Routes of one group can be deleted together. It does not limit who may come in.
    #[serde(default, skip_serializing_if = "is_unset")]
    pub(crate) group: String,
    /// Only for this host; *.example.com is any one label below.
    #[serde(default, skip_serializing_if = "is_unset")]
    pub(crate) host: String,
    /// Which listener serves it; main by default.
    #[serde(default, skip_serializing_if = "is_unset")]
    pub(crate) listener: String,
    /// Take the route's path off, and send it in X-Forwarded-Prefix.
    #[serde(default, skip_serializing_if = "is_unset")]
    pub(crate) strip_prefix: bool,
    /// For an app that knows nothing of its prefix: put it in front of every redirect and cookie path.
    #[serde(default, skip_serializing_if = "is_unset")]
    pub(crate) rewrite_paths: bool,
    /// Pass on doubled slashes below the route's path, as in /thumb/https://img.example/a.png.
    #[serde(default, skip_serializing_if = "is_unset")]
    pub(crate) keep_slashes: bool,
    /// Send the backend's own name as Host.
    #[serde(default, skip_serializing_if = "is_unset")]
    pub(crate) rewrite_host: bool,
    /// Answer 302 to here, before any login, in place of a backend.
    #[serde(default, skip_serializing_if = "is_unset")]
    pub(crate) redirect_to: String,
    /// The caller needs one of these groups; * and ** are globs.
    #[serde(default, deserialize_with = "null_as_empty", skip_serializing_if = "is_unset")]
    #[schemars(title = "Limit to groups")]
    pub(crate) require_groups: Vec<String>,
    #[serde(default, skip_serializing_if = "is_unset")]
    pub(crate) forward_auth: Option<ForwardAuth>,
    /// The variable with the secret of auth "bearer"; CHANNEL_SECRET by default.
    #[serde(default, skip_serializing_if = "is_unset")]
    pub(crate) bearer_variable: String,
    /// Set on each request; an empty value removes one.
    #[serde(default, skip_serializing_if = "is_unset")]
    pub(crate) headers: BTreeMap<String, String>,
    /// Set on each reply; an empty value removes one.
    #[serde(default, skip_serializing_if = "is_unset")]
    pub(crate) response_headers: BTreeMap<String, String>,
    /// Authorization or Cookie, to pass on a credential that proxyd used.
    #[serde(default, deserialize_with = "null_as_empty", skip_serializing_if = "is_unset")]
    pub(crate) preserve_headers: Vec<String>,
    #[serde(default, skip_serializing_if = "is_unset")]
    pub(crate) rate_limit: Option<RateLimit>,
    /// Bytes; 100 MiB by default.
    #[serde(default, skip_serializing_if = "is_unset")]
    pub(crate) max_body: Option<u64>,
    /// Seconds; 5 by default.
    #[serde(default, skip_serializing_if = "is_unset")]
    pub(crate) connect_timeout: Option<u32>,
    /// Seconds from the end of the upload to the reply's head; 60 by default.
    #[serde(default, skip_serializing_if = "is_unset")]
    pub(crate) response_timeout: Option<u32>,
    /// Seconds that a streamed reply or a WebSocket may last; a day by default.
    #[serde(default, skip_serializing_if = "is_unset")]
    pub(crate) stream_timeout: Option<u32>,
    /// Refuse paths with %2F or a backslash.
    #[serde(default, skip_serializing_if = "is_unset")]
    pub(crate) reject_encoded_slashes: bool,
    /// `arizuko route apply` takes it only while this variable is set.
    #[serde(default, skip_serializing_if = "is_unset")]
    pub(crate) gated_by: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Auth {
    Public,
    Optional,
    User,
    Operator,
    Basic,
    Bearer,
    Forward,
}

/// The service that judges each request of a route with auth "forward".
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct ForwardAuth {
    /// It gets a GET with the request's headers, and answers 2xx to let it in.
    pub(crate) url: String,
    /// Taken from its answer, beside X-Authenticated-User.
    #[serde(default, skip_serializing_if = "is_unset")]
    pub(crate) copy_headers: Vec<String>,
    /// Where a browser goes on 401, with return_to added.
    #[serde(default, skip_serializing_if = "is_unset")]
    pub(crate) login_url: String,
    /// Its session cookies, which the backend never sees. With none named, the backend sees no cookie.
    #[serde(default, skip_serializing_if = "is_unset")]
    pub(crate) cookies: Vec<String>,
}

impl Route {
    /// Its listener, host and path as one key. No two routes have the same place.
    pub(crate) fn place(&self) -> String {
        format!("{} {} {}", self.listener, self.host, self.path)
    }
}

fn is_unset<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// Go writes an empty list as `null`.
fn null_as_empty<'de, D: serde::Deserializer<'de>>(from: D) -> Result<Vec<String>, D::Error> {
    Option::deserialize(from).map(Option::unwrap_or_default)
}
