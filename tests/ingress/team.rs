//! Tests what a team is run with: refusal pages, a member's apps, grants, sessions, and the views of activity.

use crackbox_store::{Decision, Store, now};
use serde_json::{Value, json};

use super::{public_route, route, screenshot_folder};
use crate::harness::edge::{Edge, login};
use crate::harness::{Run, World, python, raw, repository, wait_until};

const BROWSER: &str = "Accept: text/html";

fn dead_backend() -> Value {
    json!({"backend": format!("http://127.0.0.1:{}", raw::free_port())})
}

/// The values of one field in each item of a list.
fn column(items: &Value, pointer: &str) -> Value {
    let items = items.as_array().unwrap().iter();
    items.map(|item| item.pointer(pointer).cloned()).collect()
}

fn get(edge: &Edge<'_>, path: &str) -> Value {
    edge.api(&format!("GET {path}"), Value::Null).is(200).json()
}

/// Stores `times` decisions of a minute ago.
fn decide(world: &World, times: usize, vary: impl Fn(usize, &mut Decision)) {
    let decision = |number| {
        let mut decision = Decision {
            id: 0,
            at: now() - 60,
            sandbox: format!("run-{}", number % 7),
            folder: Some("other".into()),
            via: "connect".into(),
            host: "api.test".into(),
            port: 443,
            verdict: "allow".into(),
            why: "a rule".into(),
            mend: String::new(),
            user: String::new(),
            secrets: Vec::new(),
        };
        vary(number, &mut decision);
        decision
    };
    let decisions = Vec::from_iter((0..times).map(decision));
    let no_key = Box::new(|| Err("decisions are not sealed".into()));
    let store = Store::open(world.path("arizuko_main").as_ref(), no_key).unwrap();
    store.write(|store| store.add_decisions(&decisions)).unwrap();
}

#[test]
fn a_browser_is_told_of_a_refusal_in_words_and_a_program_is_not() {
    let world = World::new();
    let routes = json!([
        route(
            "/team/",
            "user",
            json!({"require_groups": ["hidden-group"], "id": "hidden-id"})
        ),
        route("/dead/", "public", dead_backend()),
        public_route("/open/"),
    ]);
    let edge = world.edge(routes, "");
    world.add_user("intern");
    let cookie = edge.sign_in("intern");
    for (request, status, word, reason) in [
        (format!("GET /team/\n{cookie}"), 403, "Forbidden", "required group"),
        (format!("GET /dead/\n{cookie}"), 502, "Bad Gateway", "refused"),
        ("GET /dead/".into(), 502, "Bad Gateway", "refused"),
        (format!("GET /absent\n{cookie}"), 404, "Not Found", "no route"),
        ("GET /open/%00".into(), 400, "Bad Request", "NUL"),
    ] {
        assert_eq!(edge.ask(&request).is(status).body, word);
        assert_eq!(
            edge.ask(&format!("{request}\n{BROWSER}\nSec-Fetch-Mode: cors")).body,
            word
        );
        let page = edge.ask(&format!("{request}\n{BROWSER}")).is(status);
        let id = page.field("x-request-id");
        assert!(page.body.contains(&id) && page.field("content-security-policy").contains("default-src 'none'"));
        assert!(
            edge.logged(json!({"request_id": id}))["reason"]
                .as_str()
                .unwrap()
                .contains(reason)
        );
        assert_eq!(
            page.body.contains("local:intern"),
            request.contains("Cookie"),
            "{request}"
        );
        assert!(
            !["hidden-", "127.0.0.1", reason]
                .iter()
                .any(|secret| page.body.contains(secret)),
            "{}",
            page.body
        );
    }
    let forged = format!("POST /auth/logout\n{cookie}\n{BROWSER}\nSec-Fetch-Site: cross-site");
    assert!(edge.ask(&forged).is(403).body.contains("Another site sent this form"));
    assert!(
        edge.ask(&format!("GET /open/files/x\n{BROWSER}"))
            .field("x-request-id")
            .is_empty()
    );

    for (wanted, location) in [("/team/", "/team/"), ("//other.test/", "/auth/login")] {
        let switched = edge.send("POST /.proxyd/logout", &format!("return_to={wanted}"));
        assert_eq!(switched.is(303).field("location"), location);
    }
}

#[test]
fn a_member_sees_only_the_apps_that_they_may_open() {
    let world = World::new();
    let routes = json!([
        route("/wiki/", "user", json!({"title": "Wiki"})),
        route("/", "user", json!({"host": "eng.test", "require_groups": ["corp/eng"]})),
        route("/sales/", "user", json!({"require_groups": ["corp/sales"]})),
        route("/admin/", "operator", json!({})),
        route("/api/", "user", json!({"unlisted": true})),
        public_route("/a-secret-address/"),
    ]);
    let edge = world.edge(routes, "[login]\npublic_url = 'https://login.test'");
    let member = login("local:intern", "corp/eng");
    let apps = edge.ask(&format!("GET /v1/grants/apps\n{member}")).is(200).json();
    let wanted = json!([{"title": "Wiki", "url": "https://login.test/wiki/"}, {"title": "eng.test", "url": "https://eng.test/"}]);
    assert_eq!(apps["apps"], wanted);
    edge.ask(&format!("GET /v1/grants/apps?sub=local:other\n{member}"))
        .is(403);
    world.add_user("intern");
    world
        .arizuko("user main apps intern")
        .succeeds()
        .says("/wiki/")
        .lacks("eng.test");

    assert_eq!(
        edge.ask(&format!("GET /\n{BROWSER}")).is(302).field("location"),
        "/dash/"
    );
    edge.ask("GET /").is(404);
    for (wanted, named) in [("http://eng.test/x", "eng.test"), ("http://other.test/", "login.test")] {
        let page = edge.ask(&format!("GET /auth/login?return_to={wanted}\nHost: login.test"));
        assert!(
            page.body.contains(&format!("<strong>{named}</strong>")),
            "{}",
            page.body
        );
    }
}

#[test]
fn every_route_is_listed_with_what_its_traffic_shows() {
    let world = World::new();
    let failing = raw::server(|mut stream| {
        raw::read_head(&mut stream);
        std::io::Write::write_all(&mut stream, b"HTTP/1.1 500 X\r\nConnection: close\r\n\r\n")
    });
    let routes = json!([
        route("/dead/", "public", dead_backend()),
        route(
            "/failing/",
            "public",
            json!({"backend": format!("http://127.0.0.1:{failing}")})
        ),
        public_route("/filed/"),
        route("/locked/", "user", dead_backend()),
    ]);
    let edge = world.edge(
        routes,
        "[[site]]\npath = '/filed/'\nbackend = 'http://127.0.0.1:{port}'\nauth = 'public'",
    );
    for path in ["dead", "failing", "filed", "filed", "locked"] {
        edge.ask(&format!("GET /{path}/"));
    }
    let listed = &get(&edge, "/v1/audit/routes")["routes"];
    assert_eq!(column(listed, "/state"), json!(["down", "failing", "up", "unused"]));
    assert_eq!(column(listed, "/source"), json!(["store", "store", "file", "store"]));
    assert_eq!(column(listed, "/hides_stored"), json!([false, false, true, false]));
    assert_eq!(listed[2]["replies"], json!([0, 2, 0, 0, 0]));
    world
        .arizuko("route main status")
        .succeeds()
        .says("down")
        .says("/filed/");
    edge.ask(&format!("GET /v1/audit/routes\n{}", login("local:intern", "a")))
        .is(403);

    edge.api(
        "PATCH /v1/routes/%2Fdead%2F",
        json!({"backend": "http://127.0.0.1:{port}"}),
    )
    .is(200);
    assert_eq!(get(&edge, "/v1/audit/routes")["routes"][0]["state"], "unused");
}

#[test]
fn a_grant_to_nobody_is_refused_and_an_operator_remains() {
    let world = World::new();
    let edge = world.edge(json!([]), "");
    world.add_user("intern");
    world.add_user("oncall --operator");
    let grant = |sub: &str, scope: &str| edge.api("POST /v1/grants", json!({"sub": sub, "scope": scope}));
    for sub in ["intern", "local:Intern", "Local:intern", "local: intern", ":intern"] {
        assert!(
            grant(sub, "a").is(400).body.contains("did you mean local:intern?"),
            "{sub}"
        );
    }
    grant("github:", "a").is(400);
    world
        .arizuko("grant main add local:Intern a")
        .exits(1)
        .says("did you mean local:intern?");
    assert_eq!(grant("local:intern", "a").is(201).json()["note"], Value::Null);
    assert!(
        grant("github:intern", "a")
            .is(201)
            .body
            .contains("Did you mean local:intern?")
    );
    grant("local:later", "role:operator").is(201);
    edge.api(
        "POST /v1/grants",
        json!({"sub": "ci", "scope": "a", "as_written": true}),
    )
    .is(201);
    let grants = &get(&edge, "/v1/grants")["grants"];
    assert_eq!(
        column(grants, "/has_signed_in"),
        json!([false, false, true, false, true])
    );

    let revoke = |sub: &str| edge.api(&format!("DELETE /v1/grants?sub={sub}&scope=role:operator"), Value::Null);
    assert!(revoke("local:oncall").is(409).body.contains("last operator"));
    edge.api("DELETE /v1/users/local:oncall", Value::Null).is(409);
    grant("local:intern", "role:operator").is(201);
    revoke("local:oncall").is(204);
    revoke("local:intern").is(409);
    world.arizuko("grant main delete intern role:operator").succeeds();
}

#[test]
fn sessions_are_listed_and_ended_and_a_link_resets_a_password_once() {
    let world = World::new();
    let edge = world.edge(json!([]), "");
    world.add_user("intern");
    world.add_user("oncall");
    let [first, second, others] = ["intern", "intern", "oncall"].map(|name| edge.sign_in(name));
    let is_signed_in = |cookie: &str| edge.ask(&format!("GET /auth/me\n{cookie}")).status == 200;
    let own = edge.ask(&format!("GET /v1/users/sessions\n{first}")).is(200).json();
    assert_eq!(column(&own["sessions"], "/address"), json!(["127.0.0.1", "127.0.0.1"]));
    let mut sessions = own["sessions"].as_array().unwrap().iter();
    let id = sessions.find(|session| session["is_current"] == false).unwrap()["id"]
        .as_str()
        .unwrap();
    edge.ask(&format!("GET /v1/users/sessions?sub=local:intern\n{others}"))
        .is(403);
    edge.ask(&format!("DELETE /v1/users/sessions?id={id}\n{others}"))
        .is(404);
    edge.ask(&format!("DELETE /v1/users/sessions?id=\n{first}")).is(404);
    world.arizuko("user main sessions intern").succeeds().says(id);
    world
        .arizuko(&format!("user main sign-out intern --session {id}"))
        .succeeds();
    assert_eq!([&first, &second].map(|cookie| is_signed_in(cookie)), [true, false]);

    edge.send(
        &format!("POST /v1/users/password_resets\n{others}"),
        r#"{"sub": "local:intern"}"#,
    )
    .is(403);
    let link = || {
        world
            .arizuko("user main reset-link intern")
            .succeeds()
            .stdout
            .trim()
            .to_owned()
    };
    let [replaced, used] = [link(), link()];
    edge.ask(&format!("GET {replaced}")).is(404);
    edge.ask(&format!("GET {used}")).is(200);
    edge.send(&format!("POST {used}"), "password=short").is(400);
    assert!(is_signed_in(&first));
    let fresh = edge
        .send(&format!("POST {used}"), "password=another-one")
        .is(303)
        .cookies();
    assert_eq!([&first, &fresh].map(|cookie| is_signed_in(cookie)), [false, true]);
    edge.send(&format!("POST {used}"), "password=a-third-one").is(404);
    edge.send("POST /auth/login", "username=intern&password=another-one")
        .is(303);
    edge.logged(json!({"path": "/auth/reset/…", "status": 303}));

    // A link does not pass to a later user of the same name.
    let orphan = link();
    world.set_up("user main delete intern");
    world.add_user("intern");
    edge.ask(&format!("GET {orphan}")).is(404);
}

#[test]
fn a_run_shows_while_it_lives_with_its_user_and_the_secrets_that_it_used() {
    need!("curl");
    let world = World::new();
    let edge = world.edge(json!([]), "");
    world.set_up(
        "network main allow corp api.test:{port}\nsecret main set corp API_KEY --domain api.test:{port} --value a-long-made-up-value",
    );
    let script = r#"for n in 1 2 3; do curl -sS -H "X-Api-Key: $API_KEY" https://api.test:{port}/; done; curl -s http://no.test/; read end"#;
    let mut run = world.sandbox("--instance main --folder corp/eng --user local:oncall", script);
    let mut run = run.env_remove("API_KEY").start();
    let activity = || get(&edge, "/v1/audit/activity?user=local:oncall&folder=corp");
    wait_until("the run's decisions", || {
        activity()["allowed"] == 3 && activity()["denied"] != 0
    });
    let used = &activity()["secrets"][0];
    assert_eq!(
        json!([used["secret"], used["last"]["host"], used["times"]]),
        json!(["API_KEY", "api.test", 3])
    );
    let running = &get(&edge, "/v1/audit/sandboxes")["sandboxes"];
    assert_eq!(column(running, "/user"), json!(["local:oncall"]));
    assert_eq!(running[0]["name"], used["last"]["sandbox"]);
    world
        .arizuko("activity main secrets --search api_key")
        .succeeds()
        .says("api.test");
    world
        .arizuko("activity main requests --verdict deny")
        .succeeds()
        .says("no.test")
        .lacks("api.test");
    world.arizuko("activity main sandboxes").succeeds().says("corp/eng");
    world
        .arizuko("activity main changes")
        .succeeds()
        .says("Set the secret API_KEY of corp");
    world
        .arizuko("secret main list corp/eng --inherited")
        .succeeds()
        .says("folder/corp");
    run.type_in("\n");
    run.finish();
    assert_eq!(get(&edge, "/v1/audit/sandboxes")["sandboxes"], json!([]));
}

#[test]
fn activity_follows_a_full_store_as_its_oldest_decisions_go() {
    let world = World::new();
    let edge = world.edge(json!([]), "");
    decide(&world, 100_000, |number, decision| {
        decision.host = format!("host-{}.test", number % 500);
        decision.folder = Some(["corp", "corp/eng", "corporate", ""][number % 4].into());
        decision.at -= if number < 1000 { 7200 } else { 0 };
    });
    let sum = |query: &str| {
        let activity = get(&edge, &format!("/v1/audit/activity?{query}"));
        json!([activity["allowed"], activity["denied"], activity["distinct"]])
    };
    assert_eq!(sum(""), json!([100_000, 0, 500]));
    assert_eq!(sum("period=3600"), json!([99_000, 0, 500]));
    assert_eq!(sum("folder=corp"), json!([50_000, 0, 250]));
    assert_eq!(sum("search=HOST-7.test+rule"), json!([200, 0, 1]));
    assert_eq!(sum("search=%25"), json!([0, 0, 0]));
    decide(&world, 500, |_, decision| decision.verdict = "deny".into());
    assert_eq!(sum(""), json!([99_500, 500, 501]));
    assert_eq!(sum("verdict=deny"), json!([0, 500, 1]));
}

#[test]
fn chromium_runs_a_team_on_a_desktop() {
    run_a_team("1280", "light");
}

#[test]
fn chromium_runs_a_team_on_a_phone() {
    run_a_team("390", "dark");
}

fn run_a_team(width: &str, scheme: &str) {
    need!("chromium", &python());
    let _steady = crate::harness::docker::steady_network();
    let world = World::new();
    let routes = json!([
        route("/wiki/", "user", json!({"title": "Wiki"})),
        route("/dead/", "user", dead_backend())
    ]);
    let edge = world.edge(
        routes,
        "[[site]]\npath = '/filed/'\nbackend = 'http://127.0.0.1:{port}'\nauth = 'user'",
    );
    world.add_user("oncall --operator");
    world.add_user("intern");
    world.set_up("secret main set corp API_KEY --domain api.test --value a-long-made-up-value");
    edge.api("GET /dead/", Value::Null).is(502);
    decide(&world, 40, |number, decision| {
        decision.host = format!("host-{number}.test")
    });
    decide(&world, 74, |_, decision| {
        decision.folder = Some("corp/eng".into());
        decision.user = "local:oncall".into();
        decision.secrets = vec!["API_KEY".into()];
    });
    decide(&world, 30, |_, decision| {
        let hostile = format!("<b>x</b><img src=x>{}", "W".repeat(300));
        decision.verdict = "deny".into();
        decision.user = hostile[..200].into();
        decision.why = hostile.clone();
        decision.host = hostile;
    });
    let main = format!("http://login.test:{}", edge.address.port());
    let mut script = world.command(python());
    script.args([
        "-B",
        &repository("tests/clients/team.py"),
        &main,
        width,
        scheme,
        &screenshot_folder(),
    ]);
    let outcome = script.output().unwrap();
    assert!(outcome.status.success(), "{}", String::from_utf8_lossy(&outcome.stderr));
}

on_postgres_too!(
    a_grant_to_nobody_is_refused_and_an_operator_remains,
    sessions_are_listed_and_ended_and_a_link_resets_a_password_once,
    a_run_shows_while_it_lives_with_its_user_and_the_secrets_that_it_used,
);
