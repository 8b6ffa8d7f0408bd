//! Tests signing in, bearer tokens and MCP's login against Glewlwyd, a real OpenID provider.

use serde_json::{Value, json};

use super::login::location_path;
use super::route;
use crate::harness::edge::{Edge, PASSWORD};
use crate::harness::issuers::Glewlwyd;
use crate::harness::{Run, World, python, raw, repository};

/// Starts both, with `keys` at the end of the block of the provider `corp`.
fn start<'a>(world: &'a World, keys: &str) -> (Glewlwyd, Edge<'a>) {
    let address = format!("127.0.0.1:{}", raw::free_port());
    let origin = format!("http://{address}");
    let mcp = format!("{origin}/mcp");
    let glewlwyd = Glewlwyd::start(
        world,
        &format!("{origin}/auth/corp/callback"),
        &[&mcp, &format!("{mcp}?names=portable")],
    );
    let url = &glewlwyd.issuer;
    let config = format!(
        "[[issuer]]\nname = 'corp'\nurl = '{url}'\naudiences = ['api']\nscopes = ['api']
        [[provider]]\nname = 'corp'\nurl = '{url}'\nclient_id = 'client'\nclient_secret_variable = 'SECRET'\n{keys}"
    );
    let mut proxyd = world.proxyd(json!([route("/app/", "user", json!({}))]), &config);
    proxyd.envs([
        ("SECRET", "client-secret"),
        ("AUTH_BASE_URL", &origin),
        ("PROXYD_LISTEN", &address),
    ]);
    (glewlwyd, world.edge_from(&mut proxyd))
}

/// Returns who `username` is here, or the status of the refusal.
fn sign_in(glewlwyd: &Glewlwyd, edge: &Edge<'_>, username: &str) -> Result<Value, u16> {
    let sent = edge.ask("GET /auth/corp").is(303);
    let back = glewlwyd.consent(edge.world, &sent.field("location"), username);
    let callback = &back[back.find("/auth/").unwrap()..];
    let done = edge.ask(&format!("GET {callback}\n{}", sent.cookies()));
    if done.status != 303 {
        return Err(done.status);
    }
    assert_eq!(location_path(&done), "/dash/");
    Ok(edge.ask(&format!("GET /auth/me\n{}", done.cookies())).is(200).json())
}

fn bearer(world: &World, glewlwyd: &Glewlwyd, grant: &str) -> String {
    let script = format!(
        "curl -fsS -u client:client-secret {}/token -d 'scope=api&{grant}'",
        glewlwyd.issuer
    );
    let tokens: Value = serde_json::from_str(&world.shell(&script).succeeds().stdout).unwrap();
    format!("Authorization: Bearer {}", tokens["access_token"].as_str().unwrap())
}

#[test]
fn its_people_sign_in_by_their_groups_and_its_tokens_are_the_same_users() {
    need!(&python(), "glewlwyd", "curl");
    let world = World::new();
    let (glewlwyd, edge) = start(&world, "allowed_orgs = ['eng/**']");
    let [anns, bobs] = ["ann", "bob"].map(|name| {
        bearer(
            &world,
            &glewlwyd,
            &format!("grant_type=password&username={name}&password={PASSWORD}"),
        )
    });
    // A token is no way around the provider's list.
    edge.ask(&format!("GET /app/\n{anns}")).is(403);
    let ann = sign_in(&glewlwyd, &edge, "ann").unwrap();
    assert_eq!(ann["name"], "Ann");
    assert_eq!(sign_in(&glewlwyd, &edge, "bob"), Err(403));
    edge.ask(&format!("GET /app/\n{bobs}")).is(403);
    edge.ask(&format!("GET /app/\n{anns}")).is(200);
    assert_eq!(ann["sub"], world.field_seen("x-user-sub").unwrap());

    let sub = ann["sub"].as_str().unwrap();
    edge.api(&format!("PATCH /v1/users/{sub}"), json!({"unlink": sub}))
        .is(200);
    edge.ask(&format!("GET /app/\n{anns}")).is(403);
}

#[test]
fn the_official_mcp_client_finds_it_and_logs_in() {
    need!(&python(), "glewlwyd", "curl");
    let world = World::new();
    let (glewlwyd, edge) = start(&world, "");
    let ann = sign_in(&glewlwyd, &edge, "ann").unwrap();
    edge.api("POST /v1/grants", json!({"sub": ann["sub"], "scope": "role:operator"}))
        .is(201);
    let session = |query: &str, username: &str, tool: &str| -> Value {
        let url = format!("http://{}/mcp{query}", edge.address);
        let arguments = ["-B", &repository("tests/clients/mcp_login.py"), &url, username, tool];
        serde_json::from_str(&world.command(python()).args(arguments).succeeds().stdout).unwrap()
    };
    let anns = session("?names=portable", "ann", "routes_list");
    assert_eq!([&anns["logins"], &anns["failed"]], [&json!(1), &json!(false)]);
    assert!(anns["tools"].as_array().unwrap().contains(&json!("routes_create")));
    assert_eq!(session("", "bob", "routes.list")["failed"], true);

    let aimed = format!("grant_type=client_credentials&resource=http://{}/mcp", edge.address);
    edge.ask(&format!("GET /app/\n{}", bearer(&world, &glewlwyd, &aimed)))
        .is(401);
    let services = bearer(&world, &glewlwyd, "grant_type=client_credentials");
    edge.ask(&format!("GET /app/\n{services}")).is(200);
    assert_eq!(world.field_seen("x-user-sub").unwrap(), "corp:client");
}
