//! Tests how a refresh replaces a session's cookie, and what becomes of a session whose old cookie comes back.

use aws_lc_rs::digest::{SHA256, digest};
use rusqlite::Connection;
use rustix::process::Signal;
use serde_json::json;

use super::route;
use crate::harness::edge::{AUTH_SECRET, Answer, Edge, PASSWORD};
use crate::harness::postgres::Postgres;
use crate::harness::{Run, World, repository, wait_until};

const NO_GRACE: &str = "[login]\nrefresh_grace = 0";

fn start<'a>(world: &'a World, config: &str) -> Edge<'a> {
    world.edge(json!([route("/", "user", json!({}))]), config)
}

fn refresh(edge: &Edge<'_>, cookie: &str) -> Answer {
    edge.ask(&format!("POST /auth/refresh\n{cookie}"))
}

fn status(edge: &Edge<'_>, credential: &str) -> u16 {
    edge.ask(&format!("GET /\n{credential}")).status
}

#[test]
fn parallel_refreshes_agree_on_one_new_cookie() {
    let world = World::new();
    let edges = [start(&world, ""), start(&world, "")];
    world.add_user("ann");
    let first = edges[0].sign_in("ann");
    let cookies = std::thread::scope(|scope| {
        let first = &first;
        let calls = [0, 1, 0, 1, 0, 1].map(|index| {
            let edge = &edges[index];
            scope.spawn(move || refresh(edge, first).is(200).cookies())
        });
        calls.map(|call| call.join().unwrap())
    });
    let second = &cookies[0];
    assert!(second.starts_with("Cookie: refresh_token=") && *second != first);
    assert!(cookies.iter().all(|cookie| cookie == second), "{cookies:?}");

    // A second replacement now would cut the first cookie's grace short.
    assert_eq!(refresh(&edges[1], second).is(200).field("set-cookie"), "");
    for edge in &edges {
        assert_eq!([status(edge, &first), status(edge, second)], [200, 200]);
    }
}

#[test]
fn an_old_cookie_ends_its_session_with_its_tokens_and_streams() {
    need!("curl");
    let world = World::new();
    let [here, there] = [start(&world, NO_GRACE), start(&world, NO_GRACE)];
    world.add_user("ann");
    let other_session = here.sign_in("ann");
    let first = here.sign_in("ann");
    let stream = there.curl(&format!("-N -H '{first}' http://{{edge}}/events")).start();
    stream.line_after("data: first");

    // Each new cookie works at once on the replica that has not yet heard of it.
    let mut cookie = first.clone();
    let mut bearer = String::new();
    for edge in [&here, &there, &here, &there] {
        let refreshed = refresh(edge, &cookie).is(200);
        assert_ne!(refreshed.cookies(), cookie);
        cookie = refreshed.cookies();
        bearer = format!("Authorization: Bearer {}", refreshed.json()["token"].as_str().unwrap());
    }
    assert_eq!([status(&here, &cookie), status(&here, &bearer)], [200, 200]);

    assert_eq!(status(&here, &first), 401);
    assert_eq!([status(&here, &cookie), status(&here, &bearer)], [401, 401]);
    assert!(!stream.finish().status.success());
    assert_eq!([status(&there, &cookie), status(&there, &other_session)], [401, 200]);
    let record = here.api("GET /v1/audit", json!(null)).is(200).body;
    assert_eq!(record.matches("since an old cookie was used again").count(), 1);
}

on_postgres_too!(
    parallel_refreshes_agree_on_one_new_cookie,
    an_old_cookie_ends_its_session_with_its_tokens_and_streams,
);

#[test]
fn the_grace_period_ends() {
    let world = World::new();
    let edge = start(&world, "[login]\nrefresh_grace = 1");
    world.add_user("ann");
    let first = edge.sign_in("ann");
    let second = refresh(&edge, &first).is(200).cookies();
    wait_until("the old cookie to be refused", || status(&edge, &first) == 401);
    assert_eq!(status(&edge, &second), 401);
}

#[test]
fn a_session_that_an_earlier_schema_holds_goes_on_and_rotates() {
    let id = hex::encode(digest(&SHA256, b"an-earlier-token"));
    let row = format!("sessions VALUES ('{id}', 'local:ann', '', '', 4102444800)");
    let check = |world: &World, database_url: &str| {
        let mut proxyd = world.proxyd(json!([]), NO_GRACE);
        let edge = world.edge_from(proxyd.envs([("AUTH_SECRET", "fixture-key"), ("DATABASE_URL", database_url)]));
        let who = |cookie: &str| edge.ask(&format!("GET /auth/me\n{cookie}"));
        let first = "Cookie: refresh_token=an-earlier-token";
        assert_eq!(who(first).is(200).json()["sub"], "local:ann");
        who(&refresh(&edge, first).is(200).cookies()).is(200);
        who(first).is(401);
    };

    let world = World::new();
    let fixture = std::fs::read(repository("tests/fixtures/store-5.db")).unwrap();
    let file = Connection::open(world.write("arizuko_main/crackbox.db", fixture)).unwrap();
    file.execute_batch(&format!("INSERT INTO {row}")).unwrap();
    drop(file);
    check(&world, "");

    let world = World::new();
    let Some(server) = Postgres::start(&world) else { return };
    server.sql(include_str!("../fixtures/postgres-1.sql"));
    server.sql(&format!("INSERT INTO crackbox.{row}"));
    check(&world, &server.url());
}

#[test]
fn a_reload_signs_sessions_anew_while_the_database_is_down() {
    let world = World::new();
    let Some(mut database) = Postgres::start(&world) else {
        return;
    };
    let set_key = |key: &str| {
        world.write(
            "arizuko_main/.env",
            format!("AUTH_SECRET={AUTH_SECRET}\nPROXYD_HMAC_SECRET={key}\n"),
        );
    };
    set_key("the-old-key");
    let mut proxyd = world.proxyd(json!([route("/", "user", json!({}))]), "");
    let edge = world.edge_from(
        proxyd
            .env_remove("PROXYD_HMAC_SECRET")
            .env("DATABASE_URL", database.url()),
    );
    let ann = json!({"username": "ann", "password": PASSWORD});
    edge.api("POST /v1/users", ann).is(201);
    let cookie = edge.sign_in("ann");
    assert_eq!(status(&edge, &cookie), 200);

    database.stop();
    set_key("the-new-key");
    edge.process.signal(Signal::HUP);
    edge.process.line_after("reloaded");
    assert_eq!(status(&edge, &cookie), 200);
    let key = aws_lc_rs::hmac::Key::new(aws_lc_rs::hmac::HMAC_SHA256, b"the-new-key");
    let signature = hex::encode(aws_lc_rs::hmac::sign(&key, b"user:local:ann|ann|null"));
    assert_eq!(world.field_seen("x-user-sig"), Some(signature));
}
