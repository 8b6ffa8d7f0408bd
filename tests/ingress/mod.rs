//! `proxyd`.

mod browser;
mod control;
mod examples;
mod forwarding;
mod identity;
mod login;
mod operation;
mod providers;
mod resources;
mod routing;
mod tls;

use serde_json::{Value, json};

use crate::harness::edge::ORIGIN;

/// A route to the test origin, with `extra` on top.
fn route(path: &str, auth: &str, extra: Value) -> Value {
    let mut route = json!({"path": path, "backend": ORIGIN, "auth": auth});
    route.as_object_mut().unwrap().extend(extra.as_object().cloned().unwrap());
    route
}

fn open(path: &str) -> Value {
    route(path, "public", json!({}))
}
