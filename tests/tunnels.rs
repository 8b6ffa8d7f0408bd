//! Tests what may pass inside a tunnel that is not intercepted.

use std::io::{Read, Write};
use std::net::Shutdown;

use serde_json::json;

use crate::harness::serve::SECRET;
use crate::harness::{Run, World, raw};

#[test]
fn only_hosts_with_a_secret_or_a_request_rule_are_intercepted() {
    need!("curl");
    let world = World::new();
    let proxy = world.serve(&format!(
        "{SECRET} --allow open.test:{{port}} --allow 'GET other.test:{{port}}'"
    ));
    for (host, trusted, untrusted) in [
        ("open", "origin", "data/ca"),
        ("api", "data/ca", "origin"),
        ("other", "data/ca", "origin"),
    ] {
        proxy
            .curl(&format!(
                "--cacert {{root}}/{trusted}.pem https://{host}.test:{{port}}/"
            ))
            .succeeds();
        proxy
            .curl(&format!(
                "--cacert {{root}}/{untrusted}.pem https://{host}.test:{{port}}/"
            ))
            .exits(60);
    }
}

#[test]
fn tls_must_name_the_host_that_was_allowed() {
    need!("curl");
    let world = World::new();
    let proxy = world.serve(&format!("{SECRET} --allow open.test:{{port}}"));
    for allowed in ["open.test", "api.test"] {
        let by_way_of = format!("--connect-to ::{allowed}:");
        proxy
            .curl(&format!("{by_way_of} https://other.test:{{port}}/"))
            .exits(35);
        world.audited(
            json!({"host": allowed, "verdict": "deny", "reason": "the connection asked for other.test instead"}),
        );
        // An address in the URL means no server name at all.
        proxy
            .curl(&format!("{by_way_of} https://127.0.0.1:{{port}}/"))
            .exits(35);
        proxy
            .curl(&format!("{by_way_of} https://{allowed}:{{port}}/"))
            .succeeds();
    }
    assert_eq!(world.origin.seen().len(), 2);
}

#[test]
fn every_http_request_in_a_tunnel_must_ask_for_its_host() {
    let world = World::new();
    let proxy = world.serve("--allow open.test:{port}");
    let target = world.fill("open.test:{port}");
    let good = format!("POST / HTTP/1.1\r\nHost: {target}\r\nTransfer-Encoding: chunked\r\n\r\n3\r\nabc\r\n0\r\n\r\n");
    for bad in [
        "GET / HTTP/1.1\r\nHost: other.test\r\n\r\n".into(),
        format!("GET http://other.test/ HTTP/1.1\r\nHost: {target}\r\n\r\n"),
    ] {
        for good_ones in [0, 2] {
            let mut stream = raw::tunnel(proxy.address, &target);
            for _ in 0..good_ones {
                stream.write_all(good.as_bytes()).unwrap();
                assert!(raw::read_until(&mut stream, "origin\n").contains("200 OK"));
            }
            stream.write_all(bad.as_bytes()).unwrap();
            assert!(!raw::read_rest(stream).contains("200 OK"));
        }
    }
    assert!(!world.origin.ever_saw("other.test"));
}

#[test]
fn a_server_may_speak_first_and_answer_after_a_half_close() {
    let world = World::new();
    let port = raw::greeter();
    let proxy = world.serve(&format!("--allow open.test:{port}"));
    let mut stream = raw::tunnel(proxy.address, &format!("open.test:{port}"));
    assert_eq!(raw::read_until(&mut stream, "\n"), "220 hello\r\n");
    stream.write_all(&vec![7; 3_000_000]).unwrap();
    stream.shutdown(Shutdown::Write).unwrap();
    assert_eq!(raw::read_rest(stream), "got 3000000 bytes\n");
    world.audited(json!({"via": "connect", "bytes_sent": 3_000_000, "bytes_received": 29}));
}

#[test]
fn bytes_sent_behind_connect_arrive() {
    let world = World::new();
    let port = raw::greeter();
    let proxy = world.serve(&format!("--allow open.test:{port}"));
    let stream = raw::send(
        proxy.address,
        format!("CONNECT open.test:{port} HTTP/1.1\r\n\r\nSSH-2.0-x\r\n"),
    );
    stream.shutdown(Shutdown::Write).unwrap();
    assert!(raw::read_rest(stream).ends_with("got 11 bytes\n"));
}

#[test]
fn other_protocols_need_a_rule_that_names_the_port() {
    let world = World::new();
    let (corporate, _) = raw::corporate_proxy(raw::greeter());
    for (rule, passes) in [("missing.test", false), ("missing.test:443", true)] {
        let proxy = world.serve(&format!("--allow {rule} --upstream-proxy 127.0.0.1:{corporate}"));
        let mut stream = raw::tunnel(proxy.address, "missing.test:443");
        stream.write_all(b"SSH-2.0-x\r\n").unwrap();
        let _ = stream.shutdown(Shutdown::Write);
        assert_eq!(raw::read_rest(stream).contains("got 11 bytes"), passes, "{rule}");
    }
}

#[test]
fn hundreds_of_tunnels_stay_open_together() {
    let world = World::new();
    let port = raw::greeter();
    crackbox_relay::raise_descriptor_limit();
    let proxy = world.serve(&format!("--allow 127.0.0.1:{port}"));
    let tunnels: Vec<_> = (0..400)
        .map(|_| raw::tunnel(proxy.address, &format!("127.0.0.1:{port}")))
        .collect();
    for stream in tunnels {
        stream.shutdown(Shutdown::Write).unwrap();
        assert!(raw::read_rest(stream).ends_with("got 0 bytes\n"));
    }
}

#[test]
fn an_urgent_byte_neither_stalls_nor_ends_a_tunnel() {
    let world = World::new();
    let port = raw::greeter();
    let proxy = world.serve(&format!("--allow open.test:{port}"));
    for before in [10, 3_000_000] {
        let mut stream = raw::tunnel(proxy.address, &format!("open.test:{port}"));
        stream.write_all(&vec![7; before]).unwrap();
        socket2::SockRef::from(&stream).send_out_of_band(b"!").unwrap();
        stream.write_all(&[7; 1000]).unwrap();
        stream.shutdown(Shutdown::Write).unwrap();
        assert!(raw::read_rest(stream).ends_with(&format!("got {} bytes\n", before + 1000)));
    }
}

#[test]
fn a_reset_during_an_upload_never_looks_like_the_end() {
    let world = World::new();
    let port = raw::server(|stream| {
        std::io::copy(&mut (&stream).take(1 << 20), &mut std::io::sink())?;
        socket2::SockRef::from(&stream).set_linger(Some(Default::default()))
    });
    let proxy = world.serve(&format!("--allow open.test:{port}"));
    for _ in 0..20 {
        let mut stream = raw::tunnel(proxy.address, &format!("open.test:{port}"));
        let told_the_writer = std::iter::repeat_with(|| stream.write(&[7; 65_536]))
            .find_map(Result::err)
            .unwrap();
        // After a clean end, it would be a broken pipe.
        assert_eq!(told_the_writer.kind(), std::io::ErrorKind::ConnectionReset);
    }
}

#[test]
fn a_late_websocket_is_sent_to_a_new_connection() {
    let world = World::new();
    let proxy = world.serve("--allow open.test:{port}");
    let target = world.fill("open.test:{port}");
    let upgrade = format!("GET /late HTTP/1.1\r\nHost: {target}\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n");
    let mut kept = raw::tunnel(proxy.address, &target);
    write!(kept, "GET / HTTP/1.1\r\nHost: {target}\r\n\r\n{upgrade}").unwrap();
    assert!(raw::read_rest(kept).ends_with("origin\n"));
    assert!(!world.origin.ever_saw("/late"));
    let mut fresh = raw::tunnel(proxy.address, &target);
    fresh.write_all(upgrade.as_bytes()).unwrap();
    assert!(raw::read_head(&mut fresh).contains(" 200 "));
    assert!(world.origin.ever_saw("/late"));
}
