//! Tells a client that has no token, such as an MCP client, which issuer to ask for one (RFC 9728).

use http::request::Parts;
use http::{HeaderValue, StatusCode, header};
use serde_json::json;

use crate::issuer::resource::Resource;
use crate::issuer::terms::Configured;
use crate::reply::{self, Reply};
use crate::visit::Visit;

/// A resource's metadata is at this path, followed by its own.
const METADATA_PREFIX: &str = "/.well-known/oauth-protected-resource";

/// The `WWW-Authenticate` for a request whose bearer token is missing or will not do. `error` is a code of RFC 6750.
pub(crate) fn challenge(visit: &Visit<'_>, request: &Parts, error: Option<&str>) -> HeaderValue {
    let mut parameters = Vec::from_iter(error.map(|code| format!(r#"error="{code}""#)));
    let covering = resources(visit).filter(|(_, resource)| resource.covers(&visit.visitor.host, request.uri.path()));
    // The deepest resource is the one, and the first issuer that has it.
    if let Some((issuer, resource)) = covering.min_by_key(|(_, resource)| std::cmp::Reverse(resource.path.len())) {
        let Resource { origin, path, .. } = resource;
        let query = plain_query(request);
        parameters.push(format!(r#"resource_metadata="{origin}{METADATA_PREFIX}{path}{query}""#));
        if !issuer.scopes.is_empty() {
            parameters.push(format!(r#"scope="{}""#, issuer.scopes.join(" ")));
        }
    }
    let field = format!("Bearer {}", parameters.join(", "));
    HeaderValue::try_from(field.trim_end()).unwrap_or(HeaderValue::from_static("Bearer"))
}

/// The metadata at `path`, if that is a configured resource's. Any other is left to the routes.
pub(crate) fn metadata(visit: &Visit<'_>, path: &str, request: &Parts) -> Option<Reply> {
    let own_path = path.strip_prefix(METADATA_PREFIX)?;
    let found: Vec<_> = resources(visit)
        .filter(|(_, resource)| resource.is_at(&visit.visitor.host, own_path))
        .collect();
    let (first_issuer, resource) = found.first()?;
    let mut document = json!({
        // Clients demand the very URL that they called.
        "resource": format!("{}{}{}", resource.origin, resource.path, plain_query(request)),
        "authorization_servers": Vec::from_iter(found.iter().map(|(issuer, _)| &issuer.url)),
        "bearer_methods_supported": ["header"],
    });
    if !first_issuer.scopes.is_empty() {
        document["scopes_supported"] = json!(first_issuer.scopes);
    }
    // The document is public, so a client in any page may read it. Its preflight gets the same answer.
    let mut reply = reply::json(StatusCode::OK, &document);
    for name in [
        header::ACCESS_CONTROL_ALLOW_ORIGIN,
        header::ACCESS_CONTROL_ALLOW_HEADERS,
    ] {
        reply.headers_mut().insert(name, HeaderValue::from_static("*"));
    }
    Some(reply)
}

fn resources<'a>(visit: &'a Visit<'_>) -> impl Iterator<Item = (&'a Configured, &'a Resource)> {
    let issuers = visit.settings.issuers.configured();
    issuers.flat_map(|issuer| issuer.resources.iter().map(move |resource| (issuer, resource)))
}

/// The query with its `?`, or nothing if it could not stand between quotes.
fn plain_query(request: &Parts) -> String {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"=&%-._~+/:".contains(&byte);
    match request.uri.query() {
        Some(query) if query.bytes().all(is_plain) => format!("?{query}"),
        _ => String::new(),
    }
}
