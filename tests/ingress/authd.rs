//! Tests proxyd in front of the Go original from v0.52 on, against a stand-in for its authd.

use base64::prelude::*;
use serde_json::{Value, json};

use super::{merged, public_route, route};
use crate::harness::edge::{Edge, PASSWORD, login};
use crate::harness::issuers::StandIn;
use crate::harness::{Run, World, python, wait_for, wait_until};

fn behind<'a>(world: &'a World, authd: &StandIn, service_key: &str, config: &str) -> Edge<'a> {
    let routes = json!([
        route("/app/", "user", json!({})),
        route("/ops/", "operator", json!({})),
        route("/own/", "user", json!({"preserve_headers": ["Authorization"]})),
        route("/", "optional", json!({"host": "app.test"})),
        public_route("/open/"),
        public_route("/chat/"),
    ]);
    let mut proxyd = world.proxyd(routes, config);
    proxyd.env("AUTHD_URL", format!("http://{}", authd.address));
    world.edge_from(proxyd.env("AUTHD_SERVICE_KEY", service_key))
}

/// Returns the `Cookie` line of a new login as `google:NAME`.
fn sign_in(edge: &Edge<'_>, name: &str) -> String {
    edge.ask(&format!("GET /auth/google/callback?code={name}"))
        .is(200)
        .cookies()
}

/// The subject of the bearer token in the backend's last request.
fn bearer_seen(world: &World) -> Option<Value> {
    let field = world.field_seen("authorization")?;
    let claims = BASE64_URL_SAFE_NO_PAD.decode(field.split('.').nth(1).unwrap()).unwrap();
    Some(serde_json::from_slice::<Value>(&claims).unwrap()["sub"].clone())
}

#[test]
fn its_users_tokens_count_and_backends_get_the_service_token() {
    need!(&python());
    let world = World::new();
    let authd = StandIn::start(&world);
    let edge = behind(&world, &authd, "service-key", "");
    world.set_up("grant main add google:1 corp/eng");
    let token = |extra| {
        authd.bearer(merged(
            json!({"iss": "authd", "typ": "user", "sub": "user:google:1"}),
            extra,
        ))
    };
    let user = token(json!({}));
    for _ in 0..3 {
        edge.ask(&format!("GET /app/\n{user}")).is(200);
    }
    let seen = ["x-user-sub", "x-user-groups"].map(|name| world.field_seen(name).unwrap());
    assert_eq!(seen, ["user:google:1", r#"["corp/eng"]"#]);
    assert_eq!(bearer_seen(&world).unwrap(), "service:proxyd");
    assert_eq!(
        [authd.calls_to("/v1/service-token"), authd.calls_to("/v1/keys")],
        [1, 1]
    );
    let service_token = format!("Authorization: {}", world.field_seen("authorization").unwrap());
    for refused in [
        service_token,
        token(json!({"typ": "downscoped"})),
        token(json!({"aud": "runed"})),
    ] {
        edge.ask(&format!("GET /app/\n{refused}")).is(401);
    }
    assert_eq!(
        edge.ask(&format!("GET /v1/grants?sub=google:1\n{user}")).is(200).json()["grants"][0]["scope"],
        "corp/eng"
    );

    let link = edge
        .api("POST /v1/route_tokens/chat", json!({"owner_folder": "corp"}))
        .is(201)
        .json();
    let link = link["token"].as_str().unwrap();
    for (request, expected) in [
        (format!("GET /chat/{link}/"), Some("service:proxyd")),
        (format!("GET /own/\n{user}"), Some("user:google:1")),
        (format!("TRACE /app/\n{user}"), None),
        ("GET /open/".into(), None),
    ] {
        edge.ask(&request).is(200);
        assert_eq!(bearer_seen(&world), expected.map(Value::from), "{request}");
    }
}

#[test]
fn the_service_token_is_renewed_and_nothing_is_forwarded_without_one() {
    need!(&python());
    let world = World::new();
    let authd = StandIn::start(&world);
    let request = format!("GET /app/\n{}", login("local:ann", ""));
    let edge = behind(&world, &authd, "another-key", "");
    edge.ask(&request).is(503);
    edge.logged(json!({"reason": "authd: it refuses AUTHD_SERVICE_KEY"}));
    assert!(world.origin.seen().is_empty());

    // This token is in its last minute from the start.
    authd.set(json!({"service_life": 59}));
    let edge = behind(&world, &authd, "service-key", "");
    let sent = || {
        edge.ask(&request).is(200);
        world.field_seen("authorization").unwrap()
    };
    let first = sent();
    wait_until("a renewal", || sent() != first);
    authd.set(json!({"is_down": true}));
    let calls = authd.calls_to("/v1/service-token");
    wait_until("the old token to outlast a failed renewal", || {
        sent();
        authd.calls_to("/v1/service-token") > calls
    });
}

#[test]
fn parallel_requests_share_one_refresh() {
    need!(&python());
    let world = World::new();
    let authd = StandIn::start(&world);
    let edge = behind(&world, &authd, "service-key", "");
    let first = sign_in(&edge, "1");
    // The new cookie comes with a refusal and with our own pages too.
    let cases = [
        ("/app/", 200),
        ("/ops/", 403),
        ("/dash/", 200),
        ("/auth/me", 200),
        ("/v1/routes", 403),
    ];
    let cookies: Vec<_> = std::thread::scope(|scope| {
        let calls = [cases; 3].concat().into_iter().map(|(path, status)| {
            let (edge, first) = (&edge, &first);
            scope.spawn(move || edge.ask(&format!("GET {path}\n{first}")).is(status).cookies())
        });
        Vec::from_iter(calls)
            .into_iter()
            .map(|call| call.join().unwrap())
            .collect()
    });
    let second = &cookies[0];
    assert!(second.starts_with("Cookie: refresh_token=") && *second != first);
    assert!(cookies.iter().all(|cookie| cookie == second), "{cookies:?}");
    assert_eq!(
        edge.ask(&format!("GET /app/\n{second}")).is(200).field("set-cookie"),
        ""
    );
    assert_eq!(world.field_seen("x-user-sub").unwrap(), "user:google:1");
    assert_eq!(world.field_seen("cookie"), None);
    assert_eq!(authd.calls_to("/v1/refresh"), 1);
    edge.ask(&format!("POST /app/\n{second}\nSec-Fetch-Site: cross-site"))
        .is(403);

    edge.ask(&format!("POST /auth/logout\n{second}")).is(303);
    for cookie in [&first, second] {
        edge.ask(&format!("GET /app/\n{cookie}")).is(401);
    }
}

#[test]
fn a_login_outlives_its_token_and_an_outage_but_not_a_reused_cookie() {
    need!(&python());
    let world = World::new();
    let authd = StandIn::start(&world);
    let edge = behind(&world, &authd, "service-key", "[login]\nrefresh_grace = 0");
    let ask = |cookie: &str| edge.ask(&format!("GET /app/\n{cookie}"));
    let first = sign_in(&edge, "1");
    authd.set(json!({"is_down": true}));
    ask(&first).is(503);
    authd.set(json!({"is_down": false, "life": 5}));
    let second = ask(&first).is(200).cookies();
    authd.set(json!({"life": 900}));
    let third = wait_for("the next refresh", || {
        let answer = ask(&second).is(200);
        (!answer.field("set-cookie").is_empty()).then(|| answer.cookies())
    });

    // The reply with the new cookie may have been lost, so the old one counts until the new one has been seen.
    assert_eq!(ask(&second).is(200).cookies(), third);
    ask(&third).is(200);
    ask(&second).is(401);
    ask(&third).is(401);
}

#[test]
fn an_apps_own_cookie_is_not_taken_to_authd() {
    need!(&python());
    let world = World::new();
    let authd = StandIn::start(&world);
    let edge = behind(
        &world,
        &authd,
        "service-key",
        "[login]\npublic_url = 'http://login.test'",
    );
    edge.ask("GET /\nHost: app.test\nCookie: refresh_token=the-apps")
        .is(200);
    assert_eq!(world.field_seen("cookie").unwrap(), "refresh_token=the-apps");
    assert_eq!(authd.calls_to("/v1/refresh"), 0);
    edge.ask("GET /app/\nHost: login.test\nCookie: refresh_token=unknown")
        .is(401);
    assert_eq!(authd.calls_to("/v1/refresh"), 1);
}

#[test]
fn the_login_pages_are_authds() {
    need!(&python());
    let world = World::new();
    let authd = StandIn::start(&world);
    let edge = behind(&world, &authd, "service-key", "");
    let sent = edge.ask("GET /app/page?a=1\nAccept: text/html").is(303);
    assert_eq!(sent.field("location"), "/auth/login");
    let page = edge
        .ask(&format!("GET /auth/login?error=x\n{}", sent.cookies()))
        .is(200)
        .json();
    assert_eq!(
        page,
        json!({"authd": "/auth/login?error=x", "cookie": "auth_return=/app/page?a=1"})
    );
    for (path, status) in [
        ("/auth/..%2fv1/keys", 400),
        ("/auth/a%2fb", 404),
        ("/auth/../v1/keys", 404),
    ] {
        edge.ask(&format!("GET {path}")).is(status);
    }
    assert_eq!(authd.calls_to("/v1/keys"), 0);

    // A local operator can still get in, and out.
    world.add_user("ann --operator");
    let form = format!("username=ann&password={PASSWORD}");
    let cookie = edge.send("POST /.proxyd/login", &form).is(303).cookies();
    edge.ask(&format!("GET /ops/\n{cookie}")).is(200);
    edge.ask(&format!("POST /auth/logout\n{cookie}")).is(303);
    edge.ask(&format!("GET /ops/\n{cookie}")).is(401);

    let mut proxyd = world.proxyd(json!([]), "");
    proxyd
        .arg("check")
        .env("AUTHD_URL", "http://authd:8080")
        .succeeds()
        .says("AUTHD_SERVICE_KEY is not set");
    proxyd.env("AUTHD_URL", "authd").exits(1).says("AUTHD_URL");
}
