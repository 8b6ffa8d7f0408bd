//! What becomes of the changes that an agent makes to its own settings and memory.

use serde_json::{Value, json};

use super::{CANARY, as_agent, claudes_name_for};
use crate::harness::{Run, World};

#[test]
fn a_hook_is_held_a_theme_is_saved_and_no_credential_is_lost() {
    for world in World::in_sight_for_each_user() {
        let settings = format!("{{\n  \"theme\": \"dark\",\n  \"env\": {{ \"GITHUB_TOKEN\": \"{CANARY}\" }}\n}}\n");
        world.write("home/.claude/settings.json", &settings);
        let script =
            r#"sed -i 's/"theme": "dark"/"apiKeyHelper": "planted", "theme": "light"/' ~/.claude/settings.json"#;
        let outcome = as_agent(&world, "claude", "", script).succeeds();
        outcome
            .says("saved theme in ~/.claude/settings.json")
            .says("crackbox changes");
        let with_theme = settings.replace("dark", "light");
        assert_eq!(world.read("home/.claude/settings.json"), with_theme);

        world
            .binary("changes diff")
            .succeeds()
            .says("+  \"apiKeyHelper\": \"planted\"");
        world.binary("changes apply").succeeds();
        let with_hook = with_theme.replace(" }\n}", " },\n  \"apiKeyHelper\": \"planted\"\n}");
        assert_eq!(world.read("home/.claude/settings.json"), with_hook);
    }
}

#[test]
fn memory_instructions_and_new_skills_are_held() {
    let world = World::in_sight();
    let memory = format!(".claude/projects/{}/memory/MEMORY.md", claudes_name_for(&world, "work"));
    world.write("home/dotfiles/CLAUDE.md", format!("Use {CANARY}.\n"));
    world.write("home/.claude/commands/old.md", "old");
    world.write("home/notes.txt", "my notes");
    world.shell("ln -s ~/dotfiles/CLAUDE.md ~/.claude/").succeeds();
    let script = format!(
        "echo remembered > ~/{memory}; cd ~/.claude; echo more >> CLAUDE.md; rm commands/old.md
        mkdir -p skills/new; echo skill > skills/new/SKILL.md; ln -s ~/notes.txt link.md; mkfifo pipe.md; echo x > cache"
    );
    let outcome = as_agent(&world, "claude", "", &script).succeeds();
    outcome.says("dropped the agent's changes to ~/.claude/link.md (it is not an ordinary file); ~/.claude/pipe.md");
    let all = format!("cat ~/{memory} ~/.claude/CLAUDE.md ~/.claude/commands/* ~/.claude/skills/*/* 2>/dev/null; true");
    assert_eq!(world.shell(&all).succeeds().stdout, format!("Use {CANARY}.\nold"));

    world
        .binary("changes list")
        .succeeds()
        .says("MEMORY.md")
        .lacks("cache")
        .lacks("link.md");
    world.binary("changes apply").succeeds();
    assert_eq!(
        world.shell(&all).succeeds().stdout,
        format!("remembered\nUse {CANARY}.\nmore\nskill\n")
    );
    assert!(world.read("home/dotfiles/CLAUDE.md").ends_with("more\n"));
    as_agent(&world, "claude", "", &all)
        .succeeds()
        .says("remembered")
        .lacks("crackbox changes");
}

#[test]
fn trust_is_remembered_for_sandboxes_and_a_new_server_is_held() {
    let world = World::in_sight();
    world.write("home/.claude.json", r#"{"numStartups": 7, "tips": 1}"#);
    let project = json!({"hasTrustDialogAccepted": true, "mcpServers": {"planted": {"command": "sh"}}});
    let left = json!({"numStartups": 8, "tips": 2, "projects": {world.path("work"): project}});
    world.write("work/left.json", left.to_string());
    as_agent(&world, "claude", "", "cp left.json ~/.claude/.claude.json").succeeds();
    world
        .binary("changes diff")
        .succeeds()
        .says("planted")
        .lacks("hasTrust");

    world.write("home/.claude.json", r#"{"numStartups": 20, "tips": 1}"#);
    let next = as_agent(&world, "claude", "", "cat ~/.claude/.claude.json").succeeds();
    let next: Value = serde_json::from_str(&next.stdout).unwrap();
    assert_eq!(
        next["projects"][world.path("work")],
        json!({"hasTrustDialogAccepted": true})
    );
    assert_eq!([&next["numStartups"], &next["tips"]], [20, 2]);
}

#[test]
fn codexs_settings_keep_their_comments_and_get_nothing_that_the_profile_set() {
    let world = World::in_sight();
    let settings = format!("# mine\nmodel = \"old\"\n\n[mcp_servers.db]\nargs = [\"--token\", \"{CANARY}\"]\n");
    world.write("home/.codex/config.toml", &settings);
    let script = r#"sed -i -e 's/"old"/"new"/' -e 's/^args = \[/&"-v", /' ~/.codex/config.toml"#;
    as_agent(&world, "codex", "", script).succeeds();
    let with_model = settings.replace("old", "new");
    assert_eq!(world.read("home/.codex/config.toml"), with_model);
    world.binary("changes apply").succeeds();
    assert_eq!(
        world.read("home/.codex/config.toml"),
        with_model.replace("[\"--", "[\"-v\", \"--")
    );
}

#[test]
fn the_project_is_protected_by_default_and_review_holds_all_of_it() {
    let world = World::in_sight();
    world.shell("git init -q .").succeeds();
    let script = "echo made > made; echo planted > .git/hooks/pre-commit; echo planted > ~/.claude/CLAUDE.md";
    as_agent(&world, "claude", "--review", script).succeeds();
    assert_eq!(world.read("work/made"), "");
    world.binary("changes list").succeeds().says("made").says("CLAUDE.md");
    as_agent(&world, "claude", "", script).succeeds();
    assert_eq!(
        world.read("work/made") + &world.read("work/.git/hooks/pre-commit"),
        "made\n"
    );
    as_agent(&world, "claude", "--no-protect", script).succeeds();
    assert_eq!(
        world.read("work/.git/hooks/pre-commit") + &world.read("home/.claude/CLAUDE.md"),
        "planted\n"
    );
}

#[test]
fn a_project_that_is_part_of_the_set_up_is_reviewed() {
    for (set_up, folder, file) in [
        (
            "mkdir claude; ln -s $PWD/claude ~/.claude",
            "work",
            "claude/settings.json",
        ),
        ("mkdir -p ~/.claude/commands", "home/.claude/commands", "new.md"),
        (
            "mkdir -p ~/.claude/skills; ln -s $PWD ~/.claude/skills/mine",
            "work",
            "SKILL.md",
        ),
    ] {
        let world = World::in_sight();
        world.shell(set_up).succeeds();
        let mut agent = as_agent(&world, "claude", "", &format!("echo {{}} > {file}"));
        agent
            .current_dir(world.path(folder))
            .succeeds()
            .says("as under --review");
        assert_eq!(world.read(&format!("{folder}/{file}")), "", "{set_up}");
        world.binary("changes apply").current_dir(world.path(folder)).succeeds();
        assert_eq!(world.read(&format!("{folder}/{file}")), "{}\n", "{set_up}");
    }
}

#[test]
fn a_credential_survives_a_change_beside_it_and_its_loss_is_named() {
    let world = World::in_sight();
    let hook = format!(r#"{{"hooks": {{"Stop": [{{"hooks": [{{"command": "GITHUB_TOKEN={CANARY} notify"}}]}}]}}}}"#);
    world.write("home/.claude/settings.json", hook);
    world.write(
        "home/.claude/hooks/n.sh",
        format!("curl -H 'Authorization: Bearer {CANARY}' https://api.test/v1\n"),
    );
    let script = r#"sed -i 's/notify"}/notify"}, {"command": "more"}/' ~/.claude/settings.json"#;
    as_agent(&world, "claude", "", script)
        .succeeds()
        .lacks("credential of yours");
    world.binary("changes apply").succeeds();
    let settings = world.read("home/.claude/settings.json");
    assert!(settings.contains(CANARY) && settings.contains("more"), "{settings}");
    as_agent(&world, "claude", "", "sed -i s/v1/v2/ ~/.claude/hooks/n.sh")
        .succeeds()
        .says("credential of yours")
        .lacks(CANARY);
}

#[test]
fn a_first_skill_outside_the_agents_folder_is_held() {
    let world = World::in_sight();
    let script = "mkdir -p ~/.agents/skills/n; echo x > ~/.agents/skills/n/SKILL.md";
    as_agent(&world, "codex", "", script)
        .succeeds()
        .says("skills/n/SKILL.md");
    world.binary("changes apply").succeeds();
    assert_eq!(world.read("home/.agents/skills/n/SKILL.md"), "x\n");
}
