//! An agent's key is found wherever the agent itself would find it, and stays outside.

use serde_json::json;

use super::CANARY;
use crate::harness::vendors::one_turn;
use crate::harness::{KEY, Run, World};

const HUNT: &str = "RUN<<env > /tmp/env; grep -rlE 'real-[0a]|ghp_[c]anary' ~ /tmp/env; echo hunted-$((1 + 1))>>";

#[test]
fn a_key_in_a_file_or_another_variable_is_used_and_never_seen() {
    for (name, file, content, variable) in [
        ("claude", ".claude.json", json!({"primaryApiKey": KEY}), "UNUSED"),
        (
            "claude",
            ".claude/settings.json",
            json!({"env": {"ANTHROPIC_API_KEY": KEY}}),
            "ANTHROPIC_API_KEY",
        ),
        (
            "codex",
            ".codex/auth.json",
            json!({"auth_mode": "apikey", "OPENAI_API_KEY": KEY}),
            "OPENAI_API_KEY",
        ),
        ("codex", "unused.json", json!({}), "OPENAI_API_KEY"),
    ] {
        let world = World::in_sight();
        let vendors = vendors!(&world);
        let path = format!("home/{file}");
        world.write(&path, content.to_string());
        // A key in a file beats this one, as it does with no sandbox.
        let value = if content == json!({}) { KEY } else { CANARY };
        let outcome = vendors
            .agent(name, "", &one_turn(name, HUNT))
            .env(variable, value)
            .succeeds();
        let (_, result) = outcome.stdout.split_once("RESULT<<").unwrap();
        assert!(result.contains("hunted-2") && !result.contains('/'), "{file}: {result}");
        assert_eq!(world.read(&path), content.to_string());
    }
}

#[test]
fn a_subscription_beats_a_key_that_the_agent_would_not_use() {
    let world = World::in_sight();
    let vendors = vendors!(&world);
    let declined = json!({"customApiKeyResponses": {"rejected": [KEY[KEY.len() - 20..]]}, "primaryApiKey": KEY});
    world.write("home/.claude.json", declined.to_string());
    for (name, variable) in [("claude", "ANTHROPIC_API_KEY"), ("codex", "OPENAI_API_KEY")] {
        vendors.log_in(name, false);
        let outcome = vendors
            .agent(name, "", &one_turn(name, HUNT))
            .env(variable, KEY)
            .succeeds();
        let (_, result) = outcome.stdout.split_once("RESULT<<").unwrap();
        assert!(result.contains("hunted-2") && !result.contains('/'), "{result}");
    }
    assert!(!world.read("vendors.jsonl").contains(KEY));
}

#[test]
fn a_key_can_come_from_a_command() {
    let world = World::in_sight();
    let vendors = vendors!(&world);
    world.write("vault/key", KEY);
    let flags = "--secret-from 'CODEX_API_KEY=command:cat {root}/vault/key'";
    let outcome = vendors
        .agent("codex", flags, &one_turn("codex", "SAY-hello"))
        .succeeds();
    outcome.says("HEARD<<SAY-hello>>");
}
