//! `crackbox agent`. The real programs run against a mock; where any program will do, a profile runs a shell instead.

mod at_terminal;
mod blocked;
mod container;
mod held;
mod keys;
mod login;
mod profiles;
mod real;
mod screen;
mod set_up;

use std::process::Command;

use crate::harness::{KEY, World};

/// A credential of the user's that no run has as a secret.
const CANARY: &str = "ghp_canary0123456789abcdefghijklmnopqrstu";

/// A script in the sandbox of a built-in agent, with all of that agent's set-up.
fn as_agent(world: &World, name: &str, flags: &str, script: &str) -> Command {
    let profile = format!("[agent]\nextends = '{name}'\ncommand = ['sh', '-c']\n");
    world.write(&format!("home/.config/crackbox/agents/{name}-shell.toml"), profile);
    let mut command = world.crackbox(&format!("agent {name}-shell {flags}"));
    command.args(["--", &world.fill(script)]).env_remove("API_KEY");
    command.env(key_variable(name), KEY);
    command
}

fn key_variable(name: &str) -> &'static str {
    match name {
        "claude" => "ANTHROPIC_API_KEY",
        _ => "CODEX_API_KEY",
    }
}

/// What Claude calls the folder of a project's conversations and memory.
fn claudes_name_for(world: &World, project: &str) -> String {
    let path = world.path(project);
    path.replace(|character: char| !character.is_ascii_alphanumeric(), "-")
}
