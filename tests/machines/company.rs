//! Behind a company's proxy, and inside another sandbox. Names that start with `missing` resolve only at the proxy.

use std::net::TcpStream;

use super::SECRET;
use crate::harness::{KEY, OPEN_TO_ORIGIN, Run, World, raw, wait_for};

const OUTSIDE: &str = "--allow missing.open.test";
const FETCH: &str = "curl -sSf https://missing.open.test/";

#[test]
fn run_and_learn_use_the_hosts_proxy_and_say_so_once() {
    need!("curl");
    let world = World::new();
    let (corporate, heads) = raw::corporate_proxy(world.port);
    let url = format!("http://me:hush@127.0.0.1:{corporate}");
    let script = format!("{FETCH} && curl -sSf http://missing.open.test/ && env");
    let outcome = world.sandbox(OUTSIDE, &script).env("HTTPS_PROXY", &url).succeeds();
    outcome.says("hello").lacks("hush");
    let notice = format!("using the proxy 127.0.0.1:{corporate} from HTTPS_PROXY");
    assert_eq!(outcome.stderr.matches(&notice).count(), 1, "{outcome:#?}");
    assert_eq!(heads.lock().len(), 2);
    assert!(heads.lock().iter().all(|head| head.contains("Basic bWU6aHVzaA==")));

    world
        .crackbox(&format!("learn {OPEN_TO_ORIGIN} -o learnt.toml"))
        .args(["--", "sh", "-c", FETCH])
        .envs([("HTTPS_PROXY", &*url), ("NO_PROXY", "inside.test")])
        .succeeds();
    let learnt = world.read("work/learnt.toml");
    assert!(learnt.contains("missing.open.test") && !learnt.contains("upstream-proxy"));
    assert!(!learnt.contains("inside.test"), "{learnt}");
}

#[test]
fn a_flag_or_an_exception_keeps_a_request_from_that_proxy() {
    need!("curl");
    let world = World::new();
    let (corporate, heads) = raw::corporate_proxy(world.port);
    let url = format!("127.0.0.1:{corporate}");
    for (flags, exceptions, is_used) in [
        ("", "other.test", true),
        ("", "other.test, .open.test", false),
        ("--upstream-proxy none", "", false),
        ("--upstream-bypass open.test", "", false),
        ("--upstream-bypass open.test:8443", "", true),
        (&format!("--upstream-proxy {url}"), "*", true),
    ] {
        heads.lock().clear();
        let mut run = world.sandbox(&format!("{OUTSIDE} {flags}"), FETCH);
        let outcome = run.envs([("https_proxy", &*url), ("no_proxy", exceptions)]).finish();
        assert_eq!(outcome.status.success(), is_used, "{flags} {exceptions} {outcome:#?}");
        assert_eq!(heads.lock().len(), usize::from(is_used));
    }
    world
        .sandbox("--upstream-bypass 'GET open.test/a'", "true")
        .exits(2)
        .says("no method or path");
    world
        .sandbox("", "true")
        .env("ALL_PROXY", "socks5://me:hush@127.0.0.1:9")
        .succeeds()
        .says("ALL_PROXY is not used")
        .lacks("hush");
}

#[test]
fn serve_ignores_the_hosts_proxy() {
    need!("curl");
    let world = World::new();
    let (corporate, heads) = raw::corporate_proxy(world.port);
    let mut serve = world.crackbox(&format!(
        "serve --listen 0 --dns-listen 0 --data-dir {{root}}/data {OUTSIDE}"
    ));
    serve.env("HTTPS_PROXY", format!("127.0.0.1:{corporate}"));
    let proxy = world.proxy_from(&mut serve, "data");
    proxy.curl("https://missing.open.test/").fails();
    assert!(heads.lock().is_empty());
}

#[test]
fn the_hosts_loopback_is_never_sent_to_the_proxy() {
    need!("curl");
    let world = World::new();
    let (corporate, heads) = raw::corporate_proxy(world.port);
    for host in ["host.crackbox.internal", "127.0.0.1", "open.test"] {
        let policy = format!("--allow {host}:{{port}} --upstream-proxy 127.0.0.1:{corporate}");
        let fetch = format!("curl -sSf http://{host}:{{port}}/");
        world.sandbox(&policy, &fetch).succeeds().says("hello");
    }
    assert!(heads.lock().is_empty());
}

#[test]
fn a_proxy_is_reached_over_tls_if_it_is_trusted() {
    need!("curl", "haproxy");
    let world = World::new();
    let (corporate, heads) = raw::corporate_proxy(world.port);
    let port = raw::free_port();
    let identity = world.write("identity.pem", &world.origin.identity);
    let settings = format!(
        "defaults\n timeout connect 1m\n timeout client 1m\n timeout server 1m\n\
         listen proxy\n bind 127.0.0.1:{port} ssl crt {identity}\n server plain 127.0.0.1:{corporate}\n"
    );
    let settings = world.write("haproxy.cfg", settings);
    let _front = world.command("haproxy").args(["-db", "-f", &settings]).start();
    wait_for("haproxy", || TcpStream::connect(("127.0.0.1", port)).ok());
    let url = format!("https://me:hush@127.0.0.1:{port}");

    let large = "0123456789".repeat(400_000);
    world.write("repositories/files/large", &large);
    let script = format!(
        "set -e; {FETCH}; curl -sSf http://missing.open.test/; curl -sSf https://missing.open.test/files/large -o large
        curl -sSf -H \"x-api-key: $API_KEY\" https://missing.api.test/"
    );
    let policy = format!("{OUTSIDE} --secret API_KEY@missing.api.test");
    world.sandbox(&policy, &script).env("HTTPS_PROXY", &url).succeeds();
    world.origin.last_saw(KEY);
    assert!(world.read("work/large") == large);
    assert_eq!(heads.lock().len(), 4);

    world
        .crackbox(&format!("run {OUTSIDE}"))
        .args(["--", "curl", "-sS", "http://missing.open.test/"])
        .env("HTTPS_PROXY", &url)
        .finish()
        .says("not trusted: at the upstream proxy");
    assert_eq!(heads.lock().len(), 4);
}

#[test]
fn crackbox_runs_inside_crackbox_and_both_policies_hold() {
    need!("curl");
    let greeter = raw::greeter();
    for world in World::in_sight_for_each_user() {
        let nested = |inner: &str, script: &str| {
            world.write("work/inner.sh", world.fill(script));
            let outer = format!("{SECRET} --allow open.test:{{port}} --allow open.test:{greeter}");
            world.sandbox(&outer, &format!("{{crackbox}} run {inner} -- sh inner.sh"))
        };
        if world.shell("id -u").succeeds().stdout == "0\n" {
            nested("", "true").exits(125).says("as an ordinary user");
            continue;
        }
        nested(SECRET, "curl -sSf -H \"x-api-key: $API_KEY\" https://api.test:{port}/")
            .succeeds()
            .lacks_the_key();
        world.origin.last_saw(KEY);
        let open = "curl -sSf https://open.test:{port}/";
        nested("--allow open.test:{port}", open).succeeds().says("hello");
        nested("", open).fails();
        nested("--allow other.test:{port}", "curl -sSf https://other.test:{port}/").fails();
        let raw_client = format!("curl -sS --noproxy '*' --max-time 3 telnet://open.test:{greeter} </dev/null");
        nested("--mode report", &raw_client).finish().says("220");
    }
}
