//! Tests what ordinary apps need of a proxy: their redirects, cookies, paths, certificates and links.

use std::io::Write;

use serde_json::{Value, json};

use super::{merged, percent_encoded, public_route, route};
use crate::harness::edge::{ORIGIN, login};
use crate::harness::{Run, World, python, raw, repository};

/// A backend that answers 302, with the request's `X-Reply` line as a header.
fn redirector() -> String {
    let port = raw::server(|mut stream| {
        let head = raw::read_head(&mut stream);
        let line = head.lines().find_map(|line| line.strip_prefix("X-Reply: ")).unwrap();
        write!(
            stream,
            "HTTP/1.1 302 Found\r\n{line}\r\nConnection: close\r\nContent-Length: 0\r\n\r\n"
        )
    });
    format!("http://127.0.0.1:{port}")
}

#[test]
fn a_file_server_under_a_prefix_redirects_inside_its_route() {
    need!("python3", "curl");
    let world = World::new();
    world.write("work/sub é/index.html", "the inner page");
    let server = world.shell("exec python3 -u -m http.server -b 127.0.0.1 0").start();
    let port = server.line_after("127.0.0.1 port ");
    let backend = format!("http://127.0.0.1:{}", port.split(' ').next().unwrap());
    let edge = world.edge(
        json!([route(
            "/files/",
            "public",
            json!({"backend": backend, "strip_prefix": true})
        )]),
        "",
    );
    edge.curl("-fL http://{edge}/files/sub%20%C3%A9?q=1")
        .succeeds()
        .says("the inner page");
}

#[test]
fn only_what_is_surely_the_backends_is_mended_unless_the_route_asks_for_all() {
    let world = World::new();
    let backend = redirector();
    let stripping = |path, extra| {
        route(
            path,
            "public",
            merged(json!({"backend": backend, "strip_prefix": true}), extra),
        )
    };
    let routes = json!([
        stripping("/some/", json!({})),
        stripping("/all/", json!({"rewrite_paths": true})),
        stripping("/based/", json!({"backend": format!("{backend}/base")})),
        stripping(
            "/",
            json!({"backend": format!("{backend}/base"), "rewrite_paths": true})
        ),
    ]);
    let edge = world.edge(routes, "");
    let own = format!("{backend}/b?c#d");
    for (path, name, sent, wanted) in [
        ("/some/a", "Location", "/a/?q=1", "/some/a/?q=1"),
        ("/some/a/", "Location", "/a", "/some/a"),
        ("/some/some", "Location", "/some/", "/some/some/"),
        ("/some/a", "Location", "http://app.test/a/", "http://app.test/some/a/"),
        ("/some/a", "Location", &own, "http://app.test/some/b?c#d"),
        ("/some/a", "Location", "/other/route", "/other/route"),
        ("/some/a", "Location", "/some/a/", "/some/a/"),
        ("/some/a", "Location", "http://other.test/a/", "http://other.test/a/"),
        ("/some/a", "Set-Cookie", "a=1; Path=/", "a=1; Path=/"),
        ("/based/a", "Location", "/base/b", "/based/b"),
        ("/based/a", "Location", "/basement", "/basement"),
        ("/all/a", "Location", "/login?next=/a", "/all/login?next=/a"),
        ("/all/a", "Location", "b/c", "b/c"),
        ("/all/a", "Location", "//other.test/a", "//other.test/a"),
        ("/all/a", "Refresh", "5; URL=/b", "5; URL=/all/b"),
        (
            "/all/a",
            "Set-Cookie",
            "a=1; path=/b; HttpOnly",
            "a=1; path=/all/b; HttpOnly",
        ),
        ("/all/a", "Set-Cookie", "__Host-a=1; Path=/", "__Host-a=1; Path=/"),
        ("/a", "Location", "/base//other.test", "http://app.test//other.test"),
    ] {
        let answer = edge.ask(&format!("GET {path}\nHost: app.test\nX-Reply: {name}: {sent}"));
        assert_eq!(answer.field(name), wanted, "{path} {sent}");
    }
}

#[test]
fn a_trusted_origins_preflight_is_answered_without_a_login() {
    let world = World::new();
    let routes = json!([route("/api/", "user", json!({})), public_route("/open/")]);
    let edge = world.edge(routes, "trusted_origins = ['https://app.test']");
    let preflight = |path: &str, origin: &str| {
        let asks = "Access-Control-Request-Method: PUT\nAccess-Control-Request-Headers: content-type";
        edge.ask(&format!("OPTIONS {path}\nOrigin: {origin}\n{asks}"))
    };
    let answer = preflight("/api/x", "https://app.test").is(204);
    let allowed = ["origin", "credentials", "methods", "headers"]
        .map(|what| answer.field(&format!("access-control-allow-{what}")));
    assert_eq!(allowed, ["https://app.test", "true", "PUT", "content-type"]);
    preflight("/api/x", "https://other.test").is(401);
    edge.ask("OPTIONS /api/x\nOrigin: https://app.test").is(401);
    assert!(world.origin.seen().is_empty());
    preflight("/open/x", "https://app.test").is(200);

    for (method, origin, readable_by) in [
        ("PUT", "https://app.test", "https://app.test"),
        ("PUT", "https://other.test", ""),
        ("GET", "https://app.test", ""),
    ] {
        let answer = edge.ask(&format!("{method} /api/x\nOrigin: {origin}\n{}", login("ann", "")));
        assert_eq!(answer.is(200).field("access-control-allow-origin"), readable_by);
    }
}

#[test]
fn an_app_keeps_its_own_refresh_token_wherever_ours_cannot_be() {
    let central = "[login]\npublic_url = 'https://login.corp.test'";
    let renamed = format!("{central}\nhost_prefix = true");
    let shared = format!("{central}\ncookie_domain = 'corp.test'");
    for (config, host, is_kept) in [
        ("", "app.corp.test", true),
        ("", "mixed.corp.test", false),
        ("", "unnamed.test", false),
        (central, "app.corp.test", true),
        (central, "mixed.corp.test", true),
        (central, "login.corp.test", false),
        (&shared, "app.corp.test", false),
        (&renamed, "login.corp.test", true),
    ] {
        let world = World::new();
        let mut routes = vec![route("/in/", "user", json!({"host": "mixed.corp.test"}))];
        for host in ["", "app.corp.test", "mixed.corp.test"] {
            routes.push(route("/", "public", json!({"host": host})));
            routes.push(route("/set", "public", json!({"host": host, "backend": redirector()})));
        }
        let edge = world.edge(Value::from(routes), config);
        edge.ask(&format!(
            "GET /\nHost: {host}\nCookie: refresh_token=theirs; proxyd_session=ours"
        ))
        .is(200);
        let cookie = world.field_seen("cookie");
        assert_eq!(
            cookie.as_deref(),
            is_kept.then_some("refresh_token=theirs"),
            "{config} {host}"
        );
        let sets = |line: &str| {
            edge.ask(&format!("GET /set\nHost: {host}\nX-Reply: Set-Cookie: {line}"))
                .field("set-cookie")
                == line
        };
        assert_eq!(sets("refresh_token=theirs"), is_kept, "{config} {host}");
        assert_eq!(sets("refresh_token=planted; Domain=.Corp.test"), config == renamed);
        assert!(!sets("__Host-proxyd_session=planted"));
        edge.process.line_after("which is dropped");
    }
}

#[test]
fn a_route_is_either_reached_or_refused() {
    let world = World::new();
    let dead = format!("http://127.0.0.1:{}", raw::free_port());
    let routes = json!([
        route("/health", "public", json!({"host": "app.test", "backend": dead})),
        public_route("/dash")
    ]);
    let config = "[login]\npublic_url = 'http://login.test'\n[[site]]\npath = '/site/'\nbackend = 'http://127.0.0.1:1'\nauth = 'user'";
    let edge = world.edge(routes, config);
    edge.ask("GET /health\nHost: app.test").is(502);
    edge.ask("GET /.proxyd/health\nHost: app.test").is(200);
    edge.ask("GET /health").is(200);
    edge.ask("GET /dash").is(200);
    for (path, host, status) in [
        ("/.proxyd/x", "app.test", 400),
        ("/auth/", "", 400),
        ("/auth/login", "login.test", 400),
        ("/v1/users/", "", 400),
        ("/openapi.json", "", 400),
        ("/", "*.127.0.0.1", 400),
        ("/site/", "", 409),
        ("/auth/", "app.test", 201),
        ("/v1/", "", 201),
    ] {
        edge.api("POST /v1/routes", route(path, "public", json!({"host": host})))
            .is(status);
    }
    edge.api(
        "POST /v1/routes",
        route("/cut/", "public", json!({"backend": format!("{ORIGIN}/a#b")})),
    )
    .is(400);
    world
        .proxyd(json!([public_route("/.proxyd/")]), "")
        .fails()
        .says("answers /.proxyd/ itself");
}

#[test]
fn a_backend_may_have_the_certificate_that_openssl_makes() {
    need!("openssl");
    let world = World::new();
    let cases = [
        ("common", "-subj /CN=localhost", 200),
        ("listed", "-subj /CN=x -addext subjectAltName=DNS:localhost", 200),
        ("misnamed", "-subj /CN=other.test", 502),
        (
            "overruled",
            "-subj /CN=localhost -addext subjectAltName=DNS:other.test",
            502,
        ),
        ("stranger", "-subj /CN=localhost", 502),
    ];
    let mut servers = Vec::new();
    let mut routes = Vec::new();
    for (name, flags, _) in cases {
        let files = format!("-keyout {name}.key -out {name}.pem");
        world
            .shell(&format!(
                "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes {files} {flags}"
            ))
            .succeeds();
        let server = world
            .shell(&format!(
                "exec openssl s_server -www -accept 127.0.0.1:0 -cert {name}.pem -key {name}.key"
            ))
            .start();
        let backend = format!("https://localhost:{}", server.line_after("ACCEPT 127.0.0.1:"));
        routes.push(route(&format!("/{name}"), "public", json!({"backend": backend})));
        servers.push(server);
    }
    world
        .shell("cat common.pem listed.pem misnamed.pem overruled.pem > roots.pem")
        .succeeds();
    let edge = world.edge(Value::from(routes), "backend_ca = 'work/roots.pem'");
    for (name, _, status) in cases {
        edge.ask(&format!("GET /{name}")).is(status);
    }
}

#[test]
fn a_route_may_keep_doubled_slashes_below_its_path() {
    let world = World::new();
    let routes = json!([
        public_route("/"),
        route("/thumb/", "public", json!({"keep_slashes": true, "strip_prefix": true})),
        route("/thumb/private/", "user", json!({})),
    ]);
    let edge = world.edge(routes, "");
    for (path, forwarded) in [
        ("/thumb/https://img.test/a.png", "/https://img.test/a.png"),
        ("//thumb//a//b//", "/a//b//"),
        ("/thumb/a//b//../c/.", "/a//c/"),
        ("/other/https://img.test", "/other/https:/img.test"),
    ] {
        edge.ask(&format!("GET {path}")).is(200);
        world.origin.last_saw(&format!("GET {forwarded} HTTP"));
    }
    edge.ask("GET /thumb//private//x").is(401);
    edge.ask("GET /thumb/a//../private/x").is(401);
}

#[test]
fn chromium_comes_back_to_its_whole_link_and_posts_from_a_trusted_origin() {
    need!("chromium", &python());
    let _steady = crate::harness::docker::steady_network();
    let world = World::new();
    let stand_in = world
        .command(python())
        .arg(repository("tests/clients/provider.py"))
        .start();
    let port = raw::free_port();
    let main = format!("http://login.corp.test:{port}");
    let config = format!(
        "trusted_origins = ['http://app.corp.test:{port}']\n[[provider]]\nkind = 'github'\nclient_id = 'client'\n\
         client_secret_variable = 'SECRET'\nurl = 'http://127.0.0.1:{}'",
        stand_in.line_after("port ")
    );
    let routes = json!([
        route("/", "user", json!({})),
        route("/", "user", json!({"host": "app.corp.test"}))
    ]);
    let listen = format!("127.0.0.1:{port}");
    let variables = [
        ("PROXYD_LISTEN", &*listen),
        ("AUTH_BASE_URL", &main),
        ("SECRET", "client-secret"),
    ];
    let _edge = world.edge_from(world.proxyd(routes, &config).envs(variables));
    world.add_user("ann");
    let person = percent_encoded(&json!({"id": 1, "login": "ann"}).to_string());
    let script = repository("tests/clients/way_back.py");
    world.command(python()).args(["-B", &script, &main, &person]).succeeds();
}
