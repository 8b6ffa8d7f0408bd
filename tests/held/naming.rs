//! With no flag, `run` writes directly and names what a tool would run.

use super::{WAYS_THROUGH_GIT, git_runs_the_payload, new_project, on_host, stored_runs};
use crate::harness::{Run, World};

#[test]
fn every_way_through_git_is_named() {
    need!("git");
    let world = World::in_sight();
    for (name, script) in WAYS_THROUGH_GIT {
        new_project(&world);
        world
            .sandbox("-q", &format!("set -e; {script}"))
            .succeeds()
            .says(name)
            .says("--protect");
        assert!(
            git_runs_the_payload(&world),
            "{name} is no way out, so holding it back would prove nothing"
        );
    }
    assert_eq!(stored_runs(&world), 0);
}

#[test]
fn files_that_tools_run_are_named_and_ordinary_work_is_not() {
    need!("git");
    let world = World::in_sight();
    new_project(&world);
    let ordinary = "set -e; echo two >> src/main.txt; echo all: > Makefile; echo {} > package.json; touch .envrc
        git add -A; git commit -qm work; git config user.name Other; git remote add origin https://api.test/r; git init -q sub";
    assert_eq!(world.sandbox("-q", ordinary).succeeds().stderr, "");

    let script = "echo x >> .envrc; mkdir -p a/.claude; echo {} > a/.claude/settings.json; echo {} > \"$(printf 'b\\033[2J')\".code-workspace";
    let outcome = world.sandbox("-q", script).succeeds();
    outcome
        .says(".envrc: a shell runs it")
        .says("a/.claude/settings.json")
        .says("b\\u{1b}[2J")
        .lacks("\x1b")
        .lacks("tasks.json");
    assert_eq!(on_host(&world, "tail -1 .envrc"), "x\n");
}
