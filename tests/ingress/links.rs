//! Tests route tokens: who may mint them, how they are rate-limited, and the webhooks and chats behind them.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::{Value, json};

use super::public_route;
use crate::harness::edge::{Edge, login};
use crate::harness::{Run, World, python, raw, repository, wait_for, wait_until};

const CHANNEL_SECRET: &str = "test-channel-secret";

/// A stand-in for the message router. It keeps each message, and answers 500 to one that says `fail`.
struct Router {
    port: u16,
    messages: Arc<Mutex<Vec<Value>>>,
}

impl Router {
    fn start() -> Self {
        let messages = Arc::<Mutex<Vec<Value>>>::default();
        let kept = messages.clone();
        let port = raw::server(move |mut stream| {
            let head = raw::read_head(&mut stream).to_lowercase();
            assert!(head.starts_with("post /v1/messages "));
            assert!(head.contains(&format!("bearer {CHANNEL_SECRET}\r")));
            let length = head
                .lines()
                .find_map(|line| line.strip_prefix("content-length: "))
                .unwrap();
            let mut body = vec![0; length.parse().unwrap()];
            stream.read_exact(&mut body)?;
            let message: Value = serde_json::from_slice(&body)?;
            let status = if message["content"] == "fail" { 500 } else { 202 };
            kept.lock().push(message);
            write!(
                stream,
                "HTTP/1.1 {status} X\r\nConnection: close\r\nContent-Length: 0\r\n\r\n"
            )
        });
        Self { port, messages }
    }

    fn edge<'a>(&self, world: &'a World, config: &str) -> Edge<'a> {
        let mut proxyd = world.proxyd(json!([]), config);
        proxyd
            .env("ROUTER_URL", format!("http://127.0.0.1:{}", self.port))
            .env("CHANNEL_SECRET", CHANNEL_SECRET);
        world.edge_from(&mut proxyd)
    }

    fn message(&self, content: &str) -> Value {
        wait_for(content, || {
            self.messages
                .lock()
                .iter()
                .find(|message| message["content"] == content)
                .cloned()
        })
    }
}

fn mint(edge: &Edge<'_>, kind: &str, wish: Value) -> String {
    edge.api(&format!("POST /v1/route_tokens/{kind}"), wish).is(201).json()["token"]
        .as_str()
        .unwrap()
        .into()
}

fn chat_link(edge: &Edge<'_>) -> String {
    mint(edge, "chat", json!({"owner_folder": "corp"}))
}

fn webhook(edge: &Edge<'_>) -> String {
    mint(edge, "hook", json!({"owner_folder": "corp", "source_label": "github"}))
}

/// Opens an event stream. HTTP/1.0 keeps chunk sizes out of it.
fn open_event_stream(edge: &Edge<'_>, request: &str, fields: &str, body: &str) -> TcpStream {
    let head = format!(
        "{request} HTTP/1.0\r\nHost: x\r\n{fields}Content-Length: {}\r\n\r\n",
        body.len()
    );
    let mut stream = raw::send(edge.address, head + body);
    let head = raw::read_head(&mut stream);
    assert!(head.contains(" 200 "), "{head}");
    assert!(head.contains("text/event-stream"), "{head}");
    stream
}

/// Calls proxyd as the router would, and returns the status.
fn call_back(edge: &Edge<'_>, path: &str, body: Value) -> u16 {
    edge.send(
        &format!("POST {path}\nAuthorization: Bearer {CHANNEL_SECRET}"),
        &body.to_string(),
    )
    .status
}

#[test]
fn tiers_hold_on_every_face() {
    need!(&python());
    let world = World::new();
    let edge = world.edge(json!([]), "");
    let cases = [
        ("a", "a", true),
        ("a", "a/b/c/d/e", true),
        ("a/b/c", "a/b/c/d", true),
        ("a/b/c/d", "a/b/c/d", false),
        ("a/b", "a", false),
        ("a/b", "a/bc", false),
    ];
    for (owner, target, may) in cases {
        let wish = json!({"target_folder": target});
        let caller = login("agent:a", owner);
        let answer = edge.send(&format!("POST /v1/route_tokens/chat\n{caller}"), &wish.to_string());
        assert_eq!(
            answer.status,
            if may { 201 } else { 403 },
            "{owner} for {target}: {answer:?}"
        );
        world
            .arizuko(&format!("token main issue webhook {target} ci --owner {owner}"))
            .exits(if may { 0 } else { 1 });
    }
    for (owner, may) in [("a/b/c", true), ("a/b/c/d", false)] {
        let token = login("agent:a", owner).replace("Authorization: Bearer ", "");
        let calls = json!([["issue_chat_link", {}], ["issue_webhook", {"source_label": "ci"}], ["list_tokens", {}]]);
        let script = [
            &repository("tests/clients/mcp_calls.py"),
            "auto",
            &edge.address.to_string(),
            &token,
            &calls.to_string(),
        ];
        let seen: Value = serde_json::from_str(&world.command(python()).args(script).succeeds().stdout).unwrap();
        assert_eq!(
            [0, 1, 2].map(|index| seen["outcomes"][index]["failed"] == false),
            [may, may, true],
            "{seen}"
        );
    }
    let stranger = login("agent:b", "b");
    edge.send(
        &format!("POST /v1/route_tokens/chat\n{stranger}"),
        r#"{"owner_folder": "a"}"#,
    )
    .is(403);
    assert_eq!(
        edge.ask(&format!("GET /v1/route_tokens\n{stranger}")).is(200).json()["tokens"],
        json!([])
    );
    edge.api("POST /v1/route_tokens/chat", json!({"owner_folder": "a/b/c/d"}))
        .is(403);
}

#[test]
fn a_token_is_shown_once_and_then_appears_nowhere() {
    let world = World::new();
    let router = Router::start();
    let edge = router.edge(&world, "");
    let made = edge
        .api(
            "POST /v1/route_tokens/chat",
            json!({"owner_folder": "corp", "jid_suffix": "help"}),
        )
        .json();
    let token = made["token"].as_str().unwrap();
    assert_eq!(token.len(), 43);
    assert_eq!(made["jid"], json!("web:corp/help"));
    assert_eq!(made["owner_folder"], json!("corp"));
    assert_eq!(made["url"], format!("http://{}/chat/{token}/", edge.address));

    assert_eq!(
        edge.ask(&format!("GET /chat/{token}/"))
            .is(200)
            .field("referrer-policy"),
        "no-referrer"
    );
    assert_eq!(
        edge.ask(&format!("GET /slink/{token}/?a")).is(301).field("location"),
        format!("/chat/{token}/?a")
    );
    edge.ask(&format!("GET //%43hat/{token}/"));
    edge.ask(&format!("GET /chat/stream?token={token}"));
    edge.send(&format!("POST /hook/{token}\nReferer: http://x/chat/{token}/"), "fail")
        .is(502);
    edge.logged(json!({"status": 502}));
    let listings = ["/v1/route_tokens", "/v1/metrics", "/v1/audit"];
    let shown = listings
        .map(|path| edge.api(&format!("GET {path}"), Value::Null).is(200).body)
        .concat();
    let listed = world.arizuko("token main list").succeeds();
    listed.says("web:corp/help");
    let everything = [
        shown,
        listed.stdout,
        world.read("access.jsonl"),
        router.message("fail").to_string(),
    ]
    .concat();
    assert!(!everything.contains(token), "{everything}");
    world
        .shell(&format!("grep -rqaFe {token} {{root}}/arizuko_main"))
        .exits(1);
    edge.process.signal(rustix::process::Signal::TERM);
    edge.process.finish().lacks(token);
}

#[test]
fn revoking_needs_the_admin_and_closes_only_that_tokens_streams() {
    let world = World::new();
    let router = Router::start();
    let edge = router.edge(&world, "[links]\nheartbeat = 1");
    world.set_up("grant main add agent:admin corp --admin");
    let gone = chat_link(&edge);
    let kept = mint(&edge, "chat", json!({"owner_folder": "sales"}));
    let brief = mint(
        &edge,
        "chat",
        json!({"owner_folder": "sales", "jid_suffix": "brief", "ttl": 4}),
    );
    let [ending, revoked, mut other] = [&brief, &gone, &kept].map(|token| {
        open_event_stream(
            &edge,
            &format!("GET /chat/{token}/stream?topic={}", "t".repeat(32)),
            "",
            "",
        )
    });
    edge.ask(&format!(
        "DELETE /v1/route_tokens/web:corp\n{}",
        login("agent:member", "corp")
    ))
    .is(403);
    edge.ask(&format!(
        "DELETE /v1/route_tokens/web:corp\n{}",
        login("agent:admin", "")
    ))
    .is(204);
    for (stream, token) in [(revoked, &gone), (ending, &brief)] {
        raw::read_rest(stream);
        edge.ask(&format!("GET /chat/{token}/")).is(404);
    }
    for _ in 0..6 {
        assert!(raw::read_until(&mut other, ": ping\n\n").ends_with(": ping\n\n"));
    }
    world.arizuko("token main revoke web:sales").succeeds();
    raw::read_rest(other);
}

#[test]
fn the_shield_counts_by_token_and_guesses_by_address() {
    let world = World::new();
    let router = Router::start();
    let edge = router.edge(
        &world,
        "trusted_proxies = ['127.0.0.1/32']\n[links]\nweb_rate = 2\nhook_rate = 3",
    );
    let post = |token: &str| edge.send(&format!("POST /hook/{token}"), "x");
    for (token, allowed) in [(chat_link(&edge), 2), (chat_link(&edge), 2), (webhook(&edge), 3)] {
        for _ in 0..allowed {
            post(&token).is(204);
        }
        assert!(post(&token).is(429).field("retry-after").parse::<u32>().unwrap() > 0);
        edge.ask(&format!("GET /chat/{token}/")).is(200);
    }
    let statuses = Vec::from_iter((0..11).map(|guess| post(&format!("guess{guess}")).status));
    assert_eq!(statuses, [[404; 10].as_slice(), &[429]].concat());
    edge.ask("GET /chat/guess/\nX-Forwarded-For: 192.0.2.1").is(404);

    let token = webhook(&edge);
    edge.send(&format!("POST /hook/{token}"), &"x".repeat(1 << 20)).is(204);
    let head = format!("POST /hook/{token} HTTP/1.1\r\nHost: x\r\n");
    let mut announced = raw::send(edge.address, format!("{head}Content-Length: 1048577\r\n\r\n"));
    let mut chunked = raw::send(
        edge.address,
        format!(
            "{head}Transfer-Encoding: chunked\r\n\r\n100001\r\n{}",
            "x".repeat(0x10_0001)
        ),
    );
    for client in [&mut announced, &mut chunked] {
        assert!(raw::read_head(client).starts_with("HTTP/1.1 413"));
    }
}

#[test]
fn a_webhook_reaches_the_router_whole_or_fails() {
    need!("curl");
    let world = World::new();
    let router = Router::start();
    let edge = router.edge(&world, "");
    let token = webhook(&edge);
    let body = "\u{feff}{ \"é\":\t1 }\r\n";
    edge.send(&format!("POST /hook/{token}\nX-Hub-Signature-256: sha256=abc"), body)
        .is(204);
    let message = router.message(body);
    assert_eq!(
        [
            &message["chat_jid"],
            &message["sender"],
            &message["headers"]["x-hub-signature-256"]
        ],
        ["hook:corp/github", "github", "sha256=abc"]
    );
    world.write("work/binary", b"\xff\x00");
    edge.curl(&format!("-f --data-binary @binary http://{{edge}}/hook/{token}"))
        .succeeds();
    assert_eq!(router.message("\u{fffd}\0")["content_base64"], "/wA=");
    edge.send(&format!("POST /hook/{token}"), "fail").is(502);
    edge.ask(&format!("GET /hook/{token}")).is(405);
    assert_eq!(router.messages.lock().len(), 3);

    let absent_router = Router {
        port: raw::free_port(),
        messages: Arc::default(),
    };
    let alone = absent_router.edge(&world, "");
    alone.send(&format!("POST /hook/{token}"), "x").is(502);
}

#[test]
fn each_visitor_streams_and_resumes_only_their_own_chat() {
    let world = World::new();
    let router = Router::start();
    let edge = router.edge(&world, "");
    let token = chat_link(&edge);
    // Both name one short topic, which must not join them.
    let say = |content: &str| {
        open_event_stream(
            &edge,
            &format!("POST /chat/{token}/"),
            "",
            &json!({"content": content, "topic": "t1"}).to_string(),
        )
    };
    let mut ann = say("from ann");
    let bob = say("from bob");
    let [to_ann, to_bob] = ["from ann", "from bob"].map(|content| router.message(content)["id"].clone());
    let send = |turn: &Value, content: &str| {
        call_back(
            &edge,
            "/send",
            json!({"chat_jid": "web:corp", "turn_id": turn, "content": content}),
        )
    };
    edge.send(
        "POST /send\nAuthorization: Bearer wrong",
        &json!({"turn_id": to_ann}).to_string(),
    )
    .is(401);
    assert_eq!(
        [
            send(&to_ann, "first"),
            send(&to_bob, "to bob\n\nevent: x"),
            send(&json!(""), "all")
        ],
        [200, 200, 404]
    );
    let seen = raw::read_until(&mut ann, "\"first\"");
    drop(ann);
    assert_eq!(send(&to_ann, "second"), 200);
    for turn in [&to_ann, &to_bob] {
        assert_eq!(
            call_back(&edge, "/v1/round_done", json!({"turn_id": turn, "status": "success"})),
            200
        );
    }
    let last = seen.lines().rev().find_map(|line| line.strip_prefix("id: ")).unwrap();
    let mut ann = open_event_stream(
        &edge,
        &format!("GET /chat/{token}/"),
        &format!("Last-Event-ID: {last}\r\n"),
        "",
    );
    let rest = raw::read_until(&mut ann, "event: round_done");
    assert!(rest.contains("second"), "{rest}");
    assert!(!rest.contains("first"), "{rest}");
    assert!(!(seen + &rest).contains("bob"), "{rest}");
    let bob = raw::read_rest(bob);
    assert!(bob.contains(r"to bob\n\nevent: x"), "{bob}");
    assert!(bob.contains("round_done"), "{bob}");
    assert!(!bob.contains("ann\""), "{bob}");
    edge.send(&format!("POST /chat/{token}/"), "content=fail").is(502);
    edge.send(&format!("POST /chat/{token}/"), "{}").is(400);
}

#[test]
fn an_imported_link_reaches_a_backend_with_the_originals_signature() {
    let world = World::new();
    let token = "AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8";
    let rows = "CREATE TABLE route_tokens (token_hash, jid, owner_folder, created_at);
        INSERT INTO route_tokens VALUES (x'ea866a757e4c38babfa8127cbe9a409d3e1f93a00ff1488ff735fcf917afffd0',
            'web:acme/eng', 'acme', '2026-05-01 10:00:00')";
    rusqlite::Connection::open(world.path("work/old.db"))
        .unwrap()
        .execute_batch(rows)
        .unwrap();
    world.arizuko("import main old.db").succeeds().says("1 tokens");
    let edge = world.edge(json!([public_route("/chat/"), public_route("/hook/")]), "");
    for prefix in ["chat", "hook"] {
        edge.ask(&format!("POST /{prefix}/{token}/\nX-Folder: root")).is(200);
        assert_eq!(
            ["x-folder", "x-group-name", "x-chat-token", "x-chat-sig"].map(|name| world.field_seen(name).unwrap()),
            [
                "acme/eng",
                "eng",
                token,
                "ef9fcbbb5f594fca035bddab9fa61a0ebf23e48deb7eb451ae2d12b88a2d4908"
            ]
        );
    }
    edge.ask("GET /chat/unknown/").is(404);
    let large = format!("POST /hook/{token} HTTP/1.1\r\nHost: x\r\nContent-Length: 1048577\r\n\r\n");
    assert!(raw::read_head(&mut raw::send(edge.address, large)).starts_with("HTTP/1.1 413"));
    assert_eq!(world.origin.seen().len(), 2);

    world.arizuko("token main revoke web:acme/eng").succeeds();
    world.arizuko("import main old.db").succeeds().says("0 tokens");
}

#[test]
fn a_links_context_goes_with_each_of_its_messages() {
    let world = World::new();
    let router = Router::start();
    let issued = world
        .arizuko("token main issue webhook corp ci --context 'Only summarise.'")
        .succeeds();
    let token = issued
        .stdout
        .lines()
        .find_map(|line| line.strip_prefix("token: "))
        .unwrap();
    let edge = router.edge(&world, "");
    edge.send(&format!("POST /hook/{token}"), "with").is(204);
    assert_eq!(router.message("with")["link_context"], "Only summarise.");
    edge.send(&format!("POST /hook/{}", webhook(&edge)), "without").is(204);
    assert_eq!(router.message("without").get("link_context"), None);
    let too_long = json!({"owner_folder": "corp", "context": "x".repeat(4097)});
    edge.api("POST /v1/route_tokens/chat", too_long).is(400);
}

#[test]
fn replicas_share_a_links_rate_and_its_chats() {
    crate::harness::postgres::run_on_postgres(|| {
        let world = World::new();
        let router = Router::start();
        let [one, other] = [(); 2].map(|()| router.edge(&world, "[links]\nhook_rate = 3"));
        let chat = chat_link(&one);
        let hook = webhook(&one);
        wait_until("the token to spread", || {
            other.ask(&format!("GET /hook/{hook}")).status == 405
        });
        let statuses = [&one, &other, &one, &other].map(|edge| edge.send(&format!("POST /hook/{hook}"), "x").status);
        assert_eq!(statuses, [204, 204, 204, 429]);

        let mut visitor = open_event_stream(&one, &format!("POST /chat/{chat}/"), "", "content=hello");
        let reply = |text: &str| json!({"turn_id": router.message("hello")["id"], "content": text});
        assert_eq!(call_back(&other, "/send", reply("first")), 200);
        let seen = raw::read_until(&mut visitor, "\"first\"");
        drop(one);
        assert_eq!(call_back(&other, "/send", reply("second")), 200);
        let last = seen.lines().rev().find_map(|line| line.strip_prefix("id: ")).unwrap();
        let mut resumed = open_event_stream(
            &other,
            &format!("GET /chat/{chat}/"),
            &format!("Last-Event-ID: {last}\r\n"),
            "",
        );
        assert!(!raw::read_until(&mut resumed, "second").contains("first"));
    });
}

on_postgres_too!(
    tiers_hold_on_every_face,
    each_visitor_streams_and_resumes_only_their_own_chat,
);
