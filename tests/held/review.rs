//! `--review`: every write to the working folder is held.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use rustix::process::Signal;

use super::{changes, new_project, on_host, open_shell, picture, stored_runs};
use crate::harness::{Run, World};

#[test]
fn removing_everything_harms_nothing() {
    need!("git");
    for world in World::in_sight_for_each_user() {
        new_project(&world);
        let before = picture(&world, "work");
        let outcome = world.sandbox("--review", "rm -rf ./* .git; ls -A").succeeds();
        assert_eq!(
            outcome
                .says("src/main.txt: deleted")
                .says("crackbox changes diff")
                .stdout,
            ".envrc\n.vscode\n"
        );
        assert_eq!(picture(&world, "work"), before);
        let store = std::fs::metadata(world.path("home/.local/state/crackbox/changes")).unwrap();
        assert_eq!(store.permissions().mode() & 0o077, 0);
        changes(&world, "discard").succeeds();
        assert_eq!((picture(&world, "work"), stored_runs(&world)), (before, 0));
    }
}

#[test]
fn commits_arrive_as_commits() {
    need!("git");
    for world in World::in_sight_for_each_user() {
        check_commits(&world, "git mv src source", |script| world.sandbox("--review", script));
    }
}

/// `moving` renames `src` to `source`.
pub(super) fn check_commits(world: &World, moving: &str, confine: impl Fn(&str) -> Command) {
    new_project(world);
    let script = format!(
        "set -e; git config user.name Tester; git config user.email tester@api.test
        git checkout -qb topic; {moving}; git commit -qm moved; echo two >> source/main.txt; git commit -qam edited"
    );
    confine(&script).succeeds();
    // An editor's `git status` writes the index anew, which is no change of the user's.
    assert_eq!(
        on_host(
            world,
            "touch -d yesterday src/main.txt; git status --porcelain; git log --format=%s"
        ),
        "start\n"
    );
    changes(world, "apply").succeeds();
    let seen = "git fsck --no-dangling; git status --porcelain; git branch --show-current; git log --format=%s; ls";
    assert_eq!(on_host(world, seen), "topic\nedited\nmoved\nstart\nsource\n");
}

#[test]
fn a_commit_from_a_subfolder_is_held_too() {
    need!("git");
    let world = World::in_sight();
    new_project(&world);
    let mut run = world.sandbox("--review", "echo two >> main.txt; git commit -qam inside");
    run.current_dir(world.path("work/src")).succeeds();
    assert_eq!(
        on_host(&world, "git status --porcelain; git log --format=%s"),
        "start\n"
    );
    changes(&world, "apply").current_dir(world.path("work/src")).succeeds();
    assert_eq!(
        on_host(&world, "git status --porcelain; git log --format=%s"),
        "inside\nstart\n"
    );
}

#[test]
fn a_run_that_changes_nothing_holds_nothing() {
    need!("git");
    let world = World::in_sight();
    new_project(&world);
    let script = "touch src/main.txt; git status -s; echo x > t; rm t";
    assert_eq!(world.sandbox("--review -q", script).succeeds().stderr, "");
    assert_eq!(stored_runs(&world), 0);
    changes(&world, "").succeeds().says("nothing is held");
}

#[test]
fn held_changes_survive_a_crash() {
    for world in World::in_sight_for_each_user() {
        let mut shell = open_shell(&world, "--review");
        assert_eq!(shell.ask("echo kept > file"), "(0)");
        shell.signal(Signal::KILL);
        shell.finish();
        changes(&world, "list").succeeds().says("added    file").says("5 B");
        changes(&world, "apply").succeeds();
        assert_eq!(world.read("work/file"), "kept\n");
    }
}

#[test]
fn no_sandbox_sees_what_another_held() {
    let world = World::in_sight();
    world.sandbox("--review", "echo held-text > file").succeeds();
    on_host(&world, "grep -rq held-text {root}/home");
    world.sandbox("--review", "grep -r held-text {root}").exits(1);
}
