//! The real Claude Code and Codex, as a person uses them at a terminal.

use super::key_variable;
use super::real::{HUNT, scatter_credentials};
use crate::harness::terminal::Terminal;
use crate::harness::vendors::Vendors;
use crate::harness::{KEY, Run, World, wait_until};

/// Starts an agent at a terminal, from a script, since the line is longer than the screen is wide.
fn start(terminal: &Terminal<'_>, world: &World, vendors: &Vendors<'_>, name: &str, arguments: &str) {
    let key = key_variable(name);
    let path = vendors.path();
    let flags = vendors.flags();
    let line = format!("{key}={KEY} PATH={path} exec {{crackbox}} agent {name} {flags} -- {arguments}");
    let script = world.write("start.sh", world.fill(&line));
    terminal.enter(&format!("clear; sh {script}; echo ended-$?"));
}

/// Both take a line end that comes with other text for part of a paste.
fn say(terminal: &Terminal<'_>, text: &str) {
    terminal.tmux(&["send-keys", "-l", text]);
    terminal.shows(text);
    press_until(terminal, "Enter", "HEARD<<");
}

/// A program that is still drawing its screen may miss a key.
fn press_until(terminal: &Terminal<'_>, key: &str, text: &str) {
    wait_until(text, || {
        let is_there = terminal.screen().contains(text);
        if !is_there {
            terminal.press(key);
            std::thread::sleep(std::time::Duration::from_millis(300));
        }
        is_there
    });
}

#[test]
fn claude_at_a_terminal_asks_only_about_the_folder_and_only_once() {
    need!("tmux");
    let world = World::in_sight();
    let vendors = vendors!(&world);
    scatter_credentials(&world);
    let before = world.read("home/.claude.json");
    let terminal = Terminal::open(&world);
    start(
        &terminal,
        &world,
        &vendors,
        "claude",
        "--allowedTools Bash --permission-mode default",
    );
    terminal.shows("Trust this folder?");
    press_until(&terminal, "Down", "❯ Yes");
    terminal.press("Enter").shows("Claude Code v");
    say(&terminal, "SAY-one");
    terminal.shows("HEARD<<SAY-one>>");
    press_until(&terminal, "C-c", "ended-0");

    start(
        &terminal,
        &world,
        &vendors,
        "claude",
        "--continue --dangerously-skip-permissions",
    );
    terminal.shows("Yes, I accept");
    press_until(&terminal, "Down", "❯ Yes");
    terminal.press("Enter").shows("HEARD<<SAY-one>>");
    hunt_at(&terminal);
    assert_eq!(world.read("home/.claude.json"), before);
}

#[test]
fn codex_at_a_terminal_asks_only_about_the_folder_and_only_once() {
    need!("tmux");
    let world = World::in_sight();
    let vendors = vendors!(&world);
    scatter_credentials(&world);
    world.shell("git init -q .").succeeds();
    // Codex at a terminal takes a key only from this file.
    let profile = "placeholder = { CODEX_API_KEY = 'sk-PLACEHOLDER-for-codex' }\n[agent.settings.'auth.json']\n\
                   set = { auth_mode = 'apikey', OPENAI_API_KEY = 'sk-PLACEHOLDER-for-codex' }";
    world.write("home/.config/crackbox/agents/codex.toml", profile);
    let before = world.read("home/.codex/config.toml");
    let terminal = Terminal::open(&world);
    start(&terminal, &world, &vendors, "codex", "");
    terminal.shows("Trust this folder?");
    press_until(&terminal, "Enter", "for shortcuts");
    say(&terminal, "SAY-one");
    terminal.shows("HEARD<<SAY-one>>");
    press_until(&terminal, "C-c", "ended-0");

    let arguments = "resume --last --dangerously-bypass-approvals-and-sandbox";
    start(&terminal, &world, &vendors, "codex", arguments);
    terminal.shows("HEARD<<SAY-one>>");
    hunt_at(&terminal);
    assert_eq!(world.read("home/.codex/config.toml"), before);
}

/// Has the agent on the screen hunt, and then ends it.
fn hunt_at(terminal: &Terminal<'_>) {
    terminal.tmux(&["send-keys", "-l", HUNT]);
    terminal.shows("hunted-$");
    press_until(terminal, "Enter", "RESULT<<");
    let screen = terminal.shows("hunted-2").screen();
    let (_, rest) = screen.rsplit_once("RESULT<<").unwrap();
    let (result, _) = rest.split_once("hunted-2").unwrap();
    assert!(!result.contains('/'), "{result}");
    press_until(terminal, "C-c", "ended-0");
    let screen = terminal.screen();
    // Codex looks there for a tip of the day, and has no setting to stop that.
    let mut blocked = screen.lines().filter(|line| line.contains("--allow "));
    assert!(
        blocked.all(|line| line.contains("raw.githubusercontent.com")),
        "{screen}"
    );
    assert!(!screen.contains("crackbox changes"), "{screen}");
}
