//! Tests of `proxyd`, and the helpers that build their routes.

mod acme;
mod apps;
mod authd;
mod browser;
mod control;
mod dav;
mod examples;
mod forwarding;
mod identity;
mod issuers;
mod links;
mod login;
mod operation;
mod provider_quirks;
mod providers;
mod real_provider;
mod resources;
mod rotation;
mod routing;
mod team;
mod tls;
mod tool_names;

use serde_json::{Value, json};

use crate::harness::edge::ORIGIN;

/// A route to the test origin, with `extra` on top.
fn route(path: &str, auth: &str, extra: Value) -> Value {
    merged(json!({"path": path, "backend": ORIGIN, "auth": auth}), extra)
}

/// Two JSON objects as one. Where both have a key, `extra` wins.
fn merged(mut base: Value, extra: Value) -> Value {
    for (key, value) in extra.as_object().unwrap() {
        base[key] = value.clone();
    }
    base
}

/// Escapes every byte, so that any text survives in a query.
fn percent_encoded(text: &str) -> String {
    text.bytes().map(|byte| format!("%{byte:02X}")).collect()
}

fn screenshot_folder() -> String {
    let folder = crate::harness::repository("target/screenshots");
    std::fs::create_dir_all(&folder).unwrap();
    folder
}

fn public_route(path: &str) -> Value {
    route(path, "public", json!({}))
}
