//! Brings a route into the one spelling that is stored, and refuses one that cannot be served.

use crackbox_policy::Host;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::handling::Handling;
use super::{MAIN_LISTENER, Route};
use crate::path::Path;

const ESCAPED_IN_PATHS: &AsciiSet = &CONTROLS
    .add(b' ')
    .add(b'"')
    .add(b'<')
    .add(b'>')
    .add(b'`')
    .add(b'?')
    .add(b'#');

pub(crate) fn canonical_route(mut route: Route) -> Result<Route, String> {
    for text in [
        &mut route.backend,
        &mut route.id,
        &mut route.group,
        &mut route.title,
        &mut route.redirect_to,
        &mut route.gated_by,
    ] {
        *text = text.trim().into();
    }
    route.path = canonical_path(&route.path)?;
    route.host = canonical_host(&route.host)?;
    route.listener = canonical_listener(&route.listener);
    let is_short_line = |text: &str| text.len() <= 256 && !text.contains(char::is_control);
    if !is_short_line(&route.title) {
        return Err("a title is one short line".into());
    }
    if !(is_name(&route.id) && is_name(&route.listener) && is_short_line(&route.group)) {
        return Err("an id or listener is up to 128 letters, digits and ._-:@, and a group is one short line".into());
    }
    Handling::of(&route)?;
    Ok(route)
}

/// The path is escaped just where it must be, so that it can stand in a URL or a header.
pub(crate) fn canonical_path(text: &str) -> Result<String, String> {
    let text = text.trim();
    let is_plain = text.len() <= 1024 && !text.contains(['?', '#', '*']) && !text.split('/').any(|name| name == "..");
    match Path::parse(text) {
        Ok(path) if is_plain && path.careless.is_empty() => {
            Ok(utf8_percent_encode(&path.key, ESCAPED_IN_PATHS).to_string())
        }
        _ => Err("write a path such as /api/ for a prefix or /api for itself, with no query or wildcard".into()),
    }
}

pub(crate) fn canonical_host(text: &str) -> Result<String, String> {
    let text = text.trim();
    let (wildcard, name) = match text.strip_prefix("*.") {
        Some(parent) => ("*.", parent),
        None => ("", text),
    };
    match name.parse::<Host>() {
        Ok(host) => Ok(format!("{wildcard}{host}")),
        Err(_) if text.is_empty() => Ok(String::new()),
        Err(_) => Err("write a host such as app.example.com or *.example.com, with no scheme or port".into()),
    }
}

/// The main listener's canonical name is empty.
pub(crate) fn canonical_listener(text: &str) -> String {
    let name = text.trim().to_ascii_lowercase();
    if name == MAIN_LISTENER { String::new() } else { name }
}

fn is_name(text: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"._-:@".contains(&byte);
    text.len() <= 128 && text.bytes().all(is_allowed)
}
