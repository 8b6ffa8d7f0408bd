//! The machines that people have: behind a company's proxy, with their tools in odd places, under WSL2, and in CI.

mod company;
mod github;
mod projects;
mod wsl;

use std::process::Command;

use crate::harness::{Run, World, is_root, require};

const SECRET: &str = "--secret API_KEY@api.test:{port}";
/// The flags of a `crackbox run` that a script starts. Nothing listens for DNS on that port.
const NO_RESOLVER: &str = "--dns-upstream 127.0.0.1:9";

/// A script in namespaces of its own, where it can mount and rename the machine. `None` if that takes root.
fn on_own_machine(world: &World, script: &str) -> Option<Command> {
    let mut command = world.command("unshare");
    command.args(["--mount", "--uts", "--net", "sh", "-ec", &world.fill(script)]);
    require(is_root(), "only root can mount").then_some(command)
}

fn make_executable(world: &World, name: &str, script: &str) {
    let path = world.write(name, world.fill(script));
    world.command("chmod").args(["755", &path]).succeeds();
}
