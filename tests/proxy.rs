//! Tests the doors, the guards and the life cycle of `crackbox serve`.

use std::os::unix::fs::PermissionsExt;
use std::sync::atomic::Ordering;

use rustix::process::Signal;
use serde_json::json;

use crate::harness::serve::SECRET;
use crate::harness::{KEY, Run, World, raw, wait_for, wait_until};

/// Each way into the proxy: its name in the audit, and the curl arguments that go before a host.
const DOORS: [(&str, &str); 4] = [
    ("connect", "https://"),
    ("http", "http://"),
    ("connect", "--proxytunnel http://"),
    ("socks", "--proxy socks5h://{proxy} https://"),
];

#[test]
fn every_door_passes_an_allowed_host_and_never_resolves_a_denied_one() {
    need!("curl");
    let world = World::new();
    let proxy = world.serve("--allow open.test:{port} --deny bad.open.test");
    for (via, door) in DOORS {
        proxy
            .curl(&format!("{door}OPEN.test:{{port}}/"))
            .succeeds()
            .says("hello");
        world.audited(json!({"via": via, "host": "open.test", "port": world.port, "verdict": "allow"}));
        for host in ["other.test", "bad.open.test"] {
            proxy.curl(&format!("--fail {door}{host}.:{{port}}/")).fails();
            world.audited(json!({"via": via, "host": host, "verdict": "deny"}));
        }
    }
    assert!(world.resolver.asked().iter().all(|name| name == "open.test"));
    assert_eq!(world.origin.seen().len(), DOORS.len());
}

#[test]
fn a_denial_explains_itself_unless_told_to_be_silent() {
    need!("curl");
    let world = World::new();
    let denied = world.serve("").curl("-i http://other.test/").succeeds();
    denied
        .says("HTTP/1.1 403")
        .says("Proxy-Status: crackbox; error=http_request_denied");
    assert!(
        denied
            .stdout
            .ends_with("\r\n\r\ndenied other.test:80: not on the allowlist\n")
    );

    let silent = world.serve("--deny-style silent --allow open.test:{port}");
    assert_eq!(
        raw::read_rest(raw::send(silent.address, "CONNECT other.test:443 HTTP/1.1\r\n\r\n")),
        ""
    );
    silent.curl("http://open.test:{port}/").succeeds().says("hello");
}

#[test]
fn an_allowed_name_reaches_loopback_only_if_the_operator_opened_it() {
    need!("curl");
    let world = World::new();
    let fetch = |policy: &str, host: &str| {
        world
            .serve_only(policy)
            .curl(&format!("http://{host}:{{port}}/"))
            .succeeds()
    };
    fetch("--allow open.test:{port}", "open.test")
        .says("denied")
        .lacks("127.0.0.1");
    fetch("--allow *:* --mode report", "127.0.0.1").says("denied");
    fetch(
        "--allow open.test:{port} --allow-private 127.0.0.1",
        "elsewhere.open.test",
    )
    .says("denied");
    fetch("--add-host open.test:127.0.0.1", "open.test").says("denied");
    assert!(world.origin.seen().is_empty());
    fetch("--allow open.test:{port} --allow-private 127.0.0.0/8", "open.test").says("hello");
    fetch("--allow open.test:{port} --add-host open.test:127.0.0.1", "open.test").says("hello");
    fetch("--allow 127.0.0.1:{port}", "127.0.0.1").says("hello");
}

#[test]
fn odd_spellings_of_loopback_and_our_own_listeners_are_refused() {
    let world = World::new();
    let status = |proxy: std::net::SocketAddr, target: String| {
        raw::read_head(&mut raw::send(proxy, format!("CONNECT {target} HTTP/1.1\r\n\r\n")))[9..12].to_owned()
    };
    let closed = world.serve_only("--allow *:*");
    let open = world.serve("--allow *:*");
    for host in ["2130706433", "0x7f.1", "0177.0.0.1", "127.1", "[::ffff:127.0.0.1]"] {
        assert_eq!(
            status(closed.address, format!("{host}:{}", world.port)),
            "403",
            "{host}"
        );
        assert_eq!(status(open.address, format!("{host}:{}", world.port)), "200", "{host}");
    }
    assert_eq!(status(open.address, open.address.to_string()), "403");
    assert_eq!(status(open.address, format!("open.test:{}", open.dns.port())), "403");
}

#[test]
fn a_dual_stack_name_is_reached_by_the_family_that_answers() {
    need!("curl");
    let world = World::new();
    world
        .serve("--allow open.test:{port} --allow-private ::1")
        .curl("https://dual.open.test:{port}/")
        .succeeds()
        .says("hello");
}

#[test]
fn failures_are_502_and_say_why() {
    need!("curl");
    let world = World::new();
    let closed = raw::free_port();
    let proxy = world.serve("--allow open.test:*");
    proxy
        .curl(&format!("-i http://open.test:{closed}/"))
        .succeeds()
        .says(" 502 ")
        .says("connection_refused");
    proxy
        .curl("-i http://missing.open.test/")
        .succeeds()
        .says(" 502 ")
        .says("dns_error");
}

#[test]
fn redirects_are_passed_on_and_hop_by_hop_fields_are_not() {
    need!("curl");
    let world = World::new();
    let proxy = world.serve("--allow *:{port}");
    let request = "-i -U me:pw -H 'Connection: x-hop' -H 'x-hop: 1' -H 'x-kept: 1' http://open.test:{port}/redirect";
    proxy.curl(request).succeeds().says(" 302 ");
    assert_eq!(world.origin.seen().len(), 1);
    world.origin.last_saw("x-kept: 1");
    assert!(!world.origin.ever_saw("x-hop"));
    assert!(!world.origin.ever_saw("proxy-"));
}

#[test]
fn method_and_path_rules_hold_inside_tls() {
    need!("curl");
    let world = World::new();
    let proxy = world.serve("--allow 'GET api.test:{port}/repos/acme/**' --deny api.test/repos/acme/private/**");
    for (flags, path) in [
        ("-d x", "/repos/acme/a"),
        ("", "/repos/other"),
        ("--path-as-is", "/repos/acme/../other"),
        ("--path-as-is", "/repos/acme/%2e%2e/other"),
        ("", "/repos/acme/private/a"),
        ("-H 'X-HTTP-Method-Override: DELETE'", "/repos/acme/a"),
    ] {
        proxy
            .curl(&format!("{flags} https://api.test:{{port}}{path}"))
            .succeeds()
            .says("denied api.test");
    }
    assert!(world.origin.seen().is_empty());
    proxy
        .curl("https://api.test:{port}/repos/acme/a?token=hush")
        .succeeds()
        .says("hello");
    let line = world.audited(json!({"verdict": "allow", "method": "GET", "path": "/repos/acme/a", "status": 200}));
    assert!(line["ts"].is_string());
    assert!(line["sandbox"].is_string());
    assert!(line["duration_ms"].is_u64());
    assert_eq!(line["bytes_received"], 22);
    assert!(!world.read("audit.jsonl").contains("hush"));
}

#[test]
fn a_reader_that_stalls_holds_the_origin_back() {
    let world = World::new();
    let proxy = world.serve(SECRET);
    let mut stream = raw::send(
        proxy.address,
        world.fill("GET https://api.test:{port}/endless HTTP/1.1\r\nHost: api.test:{port}\r\n\r\n"),
    );
    assert!(raw::read_head(&mut stream).contains(" 200 "));
    let produced = || world.origin.state.produced.load(Ordering::Relaxed);
    let mut last = 0;
    let mut unchanged = 0;
    wait_until("the origin to be held back", || {
        let now = produced();
        unchanged = if now == last { unchanged + 1 } else { 0 };
        last = now;
        assert!(last < 64 << 20, "{last} bytes are buffered");
        unchanged > 30
    });
    std::io::copy(&mut std::io::Read::take(stream, last + (1 << 20)), &mut std::io::sink()).unwrap();
    assert!(produced() > last);
}

#[test]
fn an_upstream_proxy_carries_every_path_and_gets_only_what_is_allowed() {
    need!("curl");
    let world = World::new();
    let (corporate, heads) = raw::corporate_proxy(world.port);
    let secret = SECRET.replace("api.test", "missing.api.test");
    let proxy = world.serve(&format!(
        "{secret} --allow open.test:{{port}} --upstream-proxy me:p%40ss@127.0.0.1:{corporate}"
    ));
    for (_, door) in DOORS {
        proxy
            .curl(&format!("{door}missing.open.test:{{port}}/"))
            .succeeds()
            .says("hello");
        proxy.curl(&format!("--fail {door}other.test:{{port}}/")).fails();
    }
    proxy
        .curl("-H 'x-api-key: {ph}' https://missing.api.test:{port}/")
        .succeeds();
    world.origin.last_saw(KEY);
    let heads = heads.lock();
    assert_eq!(heads.len(), DOORS.len() + 1);
    assert!(
        heads
            .iter()
            .all(|head| head.contains("Basic bWU6cEBzcw==") && !head.contains("other.test"))
    );
}

#[test]
fn tinyproxy_works_as_the_upstream_proxy() {
    need!("curl", "tinyproxy");
    let world = World::new();
    let port = raw::free_port();
    // Loopback is never sent to a proxy, so a second one finds the origin behind a name that does not resolve.
    let (next, _) = raw::corporate_proxy(world.port);
    let config = world.write(
        "tinyproxy.conf",
        format!("Port {port}\nListen 127.0.0.1\nBasicAuth me secret\nUpstream http 127.0.0.1:{next}\n"),
    );
    let _tinyproxy = world.command("tinyproxy").args(["-d", "-c", &config]).start();
    wait_for("tinyproxy", || std::net::TcpStream::connect(("127.0.0.1", port)).ok());
    let through = |login| {
        world.serve(&format!(
            "--allow open.test:{{port}} --upstream-proxy http://{login}@127.0.0.1:{port}"
        ))
    };
    for (_, door) in DOORS {
        through("me:secret")
            .curl(&format!("{door}missing.open.test:{{port}}/"))
            .succeeds()
            .says("hello");
    }
    through("me:wrong")
        .curl("https://missing.open.test:{port}/")
        .fails()
        .says("502");
}

#[test]
fn the_authority_is_kept_with_a_private_key_and_reused() {
    let world = World::new();
    let start_and_stop = || drop(world.serve(""));
    start_and_stop();
    let first = world.read("data/ca.pem");
    let key = world.path("data/ca-key.pem");
    assert_eq!(std::fs::metadata(&key).unwrap().permissions().mode() & 0o777, 0o600);
    start_and_stop();
    assert_eq!(first, world.read("data/ca.pem"));
    assert!(!first.contains("PRIVATE"));
    std::fs::set_permissions(&key, std::fs::Permissions::from_mode(0o644)).unwrap();
    world
        .crackbox("serve --listen 0 --data-dir {root}/data")
        .exits(1)
        .says("chmod 600");
}

#[test]
fn a_port_in_use_is_a_clear_error() {
    World::new()
        .crackbox("serve --listen {port}")
        .exits(1)
        .says("choose another --listen");
}

#[test]
fn sigterm_lets_a_reply_finish() {
    need!("curl");
    let world = World::new();
    let proxy = world.serve("--allow open.test:{port}");
    let client = proxy.curl("-N http://open.test:{port}/events").start();
    client.line_after("data: first");
    proxy.process.signal(Signal::TERM);
    wait_for("the listener to close", || {
        std::net::TcpStream::connect(proxy.address).err()
    });
    world.origin.state.release.notify_one();
    assert!(client.finish().status.success());
    assert!(proxy.process.finish().status.success());
    world.audited(json!({"path": "/events", "status": 200}));
}

#[test]
fn running_out_of_descriptors_does_not_end_the_listener() {
    let world = World::new();
    let serve = format!(
        "ulimit -n 64; exec {{crackbox}} serve --listen 0 --dns-upstream {} --allow 127.0.0.1:{{port}}",
        world.resolver.address
    );
    let process = world.shell(&serve).start();
    let address = process.line_after("proxy listening on ").parse().unwrap();
    let crowd: Vec<_> = (0..100).map(|_| raw::send(address, "")).collect();
    process.line_after("cannot accept connections for now");
    drop(crowd);
    let request = world.fill("GET http://127.0.0.1:{port}/ HTTP/1.0\r\n\r\n");
    wait_until("service to resume", || {
        raw::read_rest(raw::send(address, &request)).contains("hello")
    });
}
