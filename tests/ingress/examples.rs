//! What `examples` holds for proxyd.

use std::path::Path;

use serde_json::json;

use super::route;
use crate::harness::edge::{HMAC_SECRET, login};
use crate::harness::{Run, World, python, repository};

#[test]
fn workspaces_come_and_go_beside_a_terminal() {
    need!(&python());
    let world = World::new();
    world
        .shell(&format!("cp {}/* . && sed -i 's/:808.\"/:0\"/' proxyd.toml", repository("examples/workspaces")))
        .succeeds();
    let binaries = Path::new(env!("CARGO_BIN_EXE_proxyd")).parent().unwrap();
    world
        .command(python())
        .arg("demo.py")
        .env("PATH", binaries)
        .succeeds()
        .says("ok: it closes when her workspace is removed");
}

#[test]
fn the_python_backend_verifies_identities() {
    need!(&python());
    let world = World::new();
    let mut backend = world.command(python());
    let backend = backend
        .args([&repository("examples/verify-identity/backend.py"), "/app/", "0"])
        .env("PROXYD_HMAC_SECRET", HMAC_SECRET)
        .start();
    let to_it = json!({"backend": format!("http://127.0.0.1:{}", backend.line_after("listening on "))});
    let edge = world.edge(json!([route("/app/", "optional", to_it.clone()), route("/other/", "user", to_it)]), "");
    let ask = |path: &str| edge.ask(&format!("GET {path}\n{}", login("ann", "a/b")));
    assert_eq!(ask("/app/").is(200).json(), json!({"sub": "ann", "name": "ann", "groups": ["a/b"]}));
    ask("/other/").is(401);
    edge.ask("GET /app/\nX-User-Sub: ann").is(401);
}
