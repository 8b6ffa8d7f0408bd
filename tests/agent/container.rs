//! `crackbox agent --image`.

use super::{CANARY, as_agent, key_variable};
use crate::harness::docker::IMAGE;
use crate::harness::vendors::{agent_folders, one_turn};
use crate::harness::{KEY, Run};

#[test]
fn a_container_gets_the_project_the_set_up_and_the_conversations() {
    let yard = yard!();
    yard.write("home/.claude/CLAUDE.md", format!("instructions {CANARY}\n"));
    yard.write("home/.claude/skills/one/SKILL.md", format!("skill {KEY}\n"));
    yard.write("home/.gitconfig", "[user]\nname = Tester\n");
    let flags = format!("--image {IMAGE} --egress-network {}", yard.network);
    let script = "cat ~/.claude/CLAUDE.md ~/.claude/skills/one/SKILL.md; git config user.name
        echo made > made; echo talk > ~/.claude/projects/talk; echo planted > ~/.claude/CLAUDE.md";
    let outcome = as_agent(&yard, "claude", &flags, script).succeeds();
    outcome
        .says("instructions")
        .says("skill sk-ant-api03-PLACEHOLDER")
        .says("Tester");
    outcome.lacks(CANARY).lacks_the_key();
    assert_eq!(yard.read("work/made"), "made\n");
    assert!(yard.read("home/.claude/CLAUDE.md").starts_with("instructions"));
    outcome.says("CLAUDE.md: the agent would obey it");
    as_agent(&yard, "claude", "", "cat ~/.claude/projects/talk")
        .succeeds()
        .says("talk");
}

/// Codex is linked statically, so it runs in an image that has only a shell.
#[test]
fn codex_runs_in_a_container() {
    let yard = yard!();
    let vendors = vendors!(&yard);
    let programs = &agent_folders()[1];
    let flags = format!(
        "--image {IMAGE} --egress-network {} -v {programs}:/opt/codex:ro -e PATH=/opt/codex:/bin",
        yard.network
    );
    let mut run = vendors.agent("codex", &flags, &one_turn("codex", "RUN<<env; echo made > made>>"));
    run.env(key_variable("codex"), KEY)
        .succeeds()
        .says("RESULT<<")
        .lacks_the_key();
    assert_eq!(yard.read("work/made"), "made\n");
}
