//! Tests passwords, sessions, and the way back from the login page.

use std::net::TcpStream;

use serde_json::json;

use super::{percent_encoded, public_route, route};
use crate::harness::edge::{Answer, PASSWORD};
use crate::harness::{Run, World, raw, wait_for};

/// The path and query of an answer's `Location`.
pub(super) fn location_path(answer: &Answer) -> String {
    let location = answer.field("location");
    match location.split_once("://") {
        Some((_scheme, rest)) => rest[rest.find('/').unwrap()..].into(),
        None => location,
    }
}

#[test]
fn a_session_begins_is_used_and_ends() {
    let world = World::new();
    let edge = world.edge(json!([route("/app/", "user", json!({}))]), "");
    world.add_user("Ann --name 'Ann <b>' --operator");
    world.set_up("grant main add ann corp/eng");
    let sent = edge.ask("GET /app/page?a=1\nAccept: text/html").is(303);
    assert!(
        edge.ask(&format!("GET /auth/login\n{}", sent.cookies()))
            .is(200)
            .body
            .contains(r#"value="/app/page?a=1""#)
    );
    edge.send("POST /auth/login", "username=ann").is(400);
    assert!(
        edge.send("POST /auth/login", "username=%22%3E%3Cb%3E&password=wrong")
            .is(401)
            .body
            .contains("&quot;&gt;&lt;b&gt;")
    );
    edge.send(
        "POST /auth/login\nOrigin: http://evil.test",
        &format!("username=ann&password={PASSWORD}"),
    )
    .is(403);
    let done = edge
        .send(
            &format!("POST /auth/login\n{}", sent.cookies()),
            &format!("username=+ANN&password={PASSWORD}"),
        )
        .is(303);
    assert_eq!(done.field("location"), "/app/page?a=1");
    assert!(
        done.field("set-cookie")
            .contains("; Path=/; Max-Age=2592000; HttpOnly; SameSite=Lax + auth_return=;")
    );

    let cookie = done.cookies();
    edge.ask(&format!("GET /app/\n{cookie}; theirs=1")).is(200);
    let seen = ["x-user-sub", "x-user-name", "x-user-groups", "cookie"].map(|name| world.field_seen(name).unwrap());
    assert_eq!(seen, ["local:ann", "Ann <b>", r#"["**","corp/eng"]"#, "theirs=1"]);
    edge.ask(&format!("GET /app/\n{cookie}; refresh_token=planted")).is(401);
    edge.ask(&format!("POST /app/\n{cookie}\nSec-Fetch-Site: same-site"))
        .is(403);
    let token = cookie.split('=').nth(1).unwrap();
    assert_eq!(
        world
            .shell(&format!("grep -rlF -D skip -e '{token}' -e {PASSWORD} {{root}}"))
            .exits(1)
            .stdout,
        ""
    );

    let refresh = || edge.ask(&format!("POST /auth/refresh\n{cookie}")).is(200);
    let tokens = std::thread::scope(|scope| {
        [(); 8]
            .map(|()| scope.spawn(refresh))
            .map(|thread| thread.join().unwrap())
    });
    assert!(tokens.iter().all(|answer| answer.json()["expires_in"] == 3600));
    let bearer = format!("Authorization: Bearer {}", tokens[0].json()["token"].as_str().unwrap());
    assert_eq!(
        edge.ask(&format!("GET /auth/me\n{bearer}")).is(200).json()["sub"],
        "local:ann"
    );
    edge.ask(&format!("POST /auth/refresh\n{bearer}")).is(401);

    drop(edge);
    let edge = world.edge(json!([]), "");
    let other = edge.sign_in("ann");
    edge.ask(&format!("GET /auth/logout\n{cookie}")).is(405);
    assert!(
        edge.ask(&format!("POST /auth/logout\n{cookie}"))
            .is(303)
            .field("set-cookie")
            .starts_with("refresh_token=; Path=/; Max-Age=0")
    );
    for credential in [&cookie, &bearer] {
        edge.ask(&format!("GET /app/\n{credential}")).is(401);
    }
    edge.ask(&format!("GET /app/\n{other}")).is(200);
}

#[test]
fn five_wrong_passwords_close_the_door() {
    let world = World::new();
    let edge = world.edge(json!([]), "trusted_proxies = ['127.0.0.1']");
    world.add_user("ann");
    let attempt = |from: &str, password: &str| {
        edge.send(
            &format!("POST /auth/login\nX-Forwarded-For: {from}\nX-Forwarded-Proto: https"),
            &format!("username=ann&password={password}"),
        )
    };
    let statuses = std::thread::scope(|scope| {
        [(); 9]
            .map(|()| scope.spawn(|| attempt("192.0.2.1", "wrong").status))
            .map(|thread| thread.join().unwrap())
    });
    assert_eq!(
        statuses.iter().filter(|status| **status == 401).count(),
        5,
        "{statuses:?}"
    );
    assert!(attempt("192.0.2.1", PASSWORD).is(429).body.contains("Too many tries"));
    assert!(
        attempt("192.0.2.2", PASSWORD)
            .is(303)
            .field("set-cookie")
            .contains("SameSite=Lax; Secure")
    );
}

#[test]
fn logout_or_a_lost_grant_ends_that_users_streams() {
    need!("curl");
    let world = World::new();
    let edge = world.edge(json!([route("/", "user", json!({"require_groups": ["team"]}))]), "");
    // Ann logs out, Bob loses his grant, and Cat keeps hers.
    let [(ann, anns_stream), (bob, bobs_stream), (cat, cats_stream)] = ["ann", "bob", "cat"].map(|name| {
        world.add_user(name);
        world.set_up(&format!("grant main add {name} team"));
        let cookie = edge.sign_in(name);
        let stream = edge.curl(&format!("-N -H '{cookie}' http://{{edge}}/events")).start();
        stream.line_after("data: first");
        (cookie, stream)
    });
    edge.ask(&format!("POST /auth/logout\n{ann}")).is(303);
    world.set_up("grant main delete bob team\ngrant main add cat more");
    assert!(!anns_stream.finish().status.success());
    assert!(!bobs_stream.finish().status.success());
    edge.ask(&format!("GET /\n{bob}")).is(403);
    world.origin.state.release.notify_waiters();
    assert!(cats_stream.finish().status.success());

    edge.send(
        &format!("POST /auth/password\n{cat}"),
        "current=wrong&password=another-one",
    )
    .is(401);
    let renewed = edge
        .send(
            &format!("POST /auth/password\n{cat}"),
            &format!("current={PASSWORD}&password=another-one"),
        )
        .is(303);
    assert_eq!(
        [
            edge.ask(&format!("GET /\n{cat}")).status,
            edge.ask(&format!("GET /\n{}", renewed.cookies())).status
        ],
        [401, 200]
    );
    world.set_up("user main delete cat");
    edge.ask(&format!("GET /\n{}", renewed.cookies())).is(401);
}

#[test]
fn a_login_returns_only_to_allowed_origins() {
    let world = World::new();
    let routes = json!([
        route("/", "user", json!({"listener": "ide"})),
        route("/", "user", json!({"host": "*.apps.test"}))
    ]);
    let edge = world.edge(
        routes,
        "[login]\nreturn_origins = ['https://friend.test']\n[[listener]]\nname = 'ide'\nlisten = '127.0.0.1:0'",
    );
    world.add_user("ann");
    let cookie = edge.sign_in("ann");
    let ide = edge.address_of("ide");
    let main = edge.address.port();
    let lands = |wanted: &str| {
        let escaped = percent_encoded(wanted);
        edge.ask(&format!("GET /auth/login?return_to={escaped}\n{cookie}"))
            .is(303)
            .field("location")
    };
    for good in [
        "/a?b=c",
        "https://friend.test/x",
        &format!("http://{ide}/x"),
        &format!("http://one.apps.test:{main}/x"),
    ] {
        assert_eq!(lands(good), good);
    }
    for bad in [
        "//evil.test",
        "/\\evil.test",
        "/\t/evil.test",
        "https://evil.test",
        "javascript:alert(1)",
        "https://friend.test@evil.test",
        "https://friend.test.evil.test",
        "http://127.0.0.1:1/",
        "https://friend.test/.proxyd/callback?nonce=x",
    ] {
        assert_eq!(lands(bad), "/dash/", "{bad:?}");
    }
    assert_eq!(lands("/.//evil.test"), "/evil.test");

    let sent = edge.send_to(ide, "GET /file?x\nAccept: text/html", "").is(303);
    assert!(
        sent.field("location")
            .starts_with(&format!("http://{}/auth/login?", edge.address))
    );
    assert_eq!(
        edge.ask(&format!("GET {}\n{cookie}", location_path(&sent)))
            .field("location"),
        format!("http://{ide}/file?x")
    );
    // Neither a token nor the control plane is within reach of another origin's scripts.
    for request in ["POST /.proxyd/refresh", "GET /.proxyd/login"] {
        edge.send_to(ide, &format!("{request}\n{cookie}"), "").is(404);
    }
}

#[test]
fn another_host_gets_a_session_of_its_own() {
    let world = World::new();
    let routes = json!([
        route("/app/", "user", json!({"host": "one.test"})),
        route("/", "user", json!({"host": "two.test"}))
    ]);
    let edge = world.edge(routes, "[login]\npublic_url = 'http://login.test'");
    world.add_user("ann --operator");
    let central = edge.sign_in("ann");
    let sent = edge.ask("GET /app/page?x=1\nHost: one.test\nAccept: text/html").is(303);
    assert!(sent.field("location").starts_with("http://login.test/auth/login?"));
    let back = edge
        .ask(&format!("GET {}\nHost: login.test\n{central}", location_path(&sent)))
        .is(303);
    assert!(back.field("location").starts_with("http://one.test/.proxyd/callback?"));
    let redeem = |host: &str, cookie: &str| edge.ask(&format!("GET {}\nHost: {host}\n{cookie}", location_path(&back)));
    redeem("one.test", "Cookie: proxyd_handoff=another-browser").is(403);
    redeem("two.test", &sent.cookies()).is(403);
    let done = redeem("one.test", &sent.cookies()).is(303);
    assert_eq!(done.field("location"), "/app/page?x=1");

    let own = done.cookies();
    let status = |request: &str, cookie: &str| edge.ask(&format!("{request}\n{cookie}")).status;
    assert_eq!(status("GET /app/\nHost: one.test", &own), 200);
    assert_eq!(world.field_seen("cookie"), None);
    assert_eq!(
        [
            status("GET /\nHost: two.test", &own),
            status("GET /v1/users\nHost: one.test", &central)
        ],
        [401, 404]
    );
    assert_eq!(
        status(
            "GET /v1/users\nHost: login.test",
            &own.replace("proxyd_session", "refresh_token")
        ),
        401
    );
    edge.ask(&format!("POST /auth/logout\n{central}")).is(303);
    assert_eq!(status("GET /app/\nHost: one.test", &own), 401);

    let shared = world.edge(
        json!([]),
        "[login]\npublic_url = 'https://login.test'\ncookie_domain = '.Test'",
    );
    let done = shared.send(
        "POST /auth/login\nHost: login.test",
        &format!("username=ann&password={PASSWORD}"),
    );
    assert!(done.field("set-cookie").contains("; Secure; Domain=test"), "{done:?}");
    assert!(
        !shared
            .ask("GET /\nHost: two.test\nAccept: text/html")
            .field("location")
            .contains("callback")
    );
}

#[test]
fn an_invite_gives_its_grant_once() {
    let world = World::new();
    let edge = world.edge(json!([]), "");
    let invite = || {
        world
            .arizuko("invite main create corp/eng")
            .succeeds()
            .stdout
            .trim()
            .to_owned()
    };
    let link = invite();
    let accept =
        |link: &str, name: &str| edge.send(&format!("POST {link}"), &format!("username={name}&password={PASSWORD}"));
    assert!(edge.ask(&format!("GET {link}")).is(200).body.contains("corp/eng"));
    world.set_up("grant main add boss role:operator");
    accept(&link, "boss").is(409);
    let cookie = accept(&link, "newcomer").is(303).cookies();
    assert_eq!(
        edge.ask(&format!("GET /auth/me\n{cookie}")).json()["groups"],
        json!(["corp/eng"])
    );
    accept(&link, "second").is(404);

    world.add_user("ann");
    let link = invite();
    let cookie = edge.sign_in("ann");
    edge.ask(&format!("POST {link}\n{cookie}\nSec-Fetch-Site: cross-site"))
        .is(403);
    edge.ask(&format!("POST {link}\n{cookie}")).is(303);
    world.arizuko("grant main list ann").succeeds().says("corp/eng");
    edge.logged(json!({"user": "local:ann", "path": "/auth/invite/…", "status": 303}));
    assert!(!world.read("access.jsonl").contains(link.rsplit('/').next().unwrap()));
}

#[test]
fn nginx_and_caddy_use_us_for_forward_auth() {
    need!("nginx", "caddy");
    let world = World::new();
    let edge = world.edge(json!([public_route("/")]), "");
    let [nginx, caddy] = [(); 2].map(|()| raw::free_port());
    let us = edge.address;
    world.write("work/nginx.conf", world.fill(&format!(
        "daemon off; master_process off; pid nginx.pid; events {{}} http {{ access_log off; client_body_temp_path .; proxy_temp_path .;
        fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .; server {{ listen 127.0.0.1:{nginx};
        location = /verify {{ internal; proxy_pass http://{us}/auth/verify?group=team; proxy_pass_request_body off;
            proxy_set_header Content-Length ''; proxy_set_header X-Forwarded-Method $request_method; }}
        location / {{ auth_request /verify; auth_request_set $user $upstream_http_x_authenticated_user;
            proxy_set_header X-Authenticated-User $user; proxy_pass http://127.0.0.1:{{port}}; }} }} }}"
    )));
    world.write("work/Caddyfile", world.fill(&format!(
        "{{\nadmin off\nauto_https off\n}}\nhttp://:{caddy} {{\nbind 127.0.0.1\nforward_auth {us} {{\nuri /auth/verify?group=team
        copy_headers X-Authenticated-User\n}}\nreverse_proxy 127.0.0.1:{{port}}\n}}\n"
    )));
    let _fronts = ["exec nginx -p . -e stderr -c nginx.conf", "exec caddy run"].map(|line| world.shell(line).start());
    world.add_user("ann");
    world.add_user("bob");
    world.set_up("grant main add ann team");
    let ann = edge.sign_in("ann");
    let bob = edge.sign_in("bob");
    for port in [nginx, caddy] {
        let front = wait_for("the front", || TcpStream::connect(("127.0.0.1", port)).ok())
            .peer_addr()
            .unwrap();
        let status = |request: &str| {
            edge.send_to(front, &format!("{request}\nX-Authenticated-User: forged"), "")
                .status
        };
        assert_eq!(
            [
                status("GET /"),
                status(&format!("GET /\n{bob}")),
                status(&format!("POST /\n{ann}\nSec-Fetch-Site: same-site"))
            ],
            [401, 403, 403]
        );
        assert_eq!(status(&format!("POST /\n{ann}")), 200);
        assert_eq!(world.field_seen("x-authenticated-user").unwrap(), "local:ann");
    }
    assert_eq!(
        edge.ask(&format!("GET /auth/verify\n{ann}"))
            .is(200)
            .field("x-user-sig"),
        ""
    );
}

on_postgres_too!(
    a_session_begins_is_used_and_ends,
    five_wrong_passwords_close_the_door,
    logout_or_a_lost_grant_ends_that_users_streams,
    an_invite_gives_its_grant_once,
);

#[test]
fn with_the_host_prefix_a_planted_cookie_is_no_session() {
    let world = World::new();
    let edge = world.edge(
        json!([]),
        "[login]\npublic_url = 'https://login.test'\nhost_prefix = true",
    );
    world.add_user("ann");
    let done = edge
        .send(
            "POST /auth/login\nHost: login.test",
            &format!("username=ann&password={PASSWORD}"),
        )
        .is(303);
    let set = done.field("set-cookie");
    let cookie = done.cookies();
    assert!(set.contains("__Host-refresh_token="), "{set}");
    assert!(set.contains("; Secure"), "{set}");
    assert!(!set.contains("Domain"), "{set}");
    edge.ask(&format!("GET /auth/me\nHost: login.test\n{cookie}")).is(200);
    edge.ask(&format!(
        "GET /auth/me\nHost: login.test\n{}",
        cookie.replace("__Host-", "")
    ))
    .is(401);
}
