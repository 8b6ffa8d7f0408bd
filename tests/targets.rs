//! Tests that both proxies pass a request on as it was meant: its whole target, and the names that servers look for.

use std::io::Write;

use serde_json::json;

use crate::harness::edge::ORIGIN;
use crate::harness::serve::SECRET;
use crate::harness::{Run, World, raw};

/// Clients compress the last of these in HTTP/2, and send the others as they are.
const CUT_TARGETS: [&str; 4] = [
    "/notes/#draft#",
    "/#",
    "/a?q=#1",
    "/notes/these/are/common/letters/é/#draft",
];

#[test]
fn proxyd_never_passes_on_a_target_that_was_cut_at_a_hash() {
    need!("curl");
    let world = World::new();
    let edge = world.edge(json!([{"path": "/", "backend": ORIGIN, "auth": "public"}]), "");
    for target in CUT_TARGETS {
        assert!(edge.ask(&format!("DELETE {target}")).is(400).body.contains("%23"));
        edge.ask(&format!("DELETE http://app.test{target}")).is(400);
        edge.curl(&format!(
            "--http2-prior-knowledge -X DELETE --request-target {target} http://{{edge}}/"
        ))
        .exits(92);
    }
    edge.ask("DELETE http://app.test#/notes").is(400);
    assert_eq!(world.origin.seen(), [""; 0]);

    // A `#` anywhere else is no fault, and a kept connection is watched to its end.
    let requests = "PUT /%23a HTTP/1.1\r\nHost: a\r\nReferer: /#b\r\nContent-Length: 18\r\n\r\nGET /#c HTTP/1.1\r\n\
        PUT /d HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n2\r\n #\r\n0\r\n\r\n\
        DELETE /e/#f HTTP/1.1\r\nHost: a\r\n\r\n";
    let replies = raw::read_rest(raw::send(edge.address, requests));
    let statuses = Vec::from_iter(replies.split("HTTP/1.1 ").skip(1).map(|reply| &reply[..3]));
    assert_eq!(statuses, ["200", "200", "400"]);
    assert!(!world.origin.ever_saw("DELETE"));
    edge.curl("-f --http2-prior-knowledge -H 'Referer: /notes/these/#b' -d # http://{edge}/notes/%23draft%23")
        .succeeds();
    world.origin.last_saw("POST /notes/%23draft%23 ");
    world.origin.last_saw("referer: /notes/these/#b");
}

#[test]
fn crackbox_never_passes_on_a_target_that_was_cut_at_a_hash() {
    need!("curl");
    let world = World::new();
    let proxy = world.serve(&format!("{SECRET} --allow open.test:{{port}}"));
    let host = world.fill("open.test:{port}");
    let ways = [
        "--proxytunnel http://open.test:{port}/",
        "--proxytunnel http://api.test:{port}/",
        "--http1.1 https://api.test:{port}/",
        "--http2 https://api.test:{port}/",
    ];
    for target in CUT_TARGETS {
        for way in ways {
            proxy
                .curl(&format!("-f -X DELETE --request-target {target} {way}"))
                .fails();
        }
        for line in [format!("DELETE {target}"), format!("DELETE http://{host}{target}")] {
            let request = format!("{line} HTTP/1.1\r\nHost: {host}\r\n\r\n");
            assert_eq!(raw::status(&raw::read_rest(raw::send(proxy.address, request))), 400);
        }
    }
    let connect = format!("CONNECT {host}#x HTTP/1.1\r\nHost: {host}\r\n\r\n");
    assert_eq!(raw::status(&raw::read_rest(raw::send(proxy.address, connect))), 400);
    assert_eq!(world.origin.seen(), [""; 0]);
    for way in ways {
        proxy
            .curl(&format!("-f -X DELETE --request-target /notes/%23draft%23 {way}"))
            .succeeds();
        world.origin.last_saw("/notes/%23draft%23 ");
    }
}

#[test]
fn names_that_servers_look_for_keep_their_standard_spelling() {
    let world = World::new();
    let port = raw::server(|mut stream| {
        let head = raw::read_head(&mut stream);
        if head.contains("\r\nSec-WebSocket-Key: k\r\n") && head.contains("\r\nSec-WebSocket-Version: 13\r\n") {
            let fields = "Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Accept: a";
            return write!(stream, "HTTP/1.1 101 Switching Protocols\r\n{fields}\r\n\r\n");
        }
        raw::read_until(&mut stream, "</a>");
        let status = if head.contains("\r\nSOAPAction: go\r\n") {
            204
        } else {
            400
        };
        write!(stream, "HTTP/1.1 {status} X\r\nConnection: close\r\n\r\n")
    });
    let backend = format!("http://127.0.0.1:{port}");
    let edge = world.edge(json!([{"path": "/", "backend": backend, "auth": "public"}]), "");
    let proxy = world.serve(&format!("--allow open.test:{port}"));
    for address in [edge.address, proxy.address] {
        let ask = |method: &str, rest: &str| {
            let request = format!("{method} / HTTP/1.1\r\nHost: open.test:{port}\r\n{rest}");
            raw::read_head(&mut raw::send(address, request))
        };
        let upgrade =
            "Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Key: k\r\nSec-WebSocket-Version: 13\r\n\r\n";
        let reply = ask("GET", upgrade);
        assert!(reply.contains("\r\nSec-WebSocket-Accept: a\r\n"), "{reply}");
        assert!(reply.contains("\r\nUpgrade: websocket\r\n"), "{reply}");
        let reply = ask("POST", "SOAPAction: go\r\nContent-Length: 7\r\n\r\n<a></a>");
        assert_eq!(raw::status(&reply), 204);
    }
}
