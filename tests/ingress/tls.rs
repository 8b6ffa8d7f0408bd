//! Tests the certificates that proxyd takes from files and from ACME.

use std::net::TcpStream;

use serde_json::{Value, json};

use super::forwarding::TLS;
use super::{merged, public_route, route};
use crate::harness::{Run, Running, World, raw, wait_for, wait_until};

/// The serial number that is presented for `name`, or nothing.
pub(super) fn serial(world: &World, port: u16, name: &str) -> String {
    let script = format!(
        "openssl s_client -connect 127.0.0.1:{port} -servername {name} </dev/null 2>/dev/null | openssl x509 -noout -serial"
    );
    world.shell(&script).finish().stdout
}

#[test]
fn files_are_chosen_by_name_and_reloaded() {
    need!("curl", "openssl");
    let world = World::new();
    let make = |serial: u32| {
        let flags = "-x509 -newkey rsa:2048 -nodes -subj /CN=b -addext subjectAltName=DNS:second.test";
        world
            .shell(&format!(
                "openssl req {flags} -set_serial {serial} -keyout {{root}}/b.key -out {{root}}/b.crt"
            ))
            .succeeds();
    };
    make(1);
    world.write("identity.pem", &world.origin.identity);
    let config = TLS.replace("tls = true", "tls = true\nredirect_from = '127.0.0.1:0'")
        + "[[certificate]]\ncert = 'b.crt'\nkey = 'b.key'";
    let edge = world.edge(
        json!([public_route("/"), route("/", "user", json!({"host": "other.test"}))]),
        &config,
    );
    let port = edge.address.port();
    for (client, version) in [("--http1.1", "1.1"), ("--http2", "2")] {
        edge.curl(&format!("{client} -w version=%{{http_version}} https://{{edge}}/"))
            .succeeds()
            .says(&format!("origin\nversion={version}"));
        assert_eq!(world.field_seen("x-forwarded-proto").unwrap(), "https");
    }
    // Browsers use one connection for several names, so each request is routed by its own.
    edge.curl("-i -H Host:other.test -H Accept:text/html https://{edge}/")
        .succeeds()
        .says("/.proxyd/login")
        .says("; Secure");
    let moved = edge
        .send_to(edge.address_of("redirect"), "GET /a?b=c\nHost: App.test:80", "")
        .is(301);
    assert_eq!(moved.field("location"), format!("https://app.test:{port}/a?b=c"));

    assert_eq!(serial(&world, port, "second.test"), "serial=01\n");
    world.write("b.key", "half written");
    edge.process.line_after("keeping the old certificate");
    assert_eq!(serial(&world, port, "second.test"), "serial=01\n");
    make(2);
    wait_until("the new certificate", || {
        serial(&world, port, "second.test") == "serial=02\n"
    });
}

/// Starts an ACME CA whose certificates last `seconds`. The ports are those of its directory and its management
/// API, and then those at which it validates by HTTP and by TLS.
pub(super) fn pebble(world: &World, seconds: u32) -> (Running, [u16; 4]) {
    pebble_with(world, json!({"certificateValidityPeriod": seconds}))
}

/// As [`pebble`], with the `extra` settings.
pub(super) fn pebble_with(world: &World, extra: Value) -> (Running, [u16; 4]) {
    let identity = world.write("identity.pem", &world.origin.identity);
    let [ca, management, http, https] = [(); 4].map(|()| raw::free_port());
    let settings = json!({"pebble": merged(json!({
        "listenAddress": format!("127.0.0.1:{ca}"), "managementListenAddress": format!("127.0.0.1:{management}"),
        "certificate": identity, "privateKey": identity, "httpPort": http, "tlsPort": https,
        "domainBlocklist": ["refused.test"],
    }), extra)});
    let mut pebble = world.command("pebble");
    pebble.args([
        "-config",
        &world.write("pebble.json", settings.to_string()),
        "-dnsserver",
        &world.resolver.address.to_string(),
    ]);
    let pebble = pebble
        .envs([("PEBBLE_VA_NOSLEEP", "1"), ("PEBBLE_WFE_NONCEREJECT", "2")])
        .start();
    wait_for("pebble", || {
        TcpStream::connect(("127.0.0.1", ca))
            .and(TcpStream::connect(("127.0.0.1", management)))
            .ok()
    });
    (pebble, [ca, management, http, https])
}

#[test]
fn acme_issues_renews_and_rides_out_its_ca() {
    need!("curl", "openssl", "pebble");
    for challenge in ["tls-alpn-01", "http-01"] {
        let world = World::new();
        let (pebble, [ca, management, http, https]) = pebble(&world, 9);
        let config = format!(
            "backend_ca = 'origin.pem'\n[[listener]]\nname = 'main'\nlisten = '127.0.0.1:{https}'\ntls = true\nredirect_from = '127.0.0.1:{http}'
            [acme]\ndomains = ['refused.test', 'App.test']\naccept_terms = true\ndirectory = 'https://127.0.0.1:{ca}/dir'\nchallenge = '{challenge}'"
        );
        let edge = world.edge(json!([public_route("/")]), &config);
        edge.process.line_after("no new certificate for refused.test");
        edge.process.line_after("got a certificate for app.test");
        let first = serial(&world, https, "app.test");
        edge.curl(&format!("-o root.pem https://127.0.0.1:{management}/roots/0"))
            .succeeds();
        let mut trusting = edge.curl(&format!(
            "--cacert root.pem --resolve app.test:{https}:127.0.0.1 https://app.test:{https}/"
        ));
        wait_until("a trusted certificate", || trusting.finish().stdout.contains("hello"));
        wait_until("a renewal", || serial(&world, https, "app.test") != first);

        drop(pebble);
        edge.process.line_after("no new certificate for app.test");
        let last = serial(&world, https, "app.test");
        drop(edge);
        let _restarted = world.edge(json!([]), &config);
        assert!(last.starts_with("serial="));
        assert_eq!(serial(&world, https, "app.test"), last);
        assert_eq!(
            world
                .shell("grep -rl -D skip 'PRIVATE KEY' {root}/arizuko_main")
                .exits(1)
                .stdout,
            ""
        );
    }
}

#[test]
fn replicas_order_once_and_any_of_them_answers_the_challenge() {
    need!("openssl", "pebble");
    crate::harness::postgres::run_on_postgres(|| {
        let world = World::new();
        let (pebble, [ca, _, _, validated]) = pebble(&world, 86_400);
        let start = |port: u16, domains: &str| {
            let listener = format!("[[listener]]\nname = 'main'\nlisten = '127.0.0.1:{port}'\ntls = true");
            let acme =
                format!("[acme]\ndomains = [{domains}]\naccept_terms = true\ndirectory = 'https://127.0.0.1:{ca}/dir'");
            world.edge(json!([]), &format!("backend_ca = 'origin.pem'\n{listener}\n{acme}"))
        };
        // The CA reaches only a replica that is not ordering this name.
        let _validated = start(validated, "'refused.test'");
        let replicas = [(); 2].map(|()| start(0, "'app.test'"));
        let serials = replicas.each_ref().map(|edge| {
            wait_for("a certificate", || {
                let presented = serial(&world, edge.address.port(), "app.test");
                if presented.is_empty() { None } else { Some(presented) }
            })
        });
        pebble.signal(rustix::process::Signal::KILL);
        assert_eq!(serials[0], serials[1]);
        assert_eq!(pebble.finish().stdout.matches("Issued certificate").count(), 1);
    });
}
