//! Tests what a CA may ask of proxyd beyond a plain order: its advice, its pauses, its profiles and its accounts.

use std::time::{Duration, SystemTime};

use base64::prelude::*;
use rustix::process::Signal;
use serde_json::{Value, json};

use super::tls::{pebble, pebble_with, serial};
use crate::harness::postgres::Postgres;
use crate::harness::{Run, Running, World, python, raw, repository, wait_until};
use crate::replicas::on_database;

const LATER: [&str; 2] = ["2200-01-01T00:00:00Z", "2200-01-02T00:00:00Z"];
const PAST: [&str; 2] = ["2020-01-01T00:00:00Z", "2020-01-02T00:00:00.5+01:00"];

/// A configuration that listens on `https` and orders `app.test` from the CA on the port `ca`.
fn config(https: u16, ca: u16, extra: &str) -> String {
    format!(
        "backend_ca = 'origin.pem'\n[[listener]]\nname = 'main'\nlisten = '127.0.0.1:{https}'\ntls = true
        [acme]\ndomains = ['app.test']\naccept_terms = true\ndirectory = 'https://127.0.0.1:{ca}/dir'\n{extra}"
    )
}

/// Starts `acme_front.py` before the pebble on the port `ca`, and returns it and its port.
fn front(world: &World, ca: u16) -> (Running, u16) {
    let arguments = [
        repository("tests/clients/acme_front.py"),
        ca.to_string(),
        world.path("identity.pem"),
    ];
    let front = world.command(python()).args(arguments).start();
    let port = front.line_after("listening on ").parse().unwrap();
    (front, port)
}

/// The orders of which the front has said `mark`.
fn orders(front: &Running, mark: &str) -> Vec<Value> {
    let output = front.output();
    let lines = output.lines().filter_map(|line| line.strip_prefix(mark));
    lines.map(|order| serde_json::from_str(order).unwrap()).collect()
}

#[test]
fn a_certificate_is_replaced_when_the_ca_advises_it() {
    need!("openssl", "pebble");
    let world = World::new();
    let (_pebble, [ca, _, _, https]) = pebble(&world, 90 * 86_400);
    let (front, ca) = front(&world, ca);
    let run_under = |plan: Value| {
        world.write("work/plan.json", plan.to_string());
        let edge = world.edge(json!([]), &config(https, ca, "profile = 'shortlived'"));
        edge.process.line_after("got a certificate for app.test");
        edge
    };
    let edge = run_under(json!({"window": LATER}));
    edge.process.line_after("app.test is due at ");
    let first = serial(&world, https, "app.test");
    let name = front.line_after("asked about ");
    let named_serial = hex::encode_upper(BASE64_URL_SAFE_NO_PAD.decode(name.split_once('.').unwrap().1).unwrap());
    assert!(named_serial.ends_with(first.trim().strip_prefix("serial=").unwrap()));
    drop(edge);

    // This CA wants every certificate renewed at once, even the new one. That must not become a loop.
    let edge = run_under(json!({"window": PAST}));
    let due = edge.process.line_after("got a certificate for app.test\n");
    assert!(due.contains("is due at 2") && !due.contains("due at 2020"), "{due}");
    assert_ne!(serial(&world, https, "app.test"), first);
    let placed = orders(&front, "ordered ");
    assert_eq!(
        Vec::from_iter(placed.iter().map(|order| &order["replaces"])),
        [&Value::Null, &json!(name)]
    );
    assert!(placed.iter().all(|order| order["profile"] == "shortlived"));
}

#[test]
fn an_order_is_placed_again_without_the_certificate_that_the_ca_will_not_replace() {
    need!("pebble");
    let world = World::new();
    let (_pebble, [ca, _, _, https]) = pebble(&world, 90 * 86_400);
    let (front, ca) = front(&world, ca);
    for window in [LATER, PAST] {
        let plan = json!({"window": window, "if": "replaces", "refuse": [409, "alreadyReplaced", null]});
        world.write("work/plan.json", plan.to_string());
        let edge = world.edge(json!([]), &config(https, ca, ""));
        edge.process.line_after("got a certificate for app.test");
        edge.process.line_after("app.test is due at ");
    }
    assert_eq!(orders(&front, "refused ").len(), 1);
    assert_eq!(orders(&front, "ordered ").len(), 2);
}

#[test]
fn retry_after_is_obeyed_and_an_unknown_profile_is_named() {
    need!("pebble");
    let in_two_days = httpdate::fmt_http_date(SystemTime::now() + Duration::from_secs(172_800));
    let cases = [
        (json!([429, "rateLimited", "7200"]), 7200..=7200),
        (json!([503, "serverInternal", in_two_days]), 172_000..=172_800),
        (json!([429, "rateLimited", "99999999999"]), 604_800..=604_800),
        (json!([429, "rateLimited", "soon"]), 10..=10),
    ];
    for (refusal, expected) in cases {
        let world = World::new();
        let (_pebble, [ca, _, _, https]) = pebble(&world, 86_400);
        world.write(
            "work/plan.json",
            json!({"if": "identifiers", "refuse": refusal}).to_string(),
        );
        let (_front, ca) = front(&world, ca);
        let edge = world.edge(json!([]), &config(https, ca, ""));
        let said = edge.process.line_after("next try in ");
        assert!(
            expected.contains(&said.split(' ').next().unwrap().parse().unwrap()),
            "{said}"
        );
    }

    let world = World::new();
    let (_pebble, [ca, _, _, https]) = pebble(&world, 86_400);
    world.write("work/plan.json", "{}");
    let (_front, ca) = front(&world, ca);
    let edge = world.edge(json!([]), &config(https, ca, "profile = 'brief'"));
    assert_eq!(
        edge.process.line_after("set acme.profile to one of "),
        r#"["classic", "shortlived"]"#
    );
}

#[test]
fn an_external_account_is_bound() {
    need!("pebble");
    let key = BASE64_URL_SAFE_NO_PAD.encode([0xfb; 32]);
    let wrong_key = BASE64_URL_SAFE_NO_PAD.encode([1; 32]);
    let with_id = "eab_key_id = 'ours'";
    for (extra, given, said) in [
        ("", "", "set acme.eab_key_id"),
        (with_id, wrong_key.as_str(), "no new certificate"),
        (with_id, key.as_str(), "got a certificate"),
        (with_id, &BASE64_STANDARD.encode([0xfb; 32]), "got a certificate"),
        (with_id, "", "needs the key"),
        (with_id, "not a key!", "not base64url"),
    ] {
        let world = World::new();
        let accounts = json!({"externalAccountBindingRequired": true, "externalAccountMACKeys": {"ours": key}});
        let (_pebble, [ca, _, _, https]) = pebble_with(&world, accounts);
        let mut proxyd = world.proxyd(json!([]), &config(https, ca, extra));
        let proxyd = proxyd.env("PROXYD_ACME_EAB_KEY", given).start();
        proxyd.line_after(said);
        proxyd.signal(Signal::KILL);
        proxyd.finish().lacks(&key).lacks("not a key!");
    }
}

#[test]
fn the_admin_socket_answers_while_acme_waits_for_the_store() {
    need!("curl");
    let world = World::new();
    let Some(database) = Postgres::start(&world) else {
        return;
    };
    let with_domain = config(0, raw::free_port(), "");
    let mut proxyd = world.proxyd(json!([]), &with_domain.replace("'app.test'", ""));
    let edge = world.edge_from(on_database(&mut proxyd, &database.url()));
    let mut writer = database.session();
    writer.type_in("SELECT 'holding', pg_advisory_lock(1668440696);\n");
    writer.line_after("holding");
    world.write("proxyd.toml", with_domain);
    edge.process.signal(Signal::HUP);
    let waiting_since = || database.sql("SELECT waitstart FROM pg_locks WHERE NOT granted");
    wait_until("ACME to wait", || !waiting_since().is_empty());
    let since = waiting_since();
    edge.curl("--unix-socket {root}/arizuko_main/proxyd.sock http://proxyd/metrics")
        .succeeds()
        .says("proxyd_");
    assert_eq!(waiting_since(), since);
    drop(writer);
    edge.process.line_after("no new certificate for app.test");
}
