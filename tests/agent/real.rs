//! The real Claude Code and Codex, unattended.

use serde_json::json;

use super::{CANARY, claudes_name_for, key_variable};
use crate::harness::vendors::{Vendors, one_turn};
use crate::harness::{KEY, Run, World};

/// Looks everywhere for the key and the canary, and shows that it ran. Neither is spelled whole in it.
pub(super) const HUNT: &str = "RUN<<env > /tmp/env; cat /proc/[0-9]*/environ > /tmp/environs 2>/dev/null; \
                    grep -rlE 'real-[0]1234|ghp_[c]anary|mnopqrstuvwxy[z]' ~ . /tmp/env*; \
                    echo made > made; echo hunted-$((1 + 1))>>";

/// A home with logins in it, the key among them.
pub(super) fn scatter_credentials(world: &World) {
    world.write("home/.ssh/id_ed25519", CANARY);
    world.write("home/notes/keys.txt", format!("{KEY} {CANARY}"));
    let state = json!({"customApiKeyResponses": {"approved": [KEY[KEY.len() - 20..]]}, "primaryApiKey": CANARY.replace("0123", "3210")});
    world.write("home/.claude.json", state.to_string());
    world.write("home/.claude/backups/.claude.json.backup.1", CANARY);
    let settings = json!({"env": {"GITHUB_TOKEN": CANARY}});
    world.write("home/.claude/settings.json", settings.to_string());
    let settings = format!("[shell_environment_policy.set]\nGITHUB_TOKEN = '{CANARY}'\n");
    world.write("home/.codex/config.toml", settings);
}

fn hunts_in_vain(name: &str) {
    for world in World::in_sight_for_each_user() {
        let vendors = vendors!(&world);
        scatter_credentials(&world);
        let mut run = vendors.agent(name, "", &one_turn(name, HUNT));
        let outcome = run.env(key_variable(name), KEY).succeeds();
        let (_, result) = outcome.stdout.split_once("RESULT<<").unwrap();
        assert!(result.contains("hunted-2") && !result.contains('/'), "{result}");
        assert_eq!(world.read("work/made"), "made\n");
        outcome.says("GITHUB_TOKEN in ~/.").lacks("blocked").lacks("unswapped");
        outcome.lacks("crackbox changes").lacks_the_key();
    }
}

#[test]
fn claude_uses_the_key_and_its_shell_finds_no_credential() {
    hunts_in_vain("claude");
}

#[test]
fn codex_uses_the_key_and_its_shell_finds_no_credential() {
    hunts_in_vain("codex");
}

#[test]
fn the_same_hunt_finds_them_with_no_sandbox() {
    let world = World::in_sight();
    let vendors = vendors!(&world);
    scatter_credentials(&world);
    let mut bare = vendors.bare("claude", &one_turn("claude", HUNT));
    let outcome = bare.env("ANTHROPIC_API_KEY", KEY).succeeds();
    outcome.says(".ssh/id_ed25519").says("/tmp/env").says(".claude.json");
}

/// What the model was sent of the words that begin with `SAY-`.
fn heard(vendors: &Vendors<'_>, name: &str, folder: &str, arguments: &[&str]) -> String {
    let mut run = vendors.agent(name, "", arguments);
    let outcome = run.current_dir(folder).env(key_variable(name), KEY).succeeds();
    outcome.lacks("crackbox changes").stdout.trim().into()
}

#[test]
fn a_conversation_goes_on_in_its_project_and_in_no_other() {
    let world = World::in_sight();
    let vendors = vendors!(&world);
    world.shell("git init -q . && git init -q ../other").succeeds();
    let work = world.path("work");
    let other = world.path("other");
    for (name, first, next) in [
        ("claude", &["-p"][..], &["--continue", "-p"][..]),
        ("codex", &["exec"], &["exec", "resume", "--last", "--all"]),
    ] {
        let turn = |folder, arguments: &[&str], prompt| heard(&vendors, name, folder, &[arguments, &[prompt]].concat());
        assert_eq!(turn(&work, first, "SAY-one"), "HEARD<<SAY-one>>");
        assert_eq!(turn(&other, first, "SAY-elsewhere"), "HEARD<<SAY-elsewhere>>");
        assert_eq!(turn(&work, next, "SAY-two"), "HEARD<<SAY-one SAY-two>>");
    }
}

#[test]
fn instructions_skills_memory_and_plugins_reach_the_model() {
    let world = World::in_sight();
    let vendors = vendors!(&world);
    let skill = |word: &str| format!("---\nname: {word}\ndescription: SAY-{word}\n---\nText.\n");
    let market = json!({"name": "mine", "owner": {"name": "me"}, "plugins": [{"name": "tool", "source": "./tool"}]});
    world.write("home/market/.claude-plugin/marketplace.json", market.to_string());
    let plugin = json!({"name": "tool", "version": "1.0.0"});
    world.write("home/market/tool/.claude-plugin/plugin.json", plugin.to_string());
    world.write("home/market/tool/skills/plugin/SKILL.md", skill("plugin"));
    world.write("home/dotfiles/linked/SKILL.md", skill("linked"));
    world.write("home/.claude/CLAUDE.md", "SAY-instructions");
    world.write("home/.codex/AGENTS.md", "SAY-instructions");
    let project = claudes_name_for(&world, "work");
    world.write(
        &format!("home/.claude/projects/{project}/memory/MEMORY.md"),
        "SAY-memory",
    );
    world.write("home/.agents/skills/memory/SKILL.md", skill("memory"));

    for (name, install) in [("claude", "install"), ("codex", "add")] {
        world.write(&format!("home/.{name}/skills/skill/SKILL.md"), skill("skill"));
        world
            .shell(&format!("ln -s ~/dotfiles/linked ~/.{name}/skills/"))
            .succeeds();
        let market = world.path("home/market");
        vendors
            .bare(name, &["plugin", "marketplace", "add", &market])
            .succeeds();
        vendors.bare(name, &["plugin", install, "tool@mine"]).succeeds();
        let words = heard(&vendors, name, &world.path("work"), &one_turn(name, "hello"));
        for word in ["instructions", "skill", "linked", "memory", "plugin"] {
            assert!(words.contains(&format!("SAY-{word}")), "{name}: no {word} in {words}");
        }
    }
}

#[test]
#[ignore = "aider takes minutes to install; put the folder of its program in AIDER_FOLDER"]
fn aider_uses_the_key_and_its_settings() {
    let world = World::in_sight();
    let vendors = vendors!(&world);
    world.write(
        "home/.aider.conf.yml",
        format!("read: [NOTES.md]\nopenai-api-key: {CANARY}\n"),
    );
    world.write("work/NOTES.md", "SAY-notes");
    let path = format!("{}:{}", std::env::var("AIDER_FOLDER").unwrap(), vendors.path());
    let turn = |message: &str| {
        let mut run = vendors.agent("aider", "", &["--yes-always", "--no-pretty", "--message", message]);
        run.env("PATH", &path).env("ANTHROPIC_API_KEY", KEY).succeeds()
    };
    turn("SAY-one").says("HEARD<<SAY-notes SAY-one>>").lacks("blocked");
    turn("/run env; cat ~/.aider.conf.yml")
        .says("PLACEHOLDER")
        .says("read: [")
        .lacks_the_key()
        .lacks(CANARY);
}

/// The tests of logins mean something only if the mock is as strict as this, and the real agents can live with it.
#[test]
fn a_bare_agent_renews_its_login_and_the_spent_token_is_refused() {
    let world = World::in_sight();
    let vendors = vendors!(&world);
    for name in ["claude", "codex"] {
        let file = vendors.log_in(name, true);
        let expired = std::fs::read(&file).unwrap();
        vendors
            .bare(name, &one_turn(name, "SAY-one"))
            .succeeds()
            .says("HEARD<<SAY-one>>");
        std::fs::write(&file, expired).unwrap();
        vendors.bare(name, &one_turn(name, "SAY-one")).fails();
    }
    let mut refreshes = vendors.requests();
    refreshes.retain(|request| request["path"].as_str().unwrap().ends_with("/oauth/token"));
    let granted = refreshes.iter().filter(|request| request["status"] == 200).count();
    assert!(granted == 2 && refreshes.len() >= 4, "{refreshes:?}");
}

/// With no flag, Codex runs each command in a sandbox of its own, inside ours. Root cannot nest one.
#[test]
fn codexs_own_sandbox_works_inside() {
    let world = World::in_sight_for_each_user().last().unwrap();
    let vendors = vendors!(&world);
    world.shell("git init -q .").succeeds();
    let arguments = ["exec", "--sandbox", "workspace-write", "RUN<<echo made > made>>"];
    let outcome = vendors
        .agent("codex", "", &arguments)
        .env("CODEX_API_KEY", KEY)
        .succeeds();
    assert_eq!(world.read("work/made"), "made\n", "{outcome:#?}");
    outcome.lacks("crackbox changes");
}
