//! Tests `arizuko`'s rules, secrets and imports, and the store beneath them.

use std::os::unix::fs::PermissionsExt;

use rusqlite::Connection;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::postgres::Postgres;
use crate::harness::terminal::Terminal;
use crate::harness::{KEY, Run, World, repository, wait_until};

const DATABASE: &str = "arizuko_main/crackbox.db";

fn stdout_of(world: &World, arguments: &str) -> String {
    world.arizuko(arguments).succeeds().stdout
}

fn json_of(world: &World, arguments: &str) -> Value {
    serde_json::from_str(&stdout_of(world, &format!("{arguments} --json"))).unwrap()
}

/// What the origin receives from a sandbox that has these flags.
fn key_in_use(world: &World, flags: &str) -> String {
    let script = r#"curl -fsS -H "x-api-key: $API_KEY" https://api.test:{port}/"#;
    world
        .sandbox(&format!("--instance main --allow api.test:{{port}} {flags}"), script)
        .succeeds();
    world.origin.last_key()
}

#[test]
fn a_folder_gets_the_union_of_its_lineage() {
    let world = World::new();
    assert_eq!(
        stdout_of(&world, "network main resolve any"),
        "anthropic.com\napi.anthropic.com\n"
    );
    let added = stdout_of(&world, "network main allow a/b/ HTTPS://Zeta.TEST./");
    assert_eq!(added, "rule added: folder=\"a/b\" target=\"zeta.test\"\n");
    world.set_up(
        "network main allow a zeta.test,mid.test
        network main allow a zeta.test
        network main allow a/b/c deep.test
        network main allow a/bb sibling.test
        network main deny / api.anthropic.com",
    );
    assert_eq!(
        stdout_of(&world, "network main resolve a/b/c"),
        "anthropic.com\ndeep.test\nmid.test\nzeta.test\n"
    );
    let table = stdout_of(&world, "network main list");
    assert_eq!(
        Vec::from_iter(table.lines().next().unwrap().split_whitespace()),
        ["FOLDER", "TARGET", "CREATED_AT", "CREATED_BY"]
    );
    assert!(
        table.lines().nth(1).unwrap().starts_with("(root)  anthropic.com"),
        "{table}"
    );
    assert_eq!(json_of(&world, "network main list a").as_array().unwrap().len(), 2);

    let removed = world.arizuko("network main deny a/b zeta.test").succeeds();
    removed
        .says("rule removed: folder=\"a/b\" target=\"zeta.test\"")
        .says("still inherits zeta.test from a");
    removed.lacks("nothing changed").lacks("made a new store");
    world
        .arizuko("network main deny a/b zeta.test")
        .succeeds()
        .says("nothing changed: a/b had no allow rule zeta.test");
    if !world.is_on_postgres() {
        world
            .arizuko("network mian list")
            .succeeds()
            .says("made a new store in");
    }
    assert_eq!(stdout_of(&world, "network main list a/b"), "no rules\n");
    world
        .arizuko("network main allow a good.test bad..test")
        .exits(1)
        .says("bad..test");
    world
        .arizuko("network main allow a/../b good.test")
        .exits(1)
        .says("bad folder");
    world.arizuko("network ../main list").exits(1).says("instance's name");
    assert!(!stdout_of(&world, "network main list").contains("good.test"));
}

#[test]
fn a_block_holds_below_and_is_explained() {
    let world = World::new();
    world.set_up("network main block a bad.open.test\nnetwork main allow a/b open.test,bad.open.test");
    world
        .arizuko("network main explain a/b https://www.open.test/x")
        .succeeds()
        .says("on folder a/b, added by cli");
    world
        .arizuko("network main explain a/b https://bad.open.test/")
        .exits(1)
        .says("deny rule")
        .says("on folder a,");
    world
        .arizuko("network main explain a https://open.test/")
        .exits(1)
        .says("not on the allowlist");
    assert_eq!(
        json_of(&world, "network main resolve a/b")["block"],
        json!(["bad.open.test"])
    );
    world.set_up("network main unblock a/b bad.open.test\nnetwork main deny a bad.open.test");
    world
        .binary("check --instance main --folder a/b --allow bad.open.test bad.open.test")
        .exits(1);
    world.set_up("network main unblock a bad.open.test");
    world
        .binary("check --instance main --folder a/b bad.open.test")
        .succeeds();
}

#[test]
fn the_deepest_secret_wins_and_the_users_over_all() {
    need!("curl");
    let world = World::new();
    for (scope, value) in [
        ("secret main set root", "everyones"),
        ("secret main set a", "of-a"),
        ("secret main set a/b/c", "of-c"),
        ("user-secret main set github:ann", "of-ann"),
    ] {
        world.set_up(&format!("{scope} API_KEY --domain api.test:{{port}} --value {value}"));
    }
    for (flags, value) in [
        ("z", "everyones"),
        ("a/b", "of-a"),
        ("a/b/c/d --user github:bob", "of-c"),
        ("a/b/c --user github:ann", "of-ann"),
        ("a --secret API_KEY@api.test:{port}", KEY),
    ] {
        assert_eq!(key_in_use(&world, &format!("--folder {flags}")), value);
    }
    assert_eq!(
        stdout_of(&world, "secret main delete a API_KEY"),
        "deleted folder/a/API_KEY\n"
    );
    world.arizuko("secret main delete a API_KEY").exits(1).says("no secret");
    assert_eq!(stdout_of(&world, "secret main list a"), "no secrets\n");
    assert_eq!(key_in_use(&world, "--folder a/b"), "everyones");

    // A stored secret allows no host by itself, and the sandbox can read neither the store nor its key.
    let script = "echo $API_KEY; cat {root}/arizuko_main/.env; curl -sS https://api.test:{port}/";
    let flags = "--instance main --folder z --placeholder API_KEY=chosen-one --write {root}";
    world
        .sandbox(flags, script)
        .fails()
        .says("chosen-one")
        .says("403")
        .lacks("AUTH_SECRET");
}

#[test]
fn a_value_comes_from_input_and_is_never_shown() {
    need!("curl", "tmux");
    let world = World::new();
    let mut setting = world
        .arizuko("secret main set a API_KEY --domain API.test:{port} --header X-Api-Key")
        .start();
    setting.type_in(&format!("\u{feff}{KEY}\r\n"));
    assert_eq!(setting.finish().stdout, "set folder/a/API_KEY\n");
    assert_eq!(key_in_use(&world, "--folder a"), KEY);
    let other_header = r#"curl -sS -H "authorization: $API_KEY" https://api.test:{port}/"#;
    world
        .sandbox("--instance main --folder a --allow api.test:{port}", other_header)
        .succeeds();
    world.origin.last_saw("authorization: sk-ant-PLACEHOLDER");

    for listing in ["secret main list a", "secret main list a --json"] {
        world
            .arizuko(listing)
            .succeeds()
            .says("API_KEY")
            .says("api.test:")
            .lacks_the_key();
    }
    for mistake in [
        "API_KEY {key} --domain a.test",
        "{key} --domain a.test -v x",
        "API_KEY -v {key}",
        "API_KEY -v {key} --domain *",
        "API_KEY --domain a.test",
    ] {
        world
            .arizuko(&format!("secret main set a {}", mistake.replace("{key}", KEY)))
            .exits(1)
            .lacks_the_key();
    }
    for entry in std::fs::read_dir(world.path("arizuko_main")).unwrap() {
        let file = entry.unwrap().path();
        assert_eq!(file.metadata().unwrap().permissions().mode() & 0o077, 0, "{file:?}");
        assert!(
            memchr::memmem::find(&std::fs::read(&file).unwrap(), KEY.as_bytes()).is_none(),
            "{file:?}"
        );
    }

    let terminal = Terminal::open(&world);
    terminal.enter(&format!(
        "{} secret main set b API_KEY --domain api.test:{{port}}",
        env!("CARGO_BIN_EXE_arizuko")
    ));
    terminal
        .shows("value of API_KEY:")
        .stops_echoing()
        .enter("typed-in-value")
        .shows("set folder/b/API_KEY");
    assert!(!terminal.screen().contains("typed-in-value"));
    for (again, outcome) in [
        ("a mistyped password", "differ"),
        ("a typed password", "added local:ann"),
    ] {
        terminal
            .prompts()
            .enter(&format!("clear; {} user main add ann", env!("CARGO_BIN_EXE_arizuko")));
        terminal.shows("password:").stops_echoing().enter("a typed password");
        terminal.shows("again:").stops_echoing().enter(again).shows(outcome);
    }
    assert_eq!(key_in_use(&world, "--folder b"), "typed-in-value");
}

#[test]
fn a_row_cannot_be_moved_or_re_aimed() {
    for change in [
        "scope = 'folder/b'",
        "name = 'OTHER'",
        "hosts = 'evil.test'",
        "options = 'query'",
    ] {
        let world = World::new();
        world.set_up(&format!("secret main set a API_KEY --domain api.test -v {KEY}"));
        let folder = if change.contains("/b") { "b" } else { "a" };
        let check = || world.binary(&format!("check --instance main --folder {folder} anthropic.com"));
        check().succeeds();
        Connection::open(world.path(DATABASE))
            .unwrap()
            .execute(&format!("UPDATE secrets SET {change}"), [])
            .unwrap();
        check().exits(2).says("changed behind the store's back").lacks_the_key();
    }
}

#[test]
fn keys_rotate_under_a_running_daemon_and_a_wrong_one_is_clear() {
    need!("curl");
    let world = World::new();
    world.write(
        "arizuko_main/.env",
        "\u{feff}export auth_secret = \"old key\" # ours\r\n",
    );
    world.set_up(
        "network main allow a api.test:{port}\nsecret main set a API_KEY --domain api.test:{port} -v first-value",
    );
    for attempt in [
        "secret main list a",
        "secret main set b OTHER --domain b.test -v x",
        "secret main reseal",
    ] {
        world
            .arizuko(attempt)
            .env("AUTH_SECRET", "another")
            .exits(1)
            .says("wrong key")
            .lacks("another key");
    }
    world
        .crackbox("serve --instance main --listen 0")
        .env("AUTH_SECRET", "another")
        .exits(1)
        .says("wrong key");

    let daemon = world.daemon("");
    let tenant = daemon.create(json!({"folder": "a"}));
    world.write("arizuko_main/.env", "SECRETS_KEY=new key, old key\n");
    // PostgreSQL holds the CA too.
    let rows = if world.is_on_postgres() { 3 } else { 2 };
    assert_eq!(
        stdout_of(&world, "secret main reseal"),
        format!("resealed {rows} rows\n")
    );
    world.write("arizuko_main/.env", "SECRETS_KEY=new key\n");
    world.set_up("secret main set a API_KEY --domain api.test:{port} -v second-value");
    wait_until("the rotation", || {
        daemon.key_sent(&tenant, tenant.placeholder()) == "second-value"
    });
    drop(daemon);
    assert_eq!(world.daemon("").key_sent(&tenant, tenant.placeholder()), "second-value");

    // A lost key is never replaced silently.
    world.write("arizuko_main/.env", "");
    world.arizuko("secret main list a").exits(1).says("there is no key");
    world
        .arizuko("secret main reseal --drop-unreadable")
        .env("AUTH_SECRET", "fresh")
        .succeeds()
        .says(&format!("deleted {rows}"));
}

#[test]
fn a_newer_or_foreign_or_broken_database_is_refused_untouched() {
    let world = World::new();
    world.set_up("network main list");
    let refused = |why: &str| {
        let before = std::fs::read(world.path(DATABASE)).unwrap();
        world.arizuko("network main allow a a.test").exits(1).says(why);
        world.crackbox("serve --instance main --listen 0").exits(1).says(why);
        assert!(before == std::fs::read(world.path(DATABASE)).unwrap());
    };
    let edit = |sql: &str| {
        Connection::open(world.path(DATABASE))
            .unwrap()
            .execute_batch(sql)
            .unwrap()
    };
    edit("PRAGMA journal_mode = DELETE; PRAGMA user_version = 999");
    refused("schema 999");
    edit("PRAGMA user_version = 0; PRAGMA application_id = 0");
    refused("another program's database");
    world.write(
        DATABASE,
        "not a database, though long enough to have been the head of one".repeat(9),
    );
    refused("restore it from a backup");
}

#[test]
fn writers_that_start_together_all_land() {
    let world = World::new();
    let set = |index| {
        world
            .arizuko(&format!("secret main set a KEY_{index} --domain a.test -v value"))
            .start()
    };
    for writer in Vec::from_iter((0..12).map(set)) {
        writer.finish().says("set folder/a/KEY_");
    }
    assert_eq!(json_of(&world, "secret main list a").as_array().unwrap().len(), 12);
    assert_eq!(world.read("arizuko_main/.env").lines().count(), 1);
}

#[test]
fn what_was_acknowledged_survives_a_kill_and_what_failed_says_so() {
    let world = World::new();
    for round in 0..3 {
        let daemon = world.daemon("");
        assert_eq!(daemon.get("/v1/state").as_array().unwrap().len(), round);
        daemon.expect(
            204,
            "POST /v1/register",
            json!({"ip": format!("127.0.1.{round}"), "id": "a"}),
        );
        daemon.proxy.process.signal(Signal::KILL);
    }
    let daemon = world.daemon("");
    let fault = "CREATE TRIGGER fault BEFORE INSERT ON changes BEGIN SELECT raise(ABORT, 'no room'); END";
    Connection::open(world.path(DATABASE))
        .unwrap()
        .execute_batch(fault)
        .unwrap();
    assert!(
        daemon
            .expect(503, "POST /v1/register", json!({"ip": "127.0.1.9"}))
            .contains("no room")
    );
    world
        .arizuko("network main allow a a.test")
        .exits(1)
        .says("no room")
        .lacks("rule added");
    assert_eq!(daemon.get("/v1/state").as_array().unwrap().len(), 3);
    assert_eq!(stdout_of(&world, "network main list a"), "no rules\n");
}

#[test]
fn the_originals_database_is_imported_unchanged() {
    need!("curl");
    let world = World::new();
    let old = Connection::open(world.path("work/old.db")).unwrap();
    old.execute_batch(
        "PRAGMA journal_mode = WAL;
        CREATE TABLE network_rules (folder, target, created_at, created_by);
        INSERT INTO network_rules VALUES ('', 'anthropic.com', '2026-05-01 10:00:00', 'system'),
            ('a', 'Open.test', '2026-05-02T12:00:00+02:00', 'cli'), ('a', 'no such host', '', ''), ('a', '10.0.0.0/8', '', '');
        CREATE TABLE secrets (scope_kind, scope_id, key, value, created_at);
        INSERT INTO secrets VALUES
            ('folder', 'root', 'API_KEY', 'v2:AAECAwQFBgcICQoL8+vBpno1NByXQXiCYzYAF/2f5ypk6lHrHoUc', '2026-05-01 10:00:00'),
            ('user', 'github:ann', 'API_KEY', 'was-plain', ''), ('folder', 'a', 'UNAIMED', 'was-plain-too', ''),
            ('folder', 'raw', 'API_KEY', CAST(x'000102030405060708090a0bf3ebc1a67a35341c9741788263360017fd9fe72a64ea51eb1e851c' AS TEXT), '');
        CREATE TABLE proxyd_routes (path, backend, auth, gated_by, preserve_headers, strip_prefix);
        INSERT INTO proxyd_routes VALUES ('/dav/', 'http://davd:8080', 'user', '', 'null', 1), ('/bad/', 'nowhere', 'user', '', '[]', 0);
        CREATE TABLE web_routes (path_prefix); INSERT INTO web_routes VALUES ('/x');",
    )
    .unwrap();
    let fingerprint = || world.shell("sha256sum old.db*").succeeds().stdout;
    let before = fingerprint();
    let import = "import main old.db --domain API_KEY=api.test:{port}";
    let first = world.arizuko(import).succeeds();
    first
        .says("imported 1 rules, 2 secrets, 1 routes")
        .says("folder/root/API_KEY: no key opens it")
        .says("no such host");
    first
        .says("ignored 10.0.0.0/8")
        .says("--domain UNAIMED=HOST")
        .says("1 rows of web_routes")
        .lacks("was-plain");
    world.write("work/old.env", "SECRETS_KEY=newer, test-secrets-key\n");
    world
        .arizuko(&format!("{import} --old-env old.env"))
        .succeeds()
        .lacks("no key opens");
    assert_eq!(before, fingerprint());

    first.says("the route \"/bad/\": backend");
    let route = json!({"path": "/dav/", "backend": "http://davd:8080", "auth": "user", "strip_prefix": true, "rewrite_host": true});
    assert_eq!(json_of(&world, "route main list"), json!([route]));
    assert_eq!(
        json_of(&world, "network main list a")[0]["created_at"],
        "2026-05-02T10:00:00Z"
    );
    for (flags, value) in [
        ("a", "ghp_example"),
        ("raw", "ghp_example"),
        ("a --user github:ann", "was-plain"),
    ] {
        assert_eq!(key_in_use(&world, &format!("--folder {flags}")), value);
    }
    world
        .arizuko("import main old.env")
        .exits(1)
        .says("not a sound SQLite database");
    world.arizuko("import main absent.db").exits(1).says("absent.db");
}

#[test]
fn an_import_says_which_secrets_will_expire_and_keeps_a_tokens_context() {
    let world = World::new();
    let old = Connection::open(world.path("work/old.db")).unwrap();
    old.execute_batch(
        "CREATE TABLE secrets (scope_kind, scope_id, key, value, provider, refresh_val, expires_at);
        INSERT INTO secrets VALUES ('user', 'github:ann', 'LATER', 'a-value', 'github', 'a-refresh', '2099-01-02T03:04:05Z'),
            ('user', 'github:ann', 'OVER', 'a-value', 'linear', NULL, '2026-01-01T00:00:00Z'),
            ('user', 'github:ann', 'UNDATED', 'a-value', 'notion', 'a-refresh', NULL),
            ('user', 'github:ann', 'LASTING', 'a-value', NULL, NULL, NULL);
        CREATE TABLE route_tokens (token_hash, jid, owner_folder, context);
        INSERT INTO route_tokens VALUES (randomblob(32), 'web:a', 'a', 'Be brief.'), (randomblob(32), 'web:b', 'b', NULL);",
    )
    .unwrap();
    let imported = world.arizuko("import main old.db").succeeds();
    imported
        .says(r#"LATER: it is an OAuth token of "github" that expires at 2099-01-02T03:04:05Z"#)
        .says(r#"OVER: it is an OAuth token of "linear" that expired at 2026-01-01T00:00:00Z"#)
        .says(r#"UNDATED: it is an OAuth token of "notion" that may expire"#)
        .lacks("LASTING: it is")
        .lacks("a-value")
        .lacks("a-refresh");
    let context_of = |folder: &str| json_of(&world, &format!("token main list {folder}"))[0]["context"].clone();
    assert_eq!(["a", "b"].map(context_of), [json!("Be brief."), Value::Null]);

    // Another import adds a context that is missing here, and replaces none.
    old.execute_batch("UPDATE route_tokens SET context = 'Added.'").unwrap();
    world.arizuko("import main old.db").succeeds().says("0 tokens");
    assert_eq!(["a", "b"].map(context_of), ["Be brief.", "Added."]);
}

/// `fixtures/README.md` says what is in it.
#[test]
fn a_store_of_schema_1_opens_whole() {
    need!("curl");
    let world = World::new();
    world.write(
        DATABASE,
        std::fs::read(repository("tests/fixtures/store-1.db")).unwrap(),
    );
    world.write("arizuko_main/.env", "AUTH_SECRET=fixture-key\n");
    let rules = json!({"allow": ["anthropic.com", "api.anthropic.com", "api.test:*"], "block": ["other.test"]});
    assert_eq!(json_of(&world, "network main resolve corp/eng"), rules);
    assert_eq!(key_in_use(&world, "--folder corp"), "fixture-folder-value");

    let daemon = world.daemon("");
    assert_eq!(
        daemon.get("/v1/state"),
        json!([{"ip": "127.0.0.7", "id": "old", "allowlist": ["open.test:*"]}])
    );
    daemon
        .proxy
        .curl("-f --interface 127.0.0.7 -H 'x-own: own-placeholder' https://open.test:{port}/")
        .succeeds();
    world.origin.last_saw("x-own: fixture-own-value");
    let tenant = crate::harness::admin::Tenant(serde_json::from_str(include_str!("fixtures/store-1.json")).unwrap());
    assert_eq!(daemon.key_sent(&tenant, tenant.placeholder()), "fixture-user-value");
}

#[test]
fn stores_of_later_schemas_and_both_engines_open_whole() {
    for name in [
        "store-3.db",
        "store-5.db",
        "store-6.db",
        "store-7.db",
        "postgres-1.sql",
        "postgres-2.sql",
        "postgres-3.sql",
    ] {
        let world = World::new();
        let fixture = std::fs::read(repository(&format!("tests/fixtures/{name}"))).unwrap();
        let mut variables = vec![("AUTH_SECRET", "fixture-key".to_owned())];
        let _server = if name.ends_with(".sql") {
            let Some(server) = Postgres::start(&world) else { return };
            server.sql(str::from_utf8(&fixture).unwrap());
            variables.push(("DATABASE_URL", server.url()));
            Some(server)
        } else {
            world.write(DATABASE, fixture);
            None
        };
        let edge = world.edge_from(world.proxyd(json!([]), "").envs(variables.clone()));
        let cookie = edge.sign_in("ann");
        let get = |path: &str| edge.ask(&format!("GET {path}\n{cookie}")).is(200).json();
        assert_eq!(edge.ask("GET /old").is(302).field("location"), "/new");
        assert_eq!(get("/v1/secrets?folder=corp")["secrets"][0]["key"], "API_KEY");
        assert!(get("/v1/audit").to_string().contains("routes.create"));
        let link = edge.ask("GET /chat/oQSXzgdB_Qb1PuJ1athtvlT1HCrjXVC9gW10R-1BYDc/");
        assert_eq!(link.status == 404, name == "store-3.db");
        world
            .arizuko("network main resolve corp/eng")
            .envs(variables.clone())
            .succeeds()
            .says("api.test:*");
        world
            .arizuko("secret main reseal")
            .envs(variables)
            .succeeds()
            .says("resealed 4 rows");
    }
}

on_postgres_too!(
    a_folder_gets_the_union_of_its_lineage,
    a_block_holds_below_and_is_explained,
    the_deepest_secret_wins_and_the_users_over_all,
    a_value_comes_from_input_and_is_never_shown,
    keys_rotate_under_a_running_daemon_and_a_wrong_one_is_clear,
    writers_that_start_together_all_land,
    the_originals_database_is_imported_unchanged,
    an_import_says_which_secrets_will_expire_and_keeps_a_tokens_context,
);
