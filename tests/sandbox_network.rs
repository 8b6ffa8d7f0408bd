//! Tests what a command under `crackbox run` can reach.

use serde_json::json;

use crate::harness::{KEY, Run, World, raw};

/// curl's flags for using the proxy variables, and for ignoring them.
const PROXY_FLAGS: [&str; 2] = ["", "--noproxy '*'"];

/// Sends a line, half-closes, and prints all that comes back.
fn greeter_client(host: &str, port: u16) -> String {
    format!(
        "python3 -c \"import socket; s = socket.create_connection(('{host}', {port})); print(s.recv(11)); \
         s.send(b'HELO\\r\\n'); s.shutdown(1); print(s.makefile().read())\""
    )
}

#[test]
fn the_demo_holds_all_its_claims() {
    need!("curl");
    for world in World::for_each_user() {
        let demo = world.binary("demo").succeeds();
        demo.lacks("FAILED");
        assert_eq!(demo.stdout.matches("\nok: ").count(), 6);
    }
}

#[test]
fn the_demo_fails_when_its_client_does_nothing() {
    let world = World::new();
    let folder = env!("CARGO_TARGET_TMPDIR").to_owned() + "/idle-curl";
    world
        .shell(&format!(
            "mkdir -p '{folder}' && ln -sf /bin/true '{folder}/curl' && ln -sf /bin/sh '{folder}/sh'"
        ))
        .succeeds();
    world.binary("demo").env("PATH", folder).exits(1).says("FAILED");
}

#[test]
fn clients_that_use_the_proxy_and_clients_that_ignore_it_share_one_policy() {
    need!("curl");
    for world in World::for_each_user() {
        let policy = "--secret API_KEY@api.test:{port} --allow open.test:{port} --audit {root}/audit.jsonl";
        for (way, via) in PROXY_FLAGS.into_iter().zip(["connect", "capture"]) {
            let fetch = |url: &str| {
                world.sandbox(
                    policy,
                    &format!("curl -sSf {way} -H \"x-api-key: $API_KEY\" {url}:{{port}}/echo"),
                )
            };
            fetch("https://api.test")
                .succeeds()
                .lacks_the_key()
                .says("x-api-key: sk-ant-PLACEHOLDER-");
            world.origin.last_saw(KEY);
            world.audited(json!({"via": via, "host": "api.test", "secrets": ["API_KEY"]}));
            for url in ["https://open.test", "http://open.test"] {
                fetch(url).succeeds();
                world.origin.last_saw("PLACEHOLDER");
            }
            fetch("https://other.test")
                .fails()
                .says("crackbox: blocked:")
                .says("--allow other.test");
        }
        assert!(!world.resolver.asked().contains(&"other.test".into()));
    }
}

#[test]
fn look_ups_get_synthetic_answers_and_none_leaves() {
    need!("dig");
    let world = World::new();
    let dig = |arguments| {
        world
            .sandbox("--allow open.test", &format!("dig {arguments}"))
            .succeeds()
    };
    for transport in ["+short data.open.test", "+short +tcp data.open.test"] {
        assert!(dig(transport).stdout.starts_with("198.18."));
    }
    dig("TXT data.open.test")
        .says("status: NOERROR")
        .says("ANSWER: 0")
        .lacks("blocked");
    dig("data.other.test")
        .says("status: NXDOMAIN")
        .says("data.other.test (DNS)");
    assert!(world.resolver.asked().is_empty());
}

#[test]
fn any_protocol_passes_on_a_named_port_and_a_blocked_port_is_reported() {
    need!("python3");
    let port = raw::greeter();
    for world in World::for_each_user() {
        for rule in [format!("db.test:{port}"), "db.test:*".into()] {
            world
                .sandbox(&format!("--allow {rule}"), &greeter_client("db.test", port))
                .succeeds()
                .says("220 hello")
                .says("got 6 bytes")
                .lacks("blocked");
        }
        world
            .sandbox("--allow db.test", &greeter_client("db.test", port))
            .fails()
            .says("refused")
            .says(&format!("--allow db.test:{port}"));
        let others = world
            .sandbox("--allow db.test --allow cache.test:*", &greeter_client("db.test", port))
            .fails();
        others.lacks("220 hello").says(&format!("--allow db.test:{port}"));
    }
}

#[test]
fn nothing_else_has_a_route() {
    need!("ip");
    let world = World::new();
    let routes = |policy| {
        world
            .sandbox(
                policy,
                "ip -4 route | cut -d' ' -f1; ip -6 route | grep -v ^fe80 | cut -d' ' -f1",
            )
            .succeeds()
            .stdout
    };
    assert_eq!(routes("--allow open.test"), "198.18.0.0/15\n");
    assert_eq!(routes("--allow 192.0.2.7:22"), "192.0.2.7\n198.18.0.0/15\n");
    world
        .sandbox("", "ip route add default dev eth0")
        .fails()
        .says("not permitted");
}

#[test]
fn address_rules_and_report_mode_are_captured_too() {
    need!("curl");
    let world = World::new();
    // The corporate proxy takes everything to the origin, so these addresses are never dialled.
    let (corporate, heads) = raw::corporate_proxy(world.port);
    let fetch = |policy: &str, url: &str| {
        world.sandbox(
            &format!("{policy} --upstream-proxy 127.0.0.1:{corporate}"),
            &format!("curl -sSf --noproxy '*' '{url}'"),
        )
    };
    fetch("--allow 192.0.2.7:8443", "https://192.0.2.7:8443/")
        .succeeds()
        .says("hello");
    fetch("--allow 192.0.2.7:8443", "https://192.0.2.7/").fails();
    fetch("--allow open.test", "http://missing.open.test/")
        .succeeds()
        .says("hello");
    fetch("--mode report", "https://missing.open.test:8443/")
        .succeeds()
        .says("--mode report")
        .says("--allow missing.open.test:8443");
    fetch("--mode report --deny 192.0.2.7", "https://192.0.2.7/")
        .fails()
        .says("deny rule");
    assert_eq!(heads.lock().len(), 3);
    if std::path::Path::new("/proc/net/if_inet6").exists() {
        fetch("--allow [2001:db8::7]:8443", "https://[2001:db8::7]:8443/")
            .succeeds()
            .says("hello");
    }
}

#[test]
fn the_hosts_loopback_is_out_of_reach_unless_a_rule_names_it() {
    need!("curl");
    let world = World::new();
    let fetch = |policy: &str, flags: &str| {
        let mut command = world.crackbox(&format!("run {policy}"));
        command.args(["--", "sh", "-c", &world.fill(&format!("curl -sSf {flags}:{{port}}/"))]);
        command
    };
    for flags in [
        "http://127.0.0.1",
        "http://localhost",
        "--noproxy '' http://127.0.0.1",
        "--noproxy '*' http://198.18.0.1",
        "http://host.crackbox.internal",
    ] {
        fetch("--allow *:{port} --deny 198.18.0.0/15", flags).fails();
    }
    assert!(world.origin.seen().is_empty());
    for (flags, url) in [
        ("", "-H 'Host: other.test:{port}' http://localhost"),
        ("--deny localhost", "http://localhost"),
        ("--deny 'GET localhost/**'", "http://localhost"),
    ] {
        fetch(&format!("--allow 127.0.0.1:{{port}} {flags}"), url).fails();
    }
    assert!(world.origin.seen().is_empty());
    for url in ["http://127.0.0.1", "http://localhost"] {
        fetch("--allow 127.0.0.1:{port}", url).succeeds();
    }
    fetch(
        "--allow localhost:{port} --add-host localhost:127.0.0.1",
        "http://localhost",
    )
    .succeeds();
    for way in PROXY_FLAGS {
        fetch(
            "--allow host.crackbox.internal:{port}",
            &format!("{way} http://host.crackbox.internal"),
        )
        .succeeds();
    }
}

#[test]
fn the_commands_own_servers_work_on_any_port() {
    need!("python3");
    let script = "python3 -c \"
import http.server, threading, urllib.request
for port in 80, 3128, {port}:
    server = http.server.HTTPServer(('0.0.0.0', port), http.server.SimpleHTTPRequestHandler)
    threading.Thread(target=server.handle_request).start()
    print(urllib.request.urlopen(f'http://localhost:{server.server_port}/note').read().decode())
print(urllib.request.urlopen('http://open.test:{port}/').read().decode())\"";
    for world in World::for_each_user() {
        world.write("work/note", "own");
        world
            .sandbox("--allow open.test:{port}", script)
            .succeeds()
            .says("own\nown\nown\nhello from the origin");
    }
}

#[test]
fn the_bundle_is_at_the_system_path_too() {
    need!("curl");
    let script = "env -i API_KEY=$API_KEY sh -c 'curl -sS -H \"x-api-key: $API_KEY\" https://api.test:{port}/ https://open.test:{port}/'";
    let world = World::new();
    world
        .sandbox("--secret API_KEY@api.test:{port} --allow open.test:{port}", script)
        .succeeds();
    assert!(world.origin.ever_saw(KEY));
    assert_eq!(world.origin.seen().len(), 2);
    let count = "grep -c 'BEGIN CERT' /etc/ssl/certs/ca-certificates.crt";
    let roots = |mut command: std::process::Command| command.succeeds().stdout.trim().parse::<u32>().unwrap();
    assert_eq!(roots(world.sandbox("", count)), roots(world.shell(count)) + 2);
}

#[test]
fn the_summary_is_short_inert_and_can_be_turned_off() {
    need!("curl");
    let world = World::new();
    let script = "for n in $(seq 15); do curl -so /dev/null http://h$n.test/; done; echo done";
    let outcome = world.sandbox("", script).env_remove("API_KEY").succeeds();
    assert_eq!(outcome.stdout, "done\n");
    assert_eq!(outcome.stderr.lines().count(), 12);
    outcome.says("and 5 more");
    assert_eq!(world.sandbox("--quiet", script).succeeds().stderr, "");
    let hostile =
        "curl -s -x socks5h://${http_proxy#http://} --connect-to \"::$(printf 'a\\033]0;b'):\" http://a.test/; true";
    world.sandbox("", hostile).succeeds().says("blocked").lacks("\x1b");
}
