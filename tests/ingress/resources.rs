//! Tests the control plane's resources, over REST and MCP.

use serde_json::{Value, json};

use super::{merged, public_route};
use crate::harness::edge::login;
use crate::harness::{KEY, Run, World, python, repository, wait_until};

#[test]
fn nobody_but_an_operator_can_open_a_cage() {
    let world = World::new();
    let edge = world.edge(json!([]), "");
    world.set_up(
        "grant main add agent:a corp/eng --admin\ngrant main add agent:a sales\ngrant main add agent:star * --admin
        network main allow corp/eng/sre open.test\nnetwork main block corp/eng bad.test",
    );
    let secret = |extra| merged(json!({"key": "API_KEY", "value": KEY, "domains": ["api.test"]}), extra);
    let rule = |folder, effect| json!({"folder": folder, "target": "a.test", "effect": effect});
    for (who, request, body, status) in [
        ("a", "POST /v1/secrets", secret(json!({})), 201),
        ("a", "POST /v1/secrets", secret(json!({"folder": "corp/eng/sre"})), 201),
        ("a", "POST /v1/secrets", secret(json!({"folder": "corp"})), 403),
        ("a", "POST /v1/secrets", secret(json!({"folder": "corp/engine"})), 403),
        ("a", "POST /v1/secrets", secret(json!({"folder": "sales"})), 403),
        ("a", "POST /v1/secrets", secret(json!({"user": "agent:b"})), 403),
        ("a", "POST /v1/secrets", secret(json!({"domains": ["*"]})), 400),
        ("star", "POST /v1/secrets", secret(json!({"folder": "root"})), 403),
        ("star", "POST /v1/secrets", secret(json!({"folder": "/"})), 403),
        ("b", "GET /v1/secrets?user=agent:a", Value::Null, 403),
        ("b", "DELETE /v1/secrets/API_KEY", Value::Null, 404),
        ("a", "POST /v1/network_rules", rule("corp/eng", "block"), 201),
        ("a", "POST /v1/network_rules", rule("corp/eng", "allow"), 403),
        ("a", "POST /v1/network_rules", rule("corp", "block"), 403),
        (
            "a",
            "DELETE /v1/network_rules?folder=corp/eng/sre&target=open.test",
            Value::Null,
            204,
        ),
        (
            "a",
            "DELETE /v1/network_rules?folder=corp/eng&target=bad.test&effect=block",
            Value::Null,
            403,
        ),
        (
            "a",
            "GET /v1/network_rules?folder=corp/eng&inherited=true",
            Value::Null,
            200,
        ),
        ("a", "GET /v1/network_rules", Value::Null, 403),
        ("a", "GET /v1/grants?sub=agent:a", Value::Null, 200),
        ("a", "GET /v1/grants", Value::Null, 403),
        (
            "a",
            "POST /v1/grants",
            json!({"sub": "agent:a", "scope": "corp/eng/x"}),
            403,
        ),
        ("a", "POST /v1/invites", json!({"scope": "corp/eng"}), 403),
        ("a", "GET /v1/users", Value::Null, 403),
        ("a", "GET /v1/audit", Value::Null, 403),
        ("a", "GET /v1/audit/decisions", Value::Null, 403),
    ] {
        let text = if body.is_null() {
            String::new()
        } else {
            body.to_string()
        };
        let answer = edge.send(
            &format!("{request}\n{}", login(&format!("agent:{who}"), "corp/**")),
            &text,
        );
        assert_eq!(answer.status, status, "{who} {request} {body}: {answer:?}");
        assert!(!answer.body.contains(KEY), "{who} {request} {body}: {answer:?}");
    }
    let own = |path: &str| edge.ask(&format!("GET {path}\n{}", login("agent:a", ""))).json();
    assert_eq!(
        own("/v1/network_rules/folders"),
        json!({"folders": ["corp/eng", "corp/eng/sre"]})
    );
    assert_eq!(own("/v1/secrets")["secrets"][0]["scope"], "user/agent:a");

    edge.api("POST /v1/network_rules", rule("corp/eng", "allow")).is(201);
    edge.api("POST /v1/users", json!({"username": "ann", "password": KEY}))
        .is(201);
    let audit = edge.api("GET /v1/audit", Value::Null).is(200);
    let lines = audit.json()["audit"]
        .as_array()
        .unwrap()
        .iter()
        .map(|line| {
            format!(
                "{} {}",
                line["actor"].as_str().unwrap(),
                line["operation"].as_str().unwrap()
            )
        })
        .collect::<Vec<_>>();
    assert_eq!(
        lines[..4],
        [
            "local:op users.create",
            "local:op network_rules.create",
            "agent:a network_rules.delete",
            "agent:a network_rules.create"
        ]
    );
    assert_eq!(lines.len(), 11, "{lines:?}");
    assert!(lines[10].starts_with("unix:"), "{lines:?}");
    assert!(!audit.body.contains(KEY), "{lines:?}");
}

#[test]
fn listings_are_paged() {
    let world = World::new();
    let edge = world.edge(json!([]), "");
    let hosts = |count| Vec::from_iter((0..count).map(|index| format!("h{index}.test"))).join(",");
    world.set_up(&format!(
        "network main allow a {}\nnetwork main block a/b {}",
        hosts(900),
        hosts(700)
    ));
    for listing in ["/v1/network_rules?", "/v1/network_rules?folder=a/b&inherited=true&"] {
        let first = edge.api(&format!("GET {listing}"), Value::Null).json();
        let after = first["next"].as_str().unwrap().replace('\t', "%09");
        let rest = edge.api(&format!("GET {listing}after={after}"), Value::Null).json();
        let all = [&first, &rest]
            .into_iter()
            .flat_map(|page| page["network_rules"].as_array().unwrap())
            .map(Value::to_string);
        assert_eq!(std::collections::HashSet::<_>::from_iter(all).len(), 1602);
        assert_eq!(rest["next"], Value::Null);
    }
}

#[test]
fn a_daemons_decisions_reach_the_store_with_a_narrow_remedy() {
    need!("curl");
    let world = World::new();
    let edge = world.edge(json!([]), "");
    let daemon = world.daemon("");
    world.set_up("network main allow a 'GET api.test/docs/**'");
    let tenant = daemon.create(json!({"folder": "a"}));
    for url in [
        "http://new.test/",
        "http://new.test/",
        "http://127.0.0.9:1/",
        "http://api.test/x",
        "-g -d x http://api.test:80/**",
    ] {
        daemon.curl(&tenant, url).succeeds().says("denied");
    }
    wait_until("the denials", || {
        let rows = edge.api("GET /v1/audit/decisions?denied=true", Value::Null).json();
        rows["decisions"].as_array().unwrap().len() == 5
    });
    let blocked = edge.api("GET /v1/audit/blocked", Value::Null).json();
    let mut rows = Vec::from_iter(
        blocked["blocked"]
            .as_array()
            .unwrap()
            .iter()
            .map(|row| format!("{} {} {}", row["last"]["host"], row["times"], row["allow"])),
    );
    rows.sort();
    assert_eq!(
        rows,
        [
            r#""127.0.0.9" 1 null"#,
            r#""api.test" 2 null"#,
            r#""new.test" 2 "=new.test""#
        ]
    );
    assert_eq!(blocked["blocked"][0]["last"]["folder"], "a");
}

#[test]
fn the_official_mcp_client_gets_the_same_operations() {
    need!(&python());
    let world = World::new();
    let edge = world.edge(json!([public_route("/")]), "");
    let call = |mode: &str, address: &str, groups: &str, calls: Value| -> Value {
        let token = login("agent:a", groups).replace("Authorization: Bearer ", "");
        let script = [
            &repository("tests/clients/mcp_calls.py"),
            mode,
            address,
            &token,
            &world.fill(&calls.to_string()),
        ];
        serde_json::from_str(&world.command(python()).args(script).succeeds().lacks_the_key().stdout).unwrap()
    };
    let tcp = edge.address.to_string();
    let socket = world.path("arizuko_main/proxyd.sock");
    let mut versions = Vec::new();
    for (mode, address) in [("auto", &tcp), ("legacy", &tcp), ("auto", &socket)] {
        let calls = json!([["routes.create", public_route("/new/")], ["routes.update", {"path": "/new/", "auth": "user"}], ["routes.list", {}], ["routes.delete", {"path": "/new/"}], ["routes.get", {"path": "/new/"}]]);
        let seen = call(mode, address, "**", calls);
        let outcomes = seen["outcomes"].as_array().unwrap();
        assert_eq!(
            Vec::from_iter(outcomes.iter().map(|own| own["failed"] == true)),
            [false, false, false, false, true],
            "{seen}"
        );
        assert_eq!(outcomes[2]["output"]["routes"][1]["auth"], json!("user"));
        assert_eq!(outcomes[3]["output"], json!({}));
        let described = edge.ask("GET /openapi.json").body;
        assert_eq!(
            described.matches("operationId").count(),
            seen["tools"].as_array().unwrap().len()
        );
        versions.push(seen["version"].clone());
    }
    assert_ne!(versions[0], versions[1]);
    assert_eq!(edge.api("GET /v1/audit", Value::Null).json()["audit"][3]["via"], "mcp");

    let calls = json!([["secrets.set", {"key": "K", "value": KEY, "domains": ["a.test"]}], ["network_rules.create", {"folder": "a", "target": "*"}], ["routes.list", {}]]);
    let seen = call("auto", &tcp, "a/**", calls);
    assert_eq!(
        [0, 1, 2].map(|index| seen["outcomes"][index]["output"]["status"].as_u64()),
        [None, Some(403), Some(403)]
    );
    assert!(!seen["tools"].to_string().contains("routes."));
    edge.ask("POST /mcp").is(401);
    edge.api("POST /mcp\nOrigin: http://evil.test", json!({})).is(403);

    edge.api(
        "POST /v1/routes/batch",
        json!({"create": [public_route("/mcp"), public_route("/dash/")]}),
    )
    .is(200);
    assert_eq!(
        ["/mcp", "/dash/x", "/auth/login"].map(|path| edge.ask(&format!("GET {path}")).body.contains("hello from")),
        [true, true, false]
    );
}

#[test]
fn schemathesis_finds_the_api_true_to_its_description() {
    need!(&python());
    let world = World::new();
    let edge = world.edge(json!([]), "");
    // Rules and paths have grammars that no schema states, so input that fits the schema may still be refused.
    let flags = "--max-examples 15 --generation-deterministic --checks all --exclude-checks positive_data_acceptance --no-color";
    let mut run = world.command(repository("target/venv/bin/schemathesis"));
    run.args([
        "run",
        &format!("http://{}/openapi.json", edge.address),
        "-H",
        &login("local:op", "**"),
    ])
    .args(flags.split(' '));
    let outcome = run.output().unwrap();
    assert!(outcome.status.success(), "{}", String::from_utf8_lossy(&outcome.stdout));
}

on_postgres_too!(
    nobody_but_an_operator_can_open_a_cage,
    listings_are_paged,
    a_daemons_decisions_reach_the_store_with_a_narrow_remedy,
);
