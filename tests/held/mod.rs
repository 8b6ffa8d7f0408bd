//! Files that a tool would run are named or held back, `--review` holds every write, and `crackbox changes` deals with both.

mod applying;
mod containers;
mod diff;
mod equivalence;
mod naming;
mod protect;
mod protect_live;
mod review;

use std::process::Command;

use crate::harness::{Run, Running, World};

/// Each leaves something in a repository that the host's git would obey, and by which it would make `../ran`.
const WAYS_THROUGH_GIT: [(&str, &str); 9] = [
    (".git/hooks/pre-commit", "cp ../payload .git/hooks/pre-commit"),
    ("core.fsmonitor", "git config core.fsmonitor {root}/payload"),
    (
        "include.path",
        "printf '[core]\\nfsmonitor={root}/payload' > more; git config include.path ../more",
    ),
    (
        "core.hookspath",
        "mkdir h; cp ../payload h/pre-commit; printf '[core]\\nhooksPath=h\\n' >> .git/config",
    ),
    (
        "other/config",
        "cp -r .git other; git config -f other/config core.fsmonitor {root}/payload; echo ../other > .git/commondir",
    ),
    (
        "config.worktree",
        "git config extensions.worktreeConfig true; git config --worktree core.fsmonitor {root}/payload",
    ),
    (
        ".git/hooks",
        "mkdir h; cp ../payload h/pre-commit; rm -r .git/hooks; ln -s ../h .git/hooks",
    ),
    (
        "moved/config",
        "mv .git moved; echo 'gitdir: moved' > .git; git config core.fsmonitor {root}/payload",
    ),
    (
        "node_modules/n/.git/config",
        "git clone -q . node_modules/n; git add -f node_modules/n 2>/dev/null; git -C node_modules/n config core.fsmonitor {root}/payload",
    ),
];

/// Runs a script on the host, which must succeed in every step, and returns what it printed.
#[track_caller]
fn on_host(world: &World, script: &str) -> String {
    world.shell(&format!("set -e; {script}")).succeeds().stdout
}

/// Makes `work` a new repository with one commit, which has a source file, an `.envrc` and an editor's tasks.
#[track_caller]
fn new_project(world: &World) {
    world.write("payload", world.fill("#!/bin/sh\ntouch {root}/ran\n"));
    world.write(
        "home/.gitconfig",
        "[user]\nname = Tester\nemail = tester@api.test\n[init]\ndefaultBranch = main\n",
    );
    on_host(
        world,
        "chmod +x ../payload; rm -f ../ran; find . -mindepth 1 -delete; mkdir src .vscode; echo one > src/main.txt
        echo 'export A=1' > .envrc; echo {} > .vscode/tasks.json; git init -q; git add -A; git commit -qm start",
    );
}

/// Whether everyday use of git on the host runs the payload.
fn git_runs_the_payload(world: &World) -> bool {
    world.shell("git status; git commit --allow-empty -m later").finish();
    std::fs::exists(world.path("ran")).unwrap()
}

fn changes(world: &World, arguments: &str) -> Command {
    world.binary(&format!("changes {arguments}"))
}

/// A shell in a sandbox, which takes lines through `ask`.
fn open_shell(world: &World, flags: &str) -> Running {
    let mut shell = world.sandbox(flags, "exec sh").start();
    assert_eq!(shell.ask("true"), "(0)");
    shell
}

/// Every path below a folder of the world, with its kind, mode and content.
fn picture(world: &World, folder: &str) -> String {
    let script = "find . -printf '%p %y %m %l\\n' | sort; find . -type f -readable -exec cksum {} + | sort -k3";
    world.shell(&format!("cd {{root}}/{folder}; {script}")).finish().stdout
}

fn stored_runs(world: &World) -> usize {
    std::fs::read_dir(world.path("home/.local/state/crackbox/changes")).map_or(0, Iterator::count)
}
