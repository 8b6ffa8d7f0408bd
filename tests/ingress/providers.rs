//! Tests signing in with providers, against an independent OIDC server and stand-ins for the rest.

use std::net::SocketAddr;

use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::hmac;
use serde_json::{Value, json};

use super::login::location_path;
use super::percent_encoded;
use crate::harness::edge::{Answer, Edge};
use crate::harness::{Run, Running, World, python, raw, repository, wait_for};

pub(super) fn with_providers<'a>(world: &'a World, blocks: &[String]) -> Edge<'a> {
    let blocks = blocks
        .iter()
        .map(|block| format!("[[provider]]\nclient_id = 'client'\nclient_secret_variable = 'SECRET'\n{block}\n"));
    let variables = [("SECRET", "client-secret"), ("AUTH_BASE_URL", "http://127.0.0.1")];
    world.edge_from(world.proxyd(json!([]), &String::from_iter(blocks)).envs(variables))
}

pub(super) fn start_stand_in(world: &World) -> (Running, SocketAddr) {
    let server = world
        .command(python())
        .arg(repository("tests/clients/provider.py"))
        .start();
    let address = format!("127.0.0.1:{}", server.line_after("port ")).parse().unwrap();
    (server, address)
}

/// Goes to the provider as `person`, and returns the request that brings the browser back.
pub(super) fn visit(edge: &Edge<'_>, provider: SocketAddr, start: &str, person: &Value) -> String {
    let sent = edge.ask(start).is(303);
    let person = percent_encoded(&person.to_string());
    let back = edge
        .send_to(provider, &format!("GET {}&as={person}", location_path(&sent)), "")
        .is(302);
    format!("GET {}\n{}", location_path(&back), sent.cookies())
}

pub(super) fn signed_in_as(edge: &Edge<'_>, done: Answer) -> Value {
    edge.ask(&format!("GET /auth/me\n{}", done.is(303).cookies()))
        .is(200)
        .json()
}

#[test]
fn an_oidc_provider_signs_people_in() {
    need!(&python());
    let world = World::new();
    let port = raw::free_port();
    let mut provider = world.command(repository("target/venv/bin/oidc-provider-mock"));
    provider.args(["-p", &port.to_string(), "--require-nonce", "true"]);
    for (sub, verified) in [("ann", true), ("bob", false)] {
        provider.args([
            "--user-claims",
            &json!({"sub": sub, "name": "Named", "email": format!("{sub}@Corp.test"), "email_verified": verified})
                .to_string(),
        ]);
    }
    let _provider = provider.start();
    let address = wait_for("the provider", || {
        std::net::TcpStream::connect(("127.0.0.1", port)).ok()
    })
    .peer_addr()
    .unwrap();
    let edge = with_providers(
        &world,
        &[format!(
            "name = 'corp'\nlabel = 'Corp'\nurl = 'http://{address}'\nallowed_emails = ['*@corp.test']"
        )],
    );
    assert!(
        edge.ask("GET /auth/login?return_to=/x")
            .body
            .contains(r#"href="/auth/corp?return_to=%2Fx">Continue with Corp"#)
    );
    let sign_in = |sub: &str| {
        let sent = edge.ask("GET /auth/corp?return_to=/x").is(303);
        let consent = format!(
            "POST {}\nContent-Type: application/x-www-form-urlencoded",
            location_path(&sent)
        );
        let back = edge.send_to(address, &consent, &format!("sub={sub}"));
        edge.ask(&format!("GET {}\n{}", location_path(&back), sent.cookies()))
    };
    let done = sign_in("ann");
    assert_eq!(done.field("location"), "/x");
    let me = signed_in_as(&edge, done);
    assert_eq!(me["sub"], json!("corp:ann"));
    assert_eq!(me["name"], json!("Named"));
    assert_eq!(me["groups"], json!([]));
    sign_in("bob").is(403);
}

#[test]
fn each_provider_keeps_to_its_allow_list() {
    need!(&python());
    let world = World::new();
    let (_server, at) = start_stand_in(&world);
    let block = |kind: &str, org: &str| {
        format!("kind = '{kind}'\nurl = 'http://{at}'\nallowed_orgs = ['{org}']\nallowed_emails = ['*@ok.test']")
    };
    let edge = with_providers(
        &world,
        &[
            block("github", "Acme"),
            block("discord", "77"),
            block("google", "acme.test"),
        ],
    );
    for (provider, person, outcome) in [
        (
            "github",
            json!({"id": 1, "login": "ann", "acme": "active"}),
            Ok("github:ann"),
        ),
        (
            "github",
            json!({"id": 1, "login": "renamed", "acme": "active"}),
            Ok("github:ann"),
        ),
        (
            "github",
            json!({"id": 2, "login": "ann", "acme": "active"}),
            Ok("github:#2"),
        ),
        (
            "github",
            json!({"id": 3, "login": "c", "emails": [{"email": "c@ok.test", "verified": true}]}),
            Ok("github:c"),
        ),
        (
            "github",
            json!({"id": 4, "login": "d", "acme": "pending", "emails": [{"email": "d@ok.test", "verified": false}]}),
            Err(403),
        ),
        (
            "discord",
            json!({"id": "5", "username": "e", "guilds": [{"id": "77"}]}),
            Ok("discord:5"),
        ),
        (
            "discord",
            json!({"id": "6", "username": "f", "email": "f@ok.test", "verified": false}),
            Err(403),
        ),
        ("google", json!({"sub": "7", "hd": "acme.test"}), Ok("google:7")),
        (
            "google",
            json!({"sub": "8", "email": "h@ok.test", "email_verified": true}),
            Err(403),
        ),
        (
            "google",
            json!({"sub": "8", "hd": "ok.test", "email": "h@ok.test", "email_verified": true}),
            Ok("google:8"),
        ),
        (
            "google",
            json!({"sub": "9", "hd": "evil.test", "email": "i@ok.test.evil.test", "email_verified": true}),
            Err(403),
        ),
        (
            "google",
            json!({"sub": "7", "hd": "acme.test", "forged": true}),
            Err(502),
        ),
        (
            "google",
            json!({"sub": "7", "hd": "acme.test", "aud": "another"}),
            Err(502),
        ),
        (
            "google",
            json!({"sub": "7", "hd": "acme.test", "iss": "https://evil.test"}),
            Err(502),
        ),
        (
            "google",
            json!({"sub": "7", "hd": "acme.test", "nonce": "another"}),
            Err(502),
        ),
        ("google", json!({"sub": "7", "hd": "acme.test", "exp": 1}), Err(502)),
    ] {
        let done = edge.ask(&visit(&edge, at, &format!("GET /auth/{provider}"), &person));
        let actual = if done.status == 303 {
            Ok(signed_in_as(&edge, done)["sub"].clone())
        } else {
            Err(done.status)
        };
        assert_eq!(actual, outcome.map(Value::from), "{person}");
    }
}

#[test]
fn each_attempt_has_its_own_state_and_accounts_can_be_linked() {
    need!(&python());
    let world = World::new();
    let (_server, at) = start_stand_in(&world);
    let edge = with_providers(
        &world,
        &["github", "discord"].map(|kind| format!("kind = '{kind}'\nurl = 'http://{at}'")),
    );
    let person = |id: u32| json!({"id": id, "login": format!("user{id}")});
    let [first, second] =
        ["/one", "/two"].map(|page| visit(&edge, at, &format!("GET /auth/github?return_to={page}"), &person(1)));
    let (request, cookie) = first.split_once('\n').unwrap();
    let (_, other_cookie) = second.split_once('\n').unwrap();
    for stray in [
        request.into(),
        format!("{request}\n{other_cookie}"),
        first.replace("/github/", "/discord/"),
    ] {
        edge.ask(&stray).is(403);
    }
    assert_eq!(
        [&format!("{first}\n{other_cookie}"), &second].map(|tab| edge.ask(tab).is(303).field("location")),
        ["/one", "/two"]
    );
    edge.ask(&first).is(502);
    edge.ask(&format!(
        "{}\n{cookie}",
        request.replace("code=", "error=access_denied&x=")
    ))
    .is(400);
    let crowded =
        edge.ask("GET /auth/github\nCookie: proxyd_flow_a=1; proxyd_flow_b=1; proxyd_flow_c=1; proxyd_flow_d=1");
    assert!(
        crowded
            .field("set-cookie")
            .starts_with("proxyd_flow_a=; Path=/; Max-Age=0")
    );

    world.add_user("ann");
    let session = edge.sign_in("ann");
    let link = |id| {
        visit(
            &edge,
            at,
            &format!("GET /auth/github?intent=link\n{session}"),
            &person(id),
        )
    };
    edge.ask(&format!(
        "GET /auth/github?intent=link\n{session}\nSec-Fetch-Site: cross-site"
    ))
    .is(403);
    edge.ask(&link(2)).is(403);
    edge.ask(&format!("{}\n{session}", link(1))).is(409);
    edge.ask(&format!("{}\n{session}", link(2))).is(303);
    assert_eq!(
        signed_in_as(&edge, edge.ask(&visit(&edge, at, "GET /auth/github", &person(2))))["sub"],
        "local:ann"
    );
    edge.api("PATCH /v1/users/local:ann", json!({"unlink": "github:2"}))
        .is(200);
    assert_eq!(
        signed_in_as(&edge, edge.ask(&visit(&edge, at, "GET /auth/github", &person(2))))["sub"],
        "github:user2"
    );
}

#[test]
fn telegram_is_believed_only_with_a_fresh_signature() {
    let world = World::new();
    let variables = [
        ("TELEGRAM_BOT_NAME", "our_bot"),
        ("TELEGRAM_BOT_TOKEN", "1:token"),
        ("AUTH_BASE_URL", "http://127.0.0.1"),
    ];
    world
        .proxyd(json!([]), "")
        .envs(variables)
        .env_remove("AUTH_BASE_URL")
        .exits(1)
        .says("AUTH_BASE_URL");
    let edge = world.edge_from(world.proxyd(json!([]), "").envs(variables));
    let page = edge.ask("GET /auth/telegram").is(200);
    assert!(page.body.contains(r#"data-telegram-login="our_bot""#));
    assert!(!page.body.contains("1:token"));
    let (_, rest) = page.body.split_once("data-auth-url=\"http://127.0.0.1").unwrap();
    let (callback, _) = rest.split_once('"').unwrap();
    let come_back = |token: &str, age: i64, cookie: &str| {
        let fields = format!("auth_date={}&first_name=Ann&id=42", crackbox_store::now() - age);
        let key = hmac::Key::new(hmac::HMAC_SHA256, digest(&SHA256, token.as_bytes()).as_ref());
        let hash = hex::encode(hmac::sign(&key, fields.replace('&', "\n").as_bytes()));
        edge.ask(&format!("GET {callback}&{fields}&hash={hash}\n{cookie}"))
    };
    for (token, age, cookie) in [
        ("2:other", 0, page.cookies()),
        ("1:token", 600, page.cookies()),
        ("1:token", 0, String::new()),
    ] {
        come_back(token, age, &cookie).is(403);
    }
    assert_eq!(
        signed_in_as(&edge, come_back("1:token", 0, &page.cookies()))["sub"],
        "telegram:42"
    );
}
