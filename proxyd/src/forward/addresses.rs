//! Translates between the addresses that a backend knows its pages by and those at which visitors find them.

use http::{HeaderMap, HeaderName, HeaderValue, header};

use crate::backend::Backend;
use crate::path::Path;
use crate::route::entry::Entry;
use crate::visit::Visitor;

/// How one request's route moves paths: what is below `inner` at the backend is below `outer` for the visitor.
pub(super) struct Addresses {
    inner: String,
    outer: String,
    /// The path that the backend was asked for.
    sent: String,
    /// What the paths below `inner` that the route leads to begin with.
    covered: String,
    /// The visitor's origin.
    origin: String,
    /// The hosts and ports by which the visitor's site may be named.
    public_names: [HeaderValue; 2],
    backend_name: HeaderValue,
}

/// Whose address a link holds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Site {
    /// It is a path alone.
    Unnamed,
    Public,
    Backend,
}

impl Addresses {
    pub(super) fn new(visitor: &Visitor, entry: &Entry, backend: &Backend, path: &Path<'_>) -> Self {
        let stripped = entry.handling.stripped.as_ref().map(|prefix| &prefix.field);
        let outer = visitor.prefix_with(stripped);
        Self {
            inner: backend.path.clone(),
            outer: outer.as_ref().map_or("", text_of).into(),
            sent: [&backend.path, entry.below(path)].concat(),
            covered: if stripped.is_some() {
                String::new()
            } else {
                entry.route.path.clone()
            },
            origin: visitor.origin(),
            public_names: [visitor.authority.clone(), visitor.host_field.clone()],
            backend_name: backend.authority.clone(),
        }
    }

    /// Mends the headers that lead somewhere. Unless `every_path`, only what can mean nothing but the backend itself.
    pub(super) fn mend_reply(&self, headers: &mut HeaderMap, every_path: bool) {
        let mend = |link: &str| {
            let (site, target) = self.split(link)?;
            let is_meant = every_path || site == Site::Backend || self.is_surely_inside(path_of(target));
            self.outward(site, target).filter(|_| is_meant)
        };
        edit_each(headers, header::LOCATION, mend);
        edit_each(headers, header::CONTENT_LOCATION, mend);
        edit_each(headers, header::REFRESH, |value| {
            let start = value.to_ascii_lowercase().find("url=")? + "url=".len();
            let link = value[start..].trim_matches([' ', '"', '\'']);
            Some(format!("{}{}", &value[..start], mend(link)?))
        });
        if every_path {
            edit_each(headers, header::SET_COOKIE, |line| self.cookie_outward(line));
        }
    }

    /// Whose address `link` is, and its path with all that follows. `None` if it is relative, or another site's.
    pub(super) fn split<'a>(&self, link: &'a str) -> Option<(Site, &'a str)> {
        if link.starts_with('/') && !link.starts_with("//") {
            return Some((Site::Unnamed, link));
        }
        let (scheme, rest) = link.split_once("//")?;
        let default_port = match &*scheme.to_ascii_lowercase() {
            "" | "http:" => ":80",
            "https:" => ":443",
            _ => return None,
        };
        let (authority, target) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
        let is_named = |name: &HeaderValue| {
            let name = text_of(name).trim_end_matches(default_port);
            name.eq_ignore_ascii_case(authority.trim_end_matches(default_port))
        };
        if self.public_names.iter().any(is_named) {
            Some((Site::Public, target))
        } else {
            is_named(&self.backend_name).then_some((Site::Backend, target))
        }
    }

    /// The visitor's link for a target of the backend's. `None` if the route does not lead there.
    pub(super) fn outward(&self, site: Site, target: &str) -> Option<String> {
        let moved = format!("{}{}", self.outer, below(target, &self.inner)?);
        // A browser reads two slashes as the start of another site's name.
        let is_safe_alone = moved.starts_with('/') && !moved.starts_with("//") && !moved.starts_with("/\\");
        Some(if site == Site::Unnamed && is_safe_alone {
            moved
        } else {
            format!("{}{moved}", self.origin)
        })
    }

    /// How many bytes at the end of `target` are also the end of its link.
    pub(super) fn kept_of(&self, target: &str) -> usize {
        target.len().saturating_sub(self.inner.len())
    }

    /// What is left of a visitor's target without the prefix of a trusted proxy.
    pub(super) fn as_routed<'a>(&self, target: &'a str, entry: &Entry) -> &'a str {
        let own = entry.handling.stripped.as_ref().map_or(0, |prefix| prefix.field.len());
        below(target, &self.outer[..self.outer.len().saturating_sub(own)]).unwrap_or(target)
    }

    /// Whether a backend that wrote this path has already put `X-Forwarded-Prefix` in front.
    pub(super) fn is_already_outward(&self, path: &str) -> bool {
        let asked = self.outward(Site::Unnamed, &self.sent).unwrap_or_default();
        is_within(path, &asked) || (is_within(path, &self.outer) && !is_within(path, &self.sent))
    }

    /// Any other path may be meant for another route, or have the prefix already.
    fn is_surely_inside(&self, path: &str) -> bool {
        let differs_by_last_slash =
            |one: &str, other: &str| one.strip_suffix('/').is_some_and(|bare| is_same(bare, other));
        let is_covered = below(path, &self.inner).is_some_and(|rest| rest.starts_with(&self.covered));
        let has_prefix = self.outer.len() > self.inner.len() && below(path, &self.outer).is_some();
        differs_by_last_slash(path, &self.sent)
            || differs_by_last_slash(&self.sent, path)
            || (!self.inner.is_empty() && is_covered && !has_prefix)
    }

    fn cookie_outward(&self, line: &str) -> Option<String> {
        // Browsers refuse such a cookie with any path but `/`.
        if line.starts_with("__Host-") {
            return None;
        }
        let mut parts: Vec<String> = line.split(';').map(String::from).collect();
        for attribute in parts.iter_mut().skip(1) {
            if let Some((name, path)) = attribute.split_once('=')
                && name.trim().eq_ignore_ascii_case("path")
            {
                // A path above the backend's own covers all of the route.
                let rest = below(path.trim(), &self.inner).filter(|rest| !rest.is_empty());
                *attribute = format!("{name}={}{}", self.outer, rest.unwrap_or("/"));
            }
        }
        Some(parts.join(";"))
    }
}

/// Replaces each value of a header for which `edit` has another.
pub(super) fn edit_each(headers: &mut HeaderMap, name: HeaderName, edit: impl Fn(&str) -> Option<String>) {
    let header::Entry::Occupied(mut values) = headers.entry(name) else {
        return;
    };
    for value in values.iter_mut() {
        let edited = str::from_utf8(value.as_bytes()).ok().and_then(&edit);
        if let Some(edited) = edited.and_then(|text| HeaderValue::from_bytes(text.as_bytes()).ok()) {
            *value = edited;
        }
    }
}

pub(super) fn path_of(target: &str) -> &str {
    target.split(['?', '#']).next().unwrap_or_default()
}

fn text_of(value: &HeaderValue) -> &str {
    value.to_str().unwrap_or_default()
}

/// What follows `prefix`, if that ends with a whole segment of `target`.
fn below<'a>(target: &'a str, prefix: &str) -> Option<&'a str> {
    let rest = target.strip_prefix(prefix)?;
    (rest.is_empty() || rest.starts_with(['/', '?', '#'])).then_some(rest)
}

/// A backend may escape other characters than the client did.
fn is_same(one: &str, other: &str) -> bool {
    matches!((Path::parse(one), Path::parse(other)), (Ok(one), Ok(other)) if one.key == other.key)
}

fn is_within(path: &str, folder: &str) -> bool {
    let (Ok(path), Ok(folder)) = (Path::parse(path), Path::parse(folder)) else {
        return false;
    };
    below(&path.key, folder.key.trim_end_matches('/')).is_some()
}
