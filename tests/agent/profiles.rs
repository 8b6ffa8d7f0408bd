//! Profiles as data: the built-in ones, a user's own, and what is said when one is wrong.

use super::as_agent;
use crate::harness::{Run, World};

fn write_profile(world: &World, name: &str, text: &str) {
    world.write(&format!("home/.config/crackbox/agents/{name}.toml"), text);
}

#[test]
fn list_and_show_print_the_built_in_profiles_and_the_users() {
    let world = World::new();
    write_profile(
        &world,
        "mine",
        "\u{feff}[agent]\r\nabout = 'My own'\r\ncommand = ['true']\r\n",
    );
    write_profile(&world, "claude", "allow = ['pypi.org']\n");
    write_profile(&world, "broken", "[agent]\ncomand = ['true']\n");
    let listed = world.binary("agent list").succeeds();
    listed
        .says("Codex, by OpenAI")
        .says("My own")
        .says("unknown field `comand`");
    listed.says(&world.fill("the built-in claude, {root}/home/.config/crackbox/agents/claude.toml"));
    let shown = world.binary("agent show Claude").succeeds();
    shown
        .says("# From the built-in claude")
        .says("CLAUDE_CONFIG_DIR")
        .says("allow = ['pypi.org']");
    world.binary("agent mine").succeeds();
}

#[test]
fn what_show_prints_is_a_profile_whose_command_has_no_flag() {
    let world = World::new();
    for name in ["aider", "claude", "codex"] {
        let shown = world.binary(&format!("agent show {name}")).succeeds();
        shown.says(&format!("command = [\"{name}\"]\n"));
        write_profile(&world, "copy", &shown.stdout);
        let view = as_agent(&world, name, "--show-view", "").succeeds().stdout;
        assert!(view.contains(&format!("/home/.{name} ")), "{view}");
        world.binary("agent show copy").succeeds();
    }
    assert!(!std::fs::exists(world.path("home/.local/state/crackbox/agents")).unwrap());
}

#[test]
fn a_users_file_extends_a_profile_and_a_flag_overrides_both() {
    let world = World::in_sight();
    world.write("home/notes", "my notes");
    world.write("home/.claude/extra/file", "extra file");
    world.write("home/.claude/CLAUDE.md", "my instructions");
    write_profile(
        &world,
        "claude",
        "env = { WHO = 'profile' }\n[agent]\ncopy = ['extra']\n",
    );
    let script = "echo from-$WHO; cat ~/.claude/extra/file ~/.claude/CLAUDE.md ~/notes; true";
    let outcome = as_agent(&world, "claude", "", script).succeeds();
    outcome
        .says("from-profile")
        .says("extra file")
        .says("my instructions")
        .lacks("my notes");
    let outcome = as_agent(&world, "claude", "--env WHO=flag --home shared", script).succeeds();
    outcome.says("from-flag").says("extra file").says("my notes");
}

#[test]
fn a_wrong_name_or_profile_is_refused_with_the_mend() {
    let world = World::new();
    let refused = |name: &str| world.binary(&format!("agent {name}")).exits(2);
    refused("cloud")
        .says("no agent is called \"cloud\"; there are ")
        .says("claude, codex");
    refused("../claude").says("no agent is called");
    for (text, said) in [
        ("allow = ['a.test']", "names no program"),
        (
            "alow = ['a.test']\n[agent]\ncommand = ['true']",
            "mine.toml:1: unknown key \"alow\"",
        ),
        ("[agent]\ncommand = 'true'", "the [agent] table of "),
        ("[agent\n", "at line 1"),
        ("[agent]\nextends = 'mine'", "extends itself"),
        ("[agent]\nextends = 'nobody'", "no agent is called \"nobody\""),
        (
            "[agent]\ncommand = ['true']\nfolder = '~/../up'",
            "must be a path below",
        ),
        (
            "[agent]\ncommand = ['true']\nsettings.'~/a.yml' = {}",
            "neither JSON nor TOML",
        ),
    ] {
        write_profile(&world, "mine", text);
        refused("mine").says(said);
    }
    write_profile(&world, "mine", "[agent]\ncommand = ['not-installed']");
    world
        .binary("agent mine")
        .exits(127)
        .says("cannot find not-installed; install it");
}

#[test]
fn run_points_to_agent() {
    let world = World::new();
    world.shell("ln -s /bin/true claude; cp /bin/true codex").succeeds();
    world.binary("run -- ./codex").succeeds().says("`crackbox agent codex`");
    world.binary("run -q -- ./codex").succeeds().lacks("crackbox agent");
    world.binary("run -- true").succeeds().lacks("crackbox agent");
}
