//! `--protect`, judged by what the host has when the run has ended.

use std::process::Command;

use super::{WAYS_THROUGH_GIT, changes, git_runs_the_payload, new_project, on_host, stored_runs};
use crate::harness::{KEY, Run, World};

#[test]
fn no_way_through_git_reaches_the_host() {
    need!("git");
    for world in World::in_sight_for_each_user() {
        for (name, script) in WAYS_THROUGH_GIT {
            new_project(&world);
            world
                .sandbox("--protect", &format!("set -e; {script}"))
                .succeeds()
                .says(name)
                .says("crackbox changes diff");
            assert!(!git_runs_the_payload(&world), "{name}");
            changes(&world, "apply").succeeds();
            assert!(git_runs_the_payload(&world), "{name} was lost");
            assert_eq!(stored_runs(&world), 0);
        }
    }
}

#[test]
fn ordinary_work_lands() {
    need!("git");
    for world in World::in_sight_for_each_user() {
        check_ordinary_work(&world, |script| world.sandbox("--protect -q", script));
    }
}

pub(super) fn check_ordinary_work(world: &World, confine: impl Fn(&str) -> Command) {
    new_project(world);
    let script = "set -e; git config user.name Tester; git config user.email tester@api.test
        echo two >> src/main.txt; echo all: > Makefile; git checkout -qb topic; git add -A; git commit -qm work
        git remote add origin https://api.test/r; git config branch.topic.remote origin
        git init -q --template= sub; git -C sub config user.name Other";
    assert_eq!(confine(script).succeeds().stderr, "");
    assert_eq!(
        on_host(world, "git status --porcelain -uno; git log --format=%s"),
        "work\nstart\n"
    );
    let keys = "git config branch.topic.remote; git remote get-url origin; git -C sub config user.name";
    assert_eq!(on_host(world, keys), "origin\nhttps://api.test/r\nOther\n");
    assert_eq!(stored_runs(world), 0);
}

#[test]
fn pushes_work_trees_and_submodules_work_as_without_the_flag() {
    need!("git");
    let world = World::in_sight();
    new_project(&world);
    on_host(&world, "git rm -qr .envrc .vscode; git commit -qm plain");
    let script = "set -e; git init -q --bare far; git remote add origin ./far; git push -qu origin main
        git -c protocol.file.allow=always submodule -q add $PWD/far lib; git worktree add -q -b side side
        git -C side commit -q --allow-empty -m aside; git mv src source; git commit -qm moved; git gc -q";
    assert_eq!(world.sandbox("--protect -q", script).succeeds().stderr, "");
    let seen =
        "git rev-parse --abbrev-ref @{u}; git -C side log -1 --format=%s; git -C lib log -1 --format=%s; ls source";
    assert_eq!(on_host(&world, seen), "origin/main\naside\nplain\nmain.txt\n");
}

#[test]
fn every_way_of_writing_succeeds_inside_and_is_held() {
    need!("git");
    for world in World::in_sight_for_each_user() {
        check_ways_of_writing(&world);
    }
}

fn check_ways_of_writing(world: &World) {
    let confine = |script: &str| world.sandbox("--protect", script);
    for (script, inside) in [
        ("echo 'export A=2' > .envrc", "export A=2\n{}\n"),
        (
            "sed -i s/1/2/ .envrc; sed -i s/2/3/ .envrc; sed -i s/}/x}/ .vscode/tasks.json",
            "export A=3\n{x}\n",
        ),
        ("rm .envrc; echo new > .envrc", "new\n{}\n"),
        (
            "mv .envrc old; cat old old > .envrc; rm old",
            "export A=1\nexport A=1\n{}\n",
        ),
        (
            "rm -r .vscode; mkdir .vscode; echo [] > .vscode/tasks.json",
            "export A=1\n[]\n",
        ),
        (
            "mkdir t; echo [] > t/tasks.json; rm -r .vscode; ln -s t .vscode",
            "export A=1\n[]\n",
        ),
        ("rm .envrc .vscode/tasks.json", ""),
    ] {
        new_project(world);
        let show = "cat .envrc .vscode/tasks.json 2>/dev/null || true";
        assert_eq!(
            confine(&format!("set -e; {script}; {show}"))
                .succeeds()
                .says("held back")
                .stdout,
            inside
        );
        assert_eq!(on_host(world, show), "export A=1\n{}\n", "{script}");
        assert_eq!(
            on_host(world, "ls -A | grep -v '^t$'"),
            ".envrc\n.git\n.vscode\nsrc\n",
            "{script}"
        );
        changes(world, "apply").succeeds();
        assert_eq!(on_host(world, show), inside, "{script}");
    }
}

#[test]
fn safe_keys_land_and_the_others_wait() {
    need!("git");
    let world = World::in_sight();
    check_keys(&world, |script| world.sandbox("--protect", script));
}

pub(super) fn check_keys(world: &World, confine: impl Fn(&str) -> Command) {
    new_project(world);
    let script = "set -e; git config alias.x '!true'; git config pull.rebase true; git config alias.x
        git init -q new; git -C new config core.pager mine; git -C new config pull.ff only; git -C new config core.pager";
    assert_eq!(
        confine(script).succeeds().says("alias.x").says("core.pager").stdout,
        "!true\nmine\n"
    );
    let keys = "git config --local -l | grep 'alias\\|pull'; git -C new config --local -l | grep 'pager\\|pull' | sort";
    assert_eq!(on_host(world, keys), "pull.rebase=true\npull.ff=only\n");
    changes(world, "apply new").succeeds();
    changes(world, "discard").succeeds();
    assert_eq!(
        on_host(world, keys),
        "pull.rebase=true\ncore.pager=mine\npull.ff=only\n"
    );
}

#[test]
fn settings_with_a_credential_are_divided_too() {
    need!("git");
    let world = World::in_sight();
    for (flag, landed) in [("--protect", "true\n"), ("--review", "")] {
        new_project(&world);
        on_host(&world, &format!("git remote add origin https://me:{KEY}@api.test/r"));
        let script = "git config core.fsmonitor {root}/payload; git config pull.rebase true; cat .git/config";
        let flags = format!("{flag} --secret API_KEY@api.test");
        world
            .sandbox(&flags, script)
            .succeeds()
            .says("core.fsmonitor")
            .lacks_the_key();
        assert_eq!(on_host(&world, "git config pull.rebase || true"), landed);
        assert!(!git_runs_the_payload(&world));
        changes(&world, "diff").succeeds().says("fsmonitor").lacks_the_key();
        changes(&world, "apply").succeeds();
        assert!(git_runs_the_payload(&world) && world.read("work/.git/config").contains(KEY));
    }
}

#[test]
fn what_a_hook_or_a_setting_leads_to_is_held() {
    need!("git");
    let world = World::in_sight();
    for (set_up, target) in [
        (
            "mkdir tools; printf '#!/bin/sh\\n' > tools/check; chmod +x tools/check; ln -s ../../tools/check .git/hooks/pre-commit",
            "tools/check",
        ),
        ("git config core.hooksPath tools/hooks", "tools/hooks/pre-commit"),
        ("git config core.hooksPath '~/../work/own'", "own/pre-commit"),
        ("git config core.fsmonitor ./later", "later"),
        ("git config --global core.hooksPath shared", "shared/pre-commit"),
        (
            "printf '#!/bin/sh\\n' > monitor; chmod +x monitor; git config core.fsmonitor ./monitor",
            "monitor",
        ),
    ] {
        new_project(&world);
        on_host(&world, set_up);
        let script = format!("set -e; mkdir -p $(dirname {target}); cp ../payload {target}; echo fine > other");
        world.sandbox("--protect", &script).succeeds().says(target);
        assert!(
            !git_runs_the_payload(&world) && world.read("work/other") == "fine\n",
            "{target}"
        );
        changes(&world, "apply").succeeds();
        assert!(git_runs_the_payload(&world), "{target}");
    }
}

#[test]
fn a_policy_file_turns_it_on_and_adds_to_the_list() {
    let world = World::in_sight();
    let policy = world.write("policy.toml", "protect = true\nprotect-file = ['scripts/*.sh']\n");
    let script = "mkdir -p scripts; echo x > scripts/a.sh; echo x > scripts/a.txt";
    world
        .sandbox(&format!("--policy {policy}"), script)
        .succeeds()
        .says("scripts/a.sh: your policy lists it");
    assert_eq!(on_host(&world, "ls scripts"), "a.txt\n");
    world
        .sandbox(&format!("--policy {policy} --no-protect"), script)
        .succeeds()
        .says("scripts/a.sh");
    assert_eq!(on_host(&world, "ls scripts"), "a.sh\na.txt\n");
    world
        .sandbox("--protect-file ../x", "true")
        .exits(2)
        .says("--protect-file")
        .says("scripts/*.sh");
}

#[test]
fn a_shut_folder_hides_nothing() {
    need!("git");
    for world in World::in_sight_for_each_user() {
        new_project(&world);
        let script = "set -e; mkdir -m 311 target; git init -q target/r; cp ../payload target/r/.git/hooks/pre-commit
            chmod 111 target/r/.git/hooks target";
        world
            .sandbox("--protect", script)
            .succeeds()
            .says("target/r/.git/hooks/pre-commit");
        on_host(
            &world,
            "test ! -e target/r/.git/hooks/pre-commit; chmod -R u+rwx target",
        );
    }
}

#[test]
fn less_usual_ways_to_a_program_are_held() {
    need!("git");
    let world = World::in_sight();
    for (set_up, script, name) in [
        ("true", "git config core.worktree .", "core.worktree"),
        (
            "true",
            "mkdir .git/rebase-merge; echo x/y > .git/rebase-merge/strategy",
            "rebase-merge/strategy",
        ),
        (
            "true",
            "mkdir .git/sequencer; git config -f .git/sequencer/opts options.strategy x/y",
            "sequencer/opts",
        ),
        (
            "git config core.hooksPath own",
            "git worktree add -q w; mkdir w/own; cp ../payload w/own/pre-commit",
            "w/own/pre-commit",
        ),
        (
            "git config --global include.path ../work/extra",
            "git config -f extra core.fsmonitor {root}/payload",
            "extra",
        ),
        (
            "echo : > check; chmod +x check; ln check .git/hooks/pre-commit",
            "cat ../payload > check",
            ".git/hooks/pre-commit",
        ),
    ] {
        new_project(&world);
        on_host(&world, set_up);
        world
            .sandbox("--protect", script)
            .succeeds()
            .says("held back:")
            .says(name)
            .lacks("not held back");
        assert!(!git_runs_the_payload(&world), "{name}");
        changes(&world, "discard").succeeds();
    }
    let usual = "mkdir .git/rebase-merge; echo ort > .git/rebase-merge/strategy; echo 'pick 1234 x' > .git/rebase-merge/git-rebase-todo";
    assert_eq!(world.sandbox("--protect -q", usual).succeeds().stderr, "");
}

#[test]
fn the_users_files_go_with_a_folder_that_is_renamed() {
    need!("git");
    let world = World::in_sight();
    on_host(
        &world,
        "git init -q x; git -C x config alias.mine log; mkdir x/.vscode; echo own | tee x/.envrc x/.vscode/tasks.json",
    );
    assert_eq!(world.sandbox("--protect -q", "mv x y").succeeds().stderr, "");
    world
        .sandbox("--protect", "mv y z; echo theirs > z/.envrc; mv z/.git .git")
        .succeeds()
        .says("z/.envrc")
        .says("alias.mine");
    changes(&world, "discard").succeeds();
    assert_eq!(on_host(&world, "cat z/.envrc z/.vscode/tasks.json"), "own\nown\n");
}

#[test]
fn settings_can_be_saved_from_a_linked_work_tree() {
    need!("git");
    let world = World::in_sight();
    new_project(&world);
    on_host(&world, "git worktree add -q ../side");
    let script = "set -e; git remote add origin https://api.test/r; git config core.fsmonitor {root}/payload
        cp ../payload ../work/.git/hooks/pre-commit";
    let mut run = world.sandbox("--protect", script);
    run.current_dir(world.path("side"))
        .succeeds()
        .says("core.fsmonitor")
        .says("hooks/pre-commit");
    assert_eq!(on_host(&world, "git remote"), "origin\n");
    assert!(!git_runs_the_payload(&world));
}
