//! Tests the guard that keeps WebDAV callers under `/dav/` in their own folders.

use std::io::Write;

use serde_json::json;

use super::{public_route, route};
use crate::harness::edge::{PASSWORD, login};
use crate::harness::{Run, World, raw, repository, wait_for};

#[test]
fn a_caller_stays_in_their_groups_and_off_protected_files() {
    let world = World::new();
    let edge = world.edge(json!([public_route("/dav/"), public_route("/")]), "");
    world.set_up("network main allow corp/eng/sre a.test");
    let ask = |request: &str| {
        edge.ask(&format!("{request}\n{}", login("ann", "corp/eng solo")))
            .status
    };
    for request in [
        "PUT /dav/corp/eng/a.txt",
        "PUT /dav/corp/eng/sre/a.txt",
        "PUT /dav/solo/src/logs/a",
        "PUT /dav/solo/.gitignore",
        "GET /dav/solo/.env",
        "PROPFIND /dav/solo/logs/",
        "COPY /dav/solo/.env\nDestination: /dav/corp/eng/copy",
    ] {
        assert_eq!(ask(request), 200, "{request}");
    }
    let reached = world.origin.seen().len();
    let protected = [
        "solo/.env",
        "solo/x/.ENV",
        "solo/%2eenv",
        "solo/.env.",
        "solo/.env%20",
        "solo/.env::$DATA",
        "solo/x%2f.env",
        "solo/x%5c.env",
        "solo/key.PeM",
        "solo/.git/config",
        "solo/.g%E2%80%8Cit/config",
        "solo/logs",
        "solo/LOGS/a",
        "corp/eng/logs/a",
        "corp/eng/sre/logs/a",
    ];
    let foreign = [
        "",
        "corp/",
        "corp/engine/a",
        "other/a",
        "solo/../other/a",
        "solo/%2e%2e/other/a",
        "solo/..%2fother",
    ];
    let writes = protected.iter().chain(&foreign).flat_map(|path| {
        let direct = ["PUT", "DELETE", "MKCOL", "LOCK"].map(|method| format!("{method} /dav/{path}"));
        let aimed = ["MOVE", "COPY"].map(|method| format!("{method} /dav/solo/a\nDestination: /dav/{path}"));
        direct.into_iter().chain(aimed)
    });
    let others = [
        "MOVE /dav/solo/.env\nDestination: /dav/solo/a",
        "MOVE /dav/solo/a\nDestination: http://other.test/dav/solo/b",
        "MOVE /dav/solo/a\nDestination: /solo/b",
        "MOVE /dav/solo/a\nDestination: /dav/solo/notes/#draft#",
        "MOVE /dav/solo/a\nDestination: /dav/solo/b\nDestination: /dav/solo/.env",
    ];
    let reads = foreign.map(|path| format!("GET /dav/{path}")).into_iter().skip(1);
    let listings = foreign.map(|path| format!("PROPFIND /dav/{path}")).into_iter().skip(2);
    for request in writes.chain(reads).chain(listings).chain(others.map(String::from)) {
        assert!(matches!(ask(&request), 400 | 403), "{request}");
    }
    assert!(
        edge.ask("PROPFIND /dav/solo/")
            .is(401)
            .field("www-authenticate")
            .starts_with("Basic")
    );
    assert_eq!(world.origin.seen().len(), reached);
}

#[test]
fn a_destination_is_written_as_the_backend_knows_it() {
    let world = World::new();
    let edge = world.edge(
        json!([route(
            "/dav/",
            "user",
            json!({"strip_prefix": true, "rewrite_host": true})
        )]),
        "",
    );
    let destination = format!("Destination: http://{}/dav/solo/b%20c", edge.address);
    edge.ask(&format!("MOVE /dav/solo/a\n{destination}\n{}", login("ann", "solo")))
        .is(200);
    assert_eq!(
        world.field_seen("destination").unwrap(),
        world.fill("http://127.0.0.1:{port}/solo/b%20c")
    );
}

#[test]
fn addresses_in_conditions_and_listings_get_the_prefix_once() {
    let world = World::new();
    let port = raw::server(|mut stream| {
        let head = raw::read_head(&mut stream);
        let href = head.lines().find_map(|line| line.strip_prefix("X-Href: ")).unwrap();
        let listing = format!("<D:href>{href}</D:href><href xmlns='DAV:'>urn:lock</href><D:name>{href}</D:name>");
        write!(stream, "HTTP/1.1 207 X\r\nConnection: close\r\n\r\n{listing}")
    });
    let lister = json!({"strip_prefix": true, "backend": format!("http://127.0.0.1:{port}")});
    let routes = json!([
        route("/dav/", "user", json!({"strip_prefix": true})),
        route("/r&d/", "public", lister)
    ]);
    let edge = world.edge(routes, "");
    let conditions =
        |prefix| format!("<http://app.test{prefix}/solo/a> (</dav/token> [\"e\"]) <{prefix}/solo/b> (<urn:c>)");
    edge.ask(&format!(
        "PUT /dav/solo/a\nHost: app.test\nIf: {}\n{}",
        conditions("/dav"),
        login("ann", "solo")
    ))
    .is(200);
    assert_eq!(world.field_seen("if").unwrap(), conditions(""));
    for (path, href, wanted) in [
        ("/r&d/a/", "/a/b&amp;c", "/r&amp;d/a/b&amp;c"),
        ("/r&d/", "/", "/r&amp;d/"),
        ("/r&d/a/", "/r&amp;d/a/b", "/r&amp;d/a/b"),
    ] {
        let listing = edge
            .curl(&format!("-X PROPFIND -H 'X-Href: {href}' http://{{edge}}{path}"))
            .succeeds();
        let whole = format!("<D:href>{wanted}</D:href><href xmlns='DAV:'>urn:lock</href><D:name>{href}</D:name>");
        assert_eq!(listing.stdout, whole);
    }
}

#[test]
fn litmus_and_rclone_work_through_the_guard() {
    real_clients_work("/dav");
}

#[test]
fn litmus_and_rclone_work_where_the_prefix_is_stripped() {
    real_clients_work("");
}

/// The server has its files under `base`.
fn real_clients_work(base: &str) {
    let wsgidav = repository("target/venv/bin/wsgidav");
    need!("litmus", "rclone", &wsgidav);
    let world = World::new();
    let port = raw::free_port();
    world.write("files/corp/eng/.env", "kept");
    let settings = json!({
        "host": "127.0.0.1", "port": port, "verbose": 1, "property_manager": true, "lock_storage": true,
        "provider_mapping": {(format!("{base}/")): world.path("files")}, "simple_dc": {"user_mapping": {"*": true}},
    });
    let _server = world
        .command(wsgidav)
        .args(["--config", &world.write("dav.json", settings.to_string())])
        .start();
    wait_for("the WebDAV server", || {
        std::net::TcpStream::connect(("127.0.0.1", port)).ok()
    });
    let edge = world.edge(
        json!([route(
            "/dav/",
            "user",
            json!({"backend": format!("http://127.0.0.1:{port}"), "strip_prefix": base.is_empty()})
        )]),
        "",
    );
    world.add_user("ann");
    world.set_up("grant main add local:ann corp/eng");

    // Whatever the server passes alone, it must pass behind us.
    let scores = |address: &str| {
        let outcome = world
            .shell(&format!("litmus -k http://{address}/corp/eng/ ann {PASSWORD}"))
            .finish();
        let lines = outcome
            .stdout
            .lines()
            .filter(|line| line.contains("summary for") && !line.contains("`http'"));
        Vec::from_iter(lines.map(String::from))
    };
    let behind = scores(&format!("{}/dav", edge.address));
    assert_eq!(behind.len(), 4, "{behind:?}");
    assert!(behind[..3].iter().all(|line| line.contains(" 0 failed")), "{behind:?}");
    assert_eq!(behind, scores(&format!("127.0.0.1:{port}{base}")));

    world.write("work/tree/é b/a.txt", "content");
    let rclone = |arguments: &str| {
        let remote = format!("--webdav-url http://{}/dav/corp/eng --webdav-user ann", edge.address);
        world.shell(&format!(
            "rclone --retries 1 {remote} --webdav-pass=$(rclone obscure {PASSWORD}) {arguments}"
        ))
    };
    rclone("sync tree :webdav:tree").succeeds();
    rclone("moveto ':webdav:tree/é b/a.txt' :webdav:moved.txt").succeeds();
    rclone("cat :webdav:moved.txt").succeeds().says("content");
    rclone("copyto :webdav:moved.txt :webdav:.env").fails();
    rclone("lsf :webdav:../other").fails();
    assert_eq!(world.read("files/corp/eng/.env"), "kept");

    world.write("files/corp/sales/a.txt", "not theirs");
    world.write("files/other/a.txt", "not theirs");
    let root = format!(
        "lsf -R --max-depth 3 --webdav-url http://{}/dav/ :webdav:",
        edge.address
    );
    let listed = rclone(&root).succeeds();
    listed.says("corp/eng/moved.txt").lacks("sales").lacks("other");
}
