//! What a sandbox is given of the user's set-up, and what it is not.

use serde_json::{Value, json};

use super::{CANARY, as_agent, claudes_name_for};
use crate::harness::{KEY, OPEN_TO_ORIGIN, Run, World};

#[test]
fn credentials_become_placeholders_or_are_withheld_and_named() {
    let world = World::in_sight();
    let settings =
        json!({"model": "opus", "env": {"COPY": KEY, "GITHUB_TOKEN": CANARY, "MAX_THINKING_TOKENS": "9000"}});
    world.write(
        "home/.claude/settings.json",
        format!("\u{feff}{settings:#}").replace('\n', "\r\n"),
    );
    let server = json!({"command": "server", "env": {"DB_PASSWORD": "hunter2hunter2"}});
    world.write("home/.claude.json", json!({"mcpServers": {"db": server}}).to_string());
    world.write(
        "home/.claude/CLAUDE.md",
        format!("The password: ask me.\nUse {CANARY}.\n"),
    );
    world.write(
        "home/.claude/skills/deploy/run.sh",
        format!("curl -H 'x-api-key: {KEY}'\n"),
    );
    world.write(
        "home/.claude/plugins/cache/tool/.mcp.json",
        json!({"token": CANARY}).to_string(),
    );

    let outcome = as_agent(&world, "claude", "", "grep -rh '' ~/.claude").succeeds();
    outcome.lacks_the_key().lacks(CANARY).lacks("hunter2");
    outcome
        .says("\"COPY\": \"sk-ant-api03-PLACEHOLDER")
        .says("x-api-key: sk-ant-api03-PLACEHOLDER");
    outcome.says("\"opus\"").says("\"9000\"").says("The password: ask me.");
    outcome.says("withheld mcpServers.db.env.DB_PASSWORD in ~/.claude.json; env.GITHUB_TOKEN in ~/.claude/settings.json; ~/.claude/CLAUDE.md");
}

#[test]
fn codexs_settings_lose_only_their_credentials() {
    let world = World::in_sight();
    let kept = "model_auto_compact_token_limit = 90000\ncli_auth_credentials_store = \"file\"\n\
                [model_providers.mine]\nenv_key = \"MY_PROVIDER_API_KEY\"\n\
                [mcp_servers.off]\nbearer_token_env_var = \"MY_SERVER_TOKEN\"\n";
    world.write(
        "home/.codex/config.toml",
        format!("{kept}env = {{ TOKEN = '{CANARY}' }}\n"),
    );
    let outcome = as_agent(&world, "codex", "", "cat ~/.codex/config.toml").succeeds();
    for line in kept.lines() {
        outcome.says(line);
    }
    outcome
        .says("withheld mcp_servers.off.env.TOKEN in ~/.codex/config.toml (")
        .lacks(CANARY);
}

#[test]
fn nothing_of_another_project_is_in_sight() {
    for world in World::in_sight_for_each_user() {
        let entry = |word: &str| json!({"hasTrustDialogAccepted": true, "history": [word]});
        let projects = json!({
            world.path("work"): entry("said-here"),
            world.path("other"): entry("said-elsewhere"),
            world.fill("{root}"): entry("said-above"),
        });
        world.write("home/.claude.json", json!({"projects": projects}).to_string());
        world.write("home/.claude/history.jsonl", "said-outside");
        world.write("home/.codex/sessions/one.jsonl", "said-outside");
        let other = claudes_name_for(&world, "other");
        world.write(
            &format!("home/.claude/projects/{other}/memory/MEMORY.md"),
            "said-elsewhere",
        );
        world.write("other/file", "");
        let mut in_other = as_agent(&world, "claude", "", "echo said-elsewhere > ~/.claude/projects/talk");
        in_other.current_dir(world.path("other")).succeeds();
        as_agent(&world, "claude", "", "echo said-before > ~/.claude/projects/talk").succeeds();

        let outcome = as_agent(&world, "claude", "", "grep -rh '' ~").succeeds();
        outcome
            .says("said-here")
            .says("said-before")
            .says(&world.fill("\"{root}\": {"));
        outcome
            .lacks("said-elsewhere")
            .lacks("said-above")
            .lacks("said-outside");
    }
}

#[test]
fn a_large_folder_is_shown_and_not_copied() {
    let world = World::in_sight();
    world.write("home/.claude/agents/one.md", "small");
    world
        .shell("mkdir ~/.claude/commands; cd ~/.claude/commands; for n in $(seq 300); do echo $n > $n.md; done")
        .succeeds();
    let script = "cd ~/.claude; cat commands/300.md; touch agents/one.md && echo writable; touch commands/1.md";
    as_agent(&world, "claude", "", script)
        .fails()
        .says("300\nwritable\n")
        .says("Read-only");
}

#[test]
fn a_folder_that_is_moved_or_linked_comes_along() {
    let world = World::in_sight();
    world.write("home/dotfiles/claude/CLAUDE.md", "instructions\n");
    world.write("home/dotfiles/claude/skills/one/SKILL.md", "skill\n");
    world.write("home/dotfiles/claude/.claude.json", r#"{"moved": true}"#);
    world.write("home/.claude.json", r#"{"usual": true}"#);
    world.shell("ln -s dotfiles/claude ~/.claude").succeeds();
    let script = "cd $CLAUDE_CONFIG_DIR; cat CLAUDE.md skills/one/SKILL.md .claude.json; touch new";
    for flags in ["", "--home shared"] {
        as_agent(&world, "claude", flags, script)
            .succeeds()
            .says("instructions\nskill\n")
            .says("usual");
        let mut moved = as_agent(&world, "claude", flags, script);
        moved.env("CLAUDE_CONFIG_DIR", world.path("home/dotfiles/claude"));
        moved.succeeds().says("instructions\nskill\n").says("moved");
        let mut missing = as_agent(&world, "claude", flags, "touch $CLAUDE_CONFIG_DIR/new");
        missing.env("CLAUDE_CONFIG_DIR", world.path("home/not/yet")).succeeds();
    }
    assert!(!std::fs::exists(world.path("home/dotfiles/claude/new")).unwrap());
    let hidden = as_agent(&world, "claude", "--hide {root}/home/.claude/CLAUDE.md", script).succeeds();
    hidden.lacks("instructions").says("skill");
}

#[test]
fn an_agent_that_is_installed_in_its_own_folder_runs() {
    let world = World::in_sight();
    let install = "mkdir -p ~/.codex/packages/1/bin ~/.local/bin; cp /bin/echo ~/.codex/packages/1/bin/codex
        ln -s 1 ~/.codex/packages/current; ln -s ~/.codex/packages/current/bin/codex ~/.local/bin/";
    world.shell(install).succeeds();
    for flags in ["", "--home shared"] {
        let mut run = world.binary(&format!("agent codex {flags} -- it-ran"));
        run.env("PATH", world.path("home/.local/bin")).env("CODEX_API_KEY", KEY);
        run.succeeds().says("it-ran");
    }
}

#[test]
fn a_link_that_a_sandbox_left_leads_nowhere() {
    let world = World::in_sight();
    world.write("home/notes.txt", "my notes");
    world.write("home/.claude/CLAUDE.md", "instructions");
    world
        .sandbox("--write {root}/home/.claude", "ln -s ~/notes.txt ~/.claude/planted.md")
        .succeeds();
    as_agent(&world, "claude", "", "true").succeeds();
    // A sandbox of the same project can do this to a folder that is a mount point only in another.
    let project = claudes_name_for(&world, "work");
    let plant = format!("cd ~/.local/state/crackbox/agents/*/*/files/projects; rm -r ./{project}; ln -s ~ ./{project}");
    world.shell(&plant).succeeds();
    let outcome = as_agent(&world, "claude", "", "cat ~/.claude/*.md").succeeds();
    outcome
        .says("instructions")
        .lacks("my notes")
        .says("left out ~/.claude/planted.md");
    assert!(!std::fs::exists(world.path("home/memory")).unwrap());
}

#[test]
fn a_broken_file_of_settings_is_named() {
    let world = World::new();
    world.write("home/.claude/settings.json", format!("{{\n\"key\": \"{CANARY}\",\n}}"));
    let outcome = as_agent(&world, "claude", "", "true").exits(2);
    outcome.says("settings.json: trailing comma at line 3").lacks(CANARY);
    world.write("home/.claude/settings.json", "");
    as_agent(&world, "claude", "", "true").succeeds();
    let opened = as_agent(&world, "claude", "--write {root}/home/.claude", "true").exits(125);
    opened.says("cannot be opened by name");
}

#[test]
fn a_remote_mcp_server_is_allowed_and_its_key_stays_outside() {
    need!("curl");
    let world = World::in_sight();
    let servers = json!({
        "docs": {"url": world.fill("https://api.test:{port}/mcp"), "headers": {"X-Docs-Key": format!("Token {CANARY}")}},
        "local": {"url": world.fill("http://127.0.0.1:{port}/mcp")},
    });
    world.write("home/.claude.json", json!({"mcpServers": servers}).to_string());
    let copy = as_agent(&world, "claude", "", "cat ~/.claude/.claude.json").succeeds();
    copy.says("allowed the hosts of your MCP servers: api.test\n")
        .lacks(CANARY)
        .lacks("withheld");
    let copy: Value = serde_json::from_str(&copy.stdout).unwrap();
    assert!(
        copy["mcpServers"]["docs"]["headers"]["X-Docs-Key"]
            .as_str()
            .unwrap()
            .contains("PLACEHOLDER")
    );

    let script = "key=$(grep -o 'Token [^\"]*' ~/.claude/.claude.json); curl -fsS -H \"X-Docs-Key: $key\" https://api.test:{port}/ \
                  && ! curl -fsS http://127.0.0.1:{port}/ && ! curl -fsS https://other.test:{port}/";
    as_agent(&world, "claude", OPEN_TO_ORIGIN, script)
        .succeeds()
        .lacks(CANARY);
    world.origin.last_saw(&format!("x-docs-key: Token {CANARY}"));

    let server = "[mcp_servers.docs]\nurl = 'https://api.test:{port}/mcp'\nbearer_token_env_var = 'DOCS_TOKEN'\n";
    world.write("home/.codex/config.toml", world.fill(server));
    let script = "echo $DOCS_TOKEN; curl -fsS -H \"Authorization: Bearer $DOCS_TOKEN\" https://api.test:{port}/";
    as_agent(&world, "codex", OPEN_TO_ORIGIN, script)
        .env("DOCS_TOKEN", CANARY)
        .succeeds()
        .lacks(CANARY);
    world.origin.last_saw(&format!("authorization: Bearer {CANARY}"));
}

#[test]
fn a_subfolder_and_a_linked_work_tree_have_the_projects_memory() {
    need!("git");
    let world = World::in_sight();
    let setting_up = "git init -q . && mkdir sub && git -c user.name=a -c user.email=a@b.test commit -q --allow-empty -m one \
                      && git worktree add -q ../linked";
    world.shell(setting_up).succeeds();
    let memory = format!(".claude/projects/{}/memory/MEMORY.md", claudes_name_for(&world, "work"));
    world.write(&format!("home/{memory}"), "my memory");
    // Any sandbox can write such a file, but this repository does not name it back.
    world.write("other/.git", world.fill("gitdir: {root}/work/.git/worktrees/linked\n"));
    for (folder, has_it) in [("work/sub", true), ("linked", true), ("other", false)] {
        let mut run = as_agent(&world, "claude", "", &format!("cat ~/{memory}"));
        let outcome = run.current_dir(world.path(folder)).finish();
        assert_eq!(outcome.stdout == "my memory", has_it, "{folder}: {outcome:#?}");
    }
}
