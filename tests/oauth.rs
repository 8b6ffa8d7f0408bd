//! Tests `[oauth.NAME]` against Glewlwyd, a real authorization server.

use std::collections::BTreeSet;

use base64::prelude::*;
use serde_json::Value;

use crate::harness::{Run, Running, World, python, raw, repository, wait_until};

const CLIENT_SECRET: &str = "client-secret";
const CALL: &str = r#"curl -sS -H "x-api-key: $TOKEN" https://api.test:{port}/echo"#;
const HUNT: &str = "env; cat /proc/*/environ /proc/*/cmdline; grep -rh . {root}/work {root}/home; true";

struct Server {
    issuer: String,
    /// It is good for one use.
    refresh_token: String,
    process: Running,
}

impl Server {
    /// Its access tokens last for `seconds`.
    fn start(world: &World, seconds: u32) -> Self {
        world.write("server/.keep", "");
        let port = raw::free_port().to_string();
        let script = repository("tests/clients/glewlwyd.py");
        let mut command = world.command(python());
        command.args([&script, &port, "https://api.test/back", "https://api.test/"]);
        let process = command.current_dir(world.path("server")).start();
        let issuer = process.line_after("issuer ");
        let script = repository("tests/clients/rotating_tokens.py");
        let set_up = world
            .command(python())
            .args(["-B", &script, &issuer, &seconds.to_string()])
            .succeeds();
        Self {
            issuer,
            refresh_token: set_up.stdout.trim().into(),
            process,
        }
    }

    /// Writes a policy whose table has these further `lines`, and returns the flag for it.
    fn policy(&self, world: &World, lines: &str) -> String {
        let table = format!(
            "token-url = '{}/token'\nclient-id = 'client'\nscope = 'api'\n{lines}",
            self.issuer
        );
        let policy =
            format!("secret = 'TOKEN@api.test:{{port}}'\nplaceholder.TOKEN = 'stand-in'\n[oauth.TOKEN]\n{table}");
        format!("--policy {}", world.write("work/policy.toml", world.fill(&policy)))
    }
}

fn claims(token: &str) -> Value {
    let payload = token.split('.').nth(1).unwrap();
    serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(payload).unwrap()).unwrap()
}

fn tokens_seen(world: &World) -> BTreeSet<String> {
    let all = world.origin.seen().concat();
    all.lines()
        .filter_map(|line| line.strip_prefix("x-api-key: "))
        .map(String::from)
        .collect()
}

#[test]
fn client_credentials_give_a_token_that_the_sandbox_never_sees() {
    need!("curl", "glewlwyd");
    let world = World::new();
    let server = Server::start(&world, 3600);
    world.write("work/notes.txt", format!("it is {CLIENT_SECRET}\n"));
    for style in ["basic", "body"] {
        let flags = server.policy(&world, &format!("Client_Secret = 'env:PLAIN'\nclient-auth = '{style}'"));
        let mut run = world.sandbox(&flags, &format!("{CALL}; {HUNT}"));
        let outcome = run.env("PLAIN", CLIENT_SECRET).succeeds();
        let token = world.origin.last_key();
        assert_eq!(claims(&token)["client_id"], "client");
        outcome
            .says("x-api-key: stand-in")
            .says("it is PLACEHOLDER")
            .lacks(&token)
            .lacks(CLIENT_SECRET);
    }

    let flags = server.policy(&world, "client-secret = 'env:PLAIN'");
    let outcome = world.sandbox(&flags, "echo began").env("PLAIN", "wrong-one").exits(2);
    outcome
        .says("secret TOKEN: 127.0.0.1:")
        .says("gave no token")
        .lacks("wrong-one")
        .lacks("began");
}

#[test]
fn a_token_is_renewed_before_it_ends_and_once_for_all_who_wait() {
    need!("curl", "glewlwyd");
    let world = World::new();
    let server = Server::start(&world, 8);
    world.write("client", CLIENT_SECRET);
    let proxy = world.serve(&server.policy(&world, "client_secret = 'file:../client'"));
    let request = || proxy.curl("-i -H 'x-api-key: stand-in' https://api.test:{port}/");
    wait_until("a second token", || {
        for started in [(); 4].map(|()| request().start()) {
            started.finish().says("hello");
        }
        std::thread::sleep(std::time::Duration::from_millis(100));
        tokens_seen(&world).len() > 1
    });
    let mut tokens: Vec<_> = tokens_seen(&world).iter().map(|token| claims(token)).collect();
    tokens.sort_by_key(|claims| claims["iat"].as_u64());
    let [first, second] = &tokens[..] else {
        panic!("{tokens:?}")
    };
    assert!(second["iat"].as_u64() < first["exp"].as_u64(), "{tokens:?}");

    drop(server.process);
    wait_until("the token to end", || {
        std::thread::sleep(std::time::Duration::from_millis(200));
        request().succeeds().stdout.contains(" 502")
    });
    request()
        .succeeds()
        .says("secret TOKEN: cannot get a token from 127.0.0.1");
    assert!(!world.origin.ever_saw("stand-in"));
}

#[test]
fn runs_share_a_refresh_token_that_is_good_for_one_use() {
    need!("curl", "glewlwyd");
    let world = World::new();
    let server = Server::start(&world, 3600);
    world.write("work/client", CLIENT_SECRET);
    world.write("work/refresh", format!("{}\r\n", server.refresh_token));
    let flags = server.policy(&world, "client_secret = 'file:client'\nrefresh-token = 'file:refresh'");
    // The 401 has each of them refresh a second time, while it is running. Its body has the others' tokens.
    let script = format!("{} -o /dev/null; {HUNT}", CALL.replace("echo", "needs/another"));
    let outcomes = [(); 3]
        .map(|()| world.sandbox(&flags, &script).start())
        .map(Running::finish);
    let tokens = tokens_seen(&world);
    assert_eq!(tokens.len(), 6, "{outcomes:#?}");
    let saved = world.read("work/refresh");
    assert_ne!(saved.trim(), server.refresh_token);
    for outcome in &outcomes {
        for token in tokens
            .iter()
            .map(String::as_str)
            .chain([saved.trim(), &server.refresh_token])
        {
            outcome.lacks(token);
        }
    }
    world.sandbox(&flags, CALL).succeeds();
    assert_eq!(claims(&world.origin.last_key())["scope"], "api");

    world.write("work/refresh", &server.refresh_token);
    world
        .sandbox(&flags, "true")
        .exits(2)
        .says("secret TOKEN: ")
        .lacks(&server.refresh_token);
}

#[test]
fn a_container_gets_tokens_that_are_renewed_on_the_host() {
    need!("glewlwyd");
    let yard = yard!();
    let server = Server::start(&yard, 3600);
    let flags = server.policy(&yard, "client-secret = 'env:PLAIN'\nrefresh-token = 'env:OTHER'");
    let script = format!("{}; {HUNT}", CALL.replace("echo", "needs/another"));
    let mut run = yard.contain(&format!("{flags} -e PLAIN -e OTHER"), &script);
    let outcome = run
        .env("PLAIN", CLIENT_SECRET)
        .env("OTHER", &server.refresh_token)
        .succeeds();
    outcome
        .says("write refresh-token as file:PATH")
        .says("PLAIN=PLACEHOLDER")
        .lacks(&server.refresh_token);
    let tokens = tokens_seen(&yard);
    assert_eq!(tokens.len(), 2);
    for token in tokens {
        outcome.lacks(&token);
    }
}

#[test]
fn a_wrong_table_is_explained_and_never_quotes_a_credential() {
    let world = World::new();
    let whole = "token-url = 'https://api.test/token'\nclient-id = 'me'";
    for (table, complaint) in [
        (
            format!("{whole}\nclient-secret = 'hush-hush'"),
            "write env:NAME, file:PATH or command:LINE",
        ),
        (
            format!("{whole}\nclient-secret = 'command:true'"),
            "a project's policy cannot have it",
        ),
        (
            format!("{whole}\nclient-secret = 'env:UNSET'"),
            "client-secret: its variable is empty",
        ),
        (format!("{whole}\nsecret = 'hush-hush'"), "unknown field `secret`"),
        (whole.into(), "add client-secret, refresh-token or both"),
        (whole.replace("https", "http"), "in the clear"),
        (whole.replace("https://", ""), "write token-url as"),
        // The guard holds for crackbox's own requests too.
        (
            format!("{whole}\nclient-secret = 'env:API_KEY'"),
            "try --allow-private 127.0.0.1",
        ),
    ] {
        world.write(
            "work/policy.toml",
            format!("secret = 'TOKEN@api.test'\n[oauth.TOKEN]\n{table}"),
        );
        let outcome = world.crackbox("run --policy policy.toml").args(["--", "true"]).exits(2);
        outcome.says(complaint).lacks("hush-hush").lacks_the_key();
    }
}
