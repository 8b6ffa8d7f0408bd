//! Tests several daemons, each with a data folder of its own, on one PostgreSQL database.

use std::process::Command;

use serde_json::{Value, json};

use crate::harness::admin::{ADMIN_SECRET, Daemon};
use crate::harness::edge::{AUTH_SECRET, Edge, ORIGIN, PASSWORD};
use crate::harness::postgres::Postgres;
use crate::harness::{KEY, OPEN_TO_ORIGIN, Run, World, raw, wait_for, wait_until};

pub(crate) fn on_database<'a>(command: &'a mut Command, url: &str) -> &'a mut Command {
    command.envs([
        ("DATABASE_URL", url),
        ("AUTH_SECRET", AUTH_SECRET),
        ("CRACKBOX_ADMIN_SECRET", ADMIN_SECRET),
    ])
}

fn start_crackbox<'a>(world: &'a World, url: &str, name: &str, flags: &str) -> Daemon<'a> {
    let places = format!("--data-dir {{root}}/{name} --listen 0 --dns-listen 0 --admin 0 --audit {{root}}/audit.jsonl");
    let mut serve = world.crackbox(&format!("serve {places} {OPEN_TO_ORIGIN} {flags}"));
    let proxy = world.proxy_from(on_database(&mut serve, url), name);
    Daemon {
        admin: proxy.process.line_after("admin listening on ").parse().unwrap(),
        proxy,
    }
}

pub(crate) fn start_proxyd<'a>(world: &'a World, url: &str, name: &str) -> Edge<'a> {
    let mut proxyd = world.proxyd(json!([{"path": "/", "backend": ORIGIN, "auth": "user"}]), "");
    world.edge_from(on_database(&mut proxyd, url).env("DATA_DIR", world.path(name)))
}

#[test]
fn replicas_that_start_together_migrate_seed_and_make_an_authority_once() {
    let world = World::new();
    let Some(database) = Postgres::start(&world) else {
        return;
    };
    let names = ["a", "b", "c", "d"];
    let mut proxyd = world.proxyd(json!([{"path": "/", "backend": ORIGIN, "auth": "user"}]), "");
    let started = names.map(|name| {
        let mut crackbox = world.crackbox(&format!("serve --listen 0 --data-dir {{root}}/{name}"));
        [
            on_database(&mut crackbox, &database.url()).start(),
            on_database(&mut proxyd, &database.url())
                .env("DATA_DIR", world.path(name))
                .start(),
        ]
    });
    for daemon in started.iter().flatten() {
        daemon.line_after(" listening on ");
    }
    let counts = ["migrations", "proxyd_routes", "network_rules", "vault"]
        .map(|table| database.sql(&format!("SELECT count(*) FROM crackbox.{table}")));
    assert_eq!(counts, ["3", "1", "2", "1"]);
    let authority = world.read("a/ca.pem");
    assert!(authority.contains("BEGIN"));
    for name in names {
        assert_eq!(world.read(&format!("{name}/ca.pem")), authority);
    }
    assert!(!database.dump().contains("PRIVATE KEY"));
    world
        .shell("find {root}/[a-d] -name 'ca-key.pem' -o -name '*.db' | grep .")
        .exits(1);
}

#[test]
fn a_change_at_one_reaches_the_other_and_an_outage_stops_only_writes() {
    need!("curl");
    let world = World::new();
    let Some(mut database) = Postgres::start(&world) else {
        return;
    };
    let url = database.url();
    let [here, there] = ["a", "b"].map(|name| start_crackbox(&world, &url, name, ""));
    let [front, back] = ["c", "d"].map(|name| start_proxyd(&world, &url, name));
    front
        .api(
            "POST /v1/network_rules",
            json!({"folder": "corp", "target": "api.test:{port}"}),
        )
        .is(201);
    front
        .api(
            "POST /v1/secrets",
            json!({"folder": "corp", "key": "API_KEY", "value": KEY, "domains": ["api.test:{port}"]}),
        )
        .is(201);
    front
        .api("POST /v1/users", json!({"username": "ann", "password": PASSWORD}))
        .is(201);
    let tenant = here.create(json!({"folder": "corp"}));
    let cookie = front.sign_in("ann");
    let passes = || {
        there
            .curl(&tenant, "-f https://api.test:{port}/")
            .finish()
            .status
            .success()
    };
    wait_until("the registration", passes);
    let all_work = || {
        assert_eq!(there.key_sent(&tenant, tenant.placeholder()), KEY);
        there.curl(&tenant, "http://other.test/").succeeds().says("denied");
        back.ask(&format!("GET /\n{cookie}")).is(200);
    };
    all_work();

    database.stop();
    let readiness = || {
        [
            back.ask("GET /.proxyd/ready").status,
            there.call("GET /ready", &Value::Null).0,
        ]
    };
    wait_until("both to say so", || readiness() == [503, 503]);
    all_work();
    assert_eq!(
        [
            back.ask("GET /health").status,
            there.call("GET /health", &Value::Null).0
        ],
        [200, 200]
    );
    front
        .api(
            "POST /v1/network_rules",
            json!({"folder": "corp", "target": "other.test"}),
        )
        .is(503);
    assert!(
        here.expect(503, "POST /v1/sandboxes", json!({"folder": "corp"}))
            .contains("PostgreSQL at 127.0.0.1")
    );

    database.resume();
    wait_until("recovery", || {
        readiness() == [200, 200] && front.ask("GET /.proxyd/ready").status == 200
    });
    front.ask(&format!("POST /auth/logout\n{cookie}"));
    wait_until("the logout", || back.ask(&format!("GET /\n{cookie}")).status == 401);
    // This change is made behind the daemons' backs, so no notice of it is sent.
    database.sql("SET search_path = crackbox; DELETE FROM network_rules; INSERT INTO changes SELECT max(revision) + 1, 'rules', 'corp' FROM changes");
    wait_until("the revocation", || !passes());
}

#[test]
fn the_login_throttle_is_common() {
    let world = World::new();
    let Some(database) = Postgres::start(&world) else {
        return;
    };
    let edges = ["a", "b"].map(|name| start_proxyd(&world, &database.url(), name));
    let statuses = [0, 1, 0, 1, 0, 1].map(|index| {
        edges[index]
            .send("POST /auth/login", "username=ann&password=wrong")
            .status
    });
    assert_eq!(statuses, [401, 401, 401, 401, 401, 429]);
    edges[1]
        .send("POST /auth/login", "username=bob%00&password=wrong")
        .is(401);
}

#[test]
fn an_approval_reaches_the_replica_that_holds_the_connection() {
    need!("curl");
    let world = World::new();
    let Some(database) = Postgres::start(&world) else {
        return;
    };
    let [here, there] = ["a", "b"].map(|name| start_crackbox(&world, &database.url(), name, "--mode ask"));
    let fetch = here
        .curl(&here.create(json!({"folder": "corp"})), "-f https://open.test:{port}/")
        .start();
    let question = wait_for("the question", || {
        there.get("/v1/approvals")["approvals"].get(0).cloned()
    });
    there.expect(
        200,
        &format!("POST /v1/approvals/{}", question["id"].as_str().unwrap()),
        json!({"answer": "once"}),
    );
    fetch.finish().says("hello from the origin");
}

#[test]
fn tls_is_verified_when_asked_and_errors_keep_the_password() {
    let world = World::new();
    let Some(mut database) = Postgres::start(&world) else {
        return;
    };
    let list = |url: &str| on_database(&mut world.arizuko("network main list"), &world.fill(url)).finish();
    let url = database.url().replace("postgres@", "postgres:hunter2@");
    for query in [
        "sslmode=disable",
        "sslmode=require",
        "sslmode=verify-full&sslrootcert={root}/origin.pem",
    ] {
        list(&format!("{url}?{query}")).says("anthropic.com");
    }
    list(&format!("{url}?sslmode=verify-full"))
        .says("certificate")
        .lacks("anthropic")
        .lacks("hunter2");
    list("mysql://a:hunter2@b/c").says("DATABASE_URL").lacks("hunter2");
    list(&format!("postgres://a:hunter2@127.0.0.1:{}/c", raw::free_port()))
        .says("refused")
        .lacks("hunter2");
    world
        .arizuko("network main list")
        .env("DATABASE_URL", &url)
        .exits(1)
        .says("the same long random AUTH_SECRET");
    database.take_version_1_certificate();
    list(&format!("{url}?sslmode=require")).says("anthropic.com");
    database.sql("INSERT INTO crackbox.migrations SELECT max(version) + 1 FROM crackbox.migrations");
    list(&url).says("upgrade crackbox");
}

#[test]
fn a_database_host_that_drops_packets_gives_way_to_the_next() {
    let world = World::new();
    let Some(database) = Postgres::start(&world) else {
        return;
    };
    // A full backlog drops further SYNs, as a dead machine would.
    let dead = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    rustix::net::listen(&dead, 0).unwrap();
    let address = dead.local_addr().unwrap();
    let _filler = std::net::TcpStream::connect(address).unwrap();
    let list = |url: &str| on_database(&mut world.arizuko("network main list"), url).finish();
    list(&format!("postgres://postgres@{address}/postgres")).lacks("anthropic.com");
    list(&database.url().replace('@', &format!("@{address},"))).says("anthropic.com");
}

#[test]
fn only_a_named_balancer_can_say_whose_connection_it_is() {
    let world = World::new();
    world.write("arizuko_main/.env", format!("AUTH_SECRET={AUTH_SECRET}\n"));
    let header = |client: &str| format!("PROXY TCP4 {client} 127.0.0.1 1 2\r\n");
    for (range, is_believed) in [("127.0.0.1/32", true), ("127.0.0.9/32", false)] {
        let daemon = world.daemon(&format!("--proxy-protocol {range}"));
        daemon.expect(
            204,
            "POST /v1/register",
            json!({"ip": "192.0.2.1", "allowlist": ["open.test:{port}"]}),
        );
        let fetch = |start: &str| {
            let request = world.fill("GET http://open.test:{port}/ HTTP/1.1\r\nConnection: close\r\n\r\n");
            raw::read_rest(raw::send(daemon.proxy.address, start.to_owned() + &request))
        };
        assert_eq!(fetch(&header("192.0.2.1")).contains("hello"), is_believed);
        assert!(!fetch(&header("192.0.2.2")).contains("hello"));
        assert_eq!(fetch("").is_empty(), is_believed);

        let edge = world.edge(
            json!([{"path": "/", "backend": ORIGIN, "auth": "public"}]),
            &format!("proxy_protocol = ['{range}']"),
        );
        let reply = raw::read_rest(raw::send(
            edge.address,
            header("192.0.2.1") + "GET /echo HTTP/1.0\r\nHost: a\r\n\r\n",
        ));
        assert_eq!(reply.contains("x-real-ip: 192.0.2.1"), is_believed, "{reply}");
    }
}
