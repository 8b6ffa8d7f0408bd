//! Tests the two spellings of the MCP tools' names.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::harness::World;

#[test]
fn portable_names_have_no_dot_and_both_spellings_answer() {
    let world = World::new();
    let edge = world.edge(json!([]), "");
    let post = |target: &str, method: &str, params: Value| {
        let request =
            format!("POST {target}\nContent-Type: application/json\nAccept: application/json, text/event-stream");
        edge.api(
            &request,
            json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params}),
        )
    };
    let names_at = |target: &str| -> Vec<String> {
        let listed = post(target, "tools/list", json!({})).is(200).json();
        let tools = listed["result"]["tools"].as_array().unwrap();
        tools.iter().map(|tool| tool["name"].as_str().unwrap().into()).collect()
    };
    let dotted = names_at("/mcp");
    let portable = BTreeSet::from_iter(names_at("/mcp?names=portable"));
    assert!(dotted.contains(&"routes.list".into()));
    assert_eq!(portable.len(), dotted.len());
    for name in &portable {
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"_-".contains(&byte);
        assert!(name.len() <= 64 && name.bytes().all(is_allowed), "{name}");
    }
    for target in ["/mcp", "/mcp?names=portable"] {
        for name in ["network_rules.list", "network_rules_list"] {
            let called = post(target, "tools/call", json!({"name": name, "arguments": {}}))
                .is(200)
                .json();
            assert_eq!(called["result"]["isError"], false, "{called}");
        }
    }
    post("/mcp?names=portible", "tools/list", json!({})).is(400);
}
