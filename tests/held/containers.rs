//! Naming, `--protect` and `--review` with `--image`.

use std::os::unix::process::CommandExt;

use rustix::process::{Signal, getegid, geteuid};

use super::protect::{check_keys, check_ordinary_work};
use super::review::check_commits;
use super::{changes, git_runs_the_payload, new_project, on_host, picture, stored_runs};
use crate::harness::docker::count_resources;
use crate::harness::{Run, is_root};

const PLANT: &str = "git config core.fsmonitor {root}/payload; echo x > .envrc; mkdir .zed; echo {} > .zed/tasks.json; echo two > src/main.txt";

fn in_work_folder(flags: &str) -> String {
    format!(
        "{flags} -v .:/work -w /work -u {}:{}",
        geteuid().as_raw(),
        getegid().as_raw()
    )
}

#[test]
fn what_would_run_is_named_or_held() {
    let yard = yard!();
    new_project(&yard);
    yard.contain(&in_work_folder(""), PLANT)
        .succeeds()
        .says("core.fsmonitor")
        .says(".zed/tasks.json");
    assert!(git_runs_the_payload(&yard));

    new_project(&yard);
    yard.contain(&in_work_folder("--protect"), PLANT)
        .succeeds()
        .says("core.fsmonitor")
        .says("held back");
    assert!(!git_runs_the_payload(&yard));
    assert_eq!(
        on_host(&yard, "git status --porcelain; test ! -e .zed"),
        " M src/main.txt\n"
    );
    changes(&yard, "apply").succeeds();
    assert!(git_runs_the_payload(&yard) && yard.read("work/.envrc") == "x\n");
}

#[test]
fn ordinary_work_and_safe_keys_land() {
    let yard = yard!();
    check_ordinary_work(&yard, |script| yard.contain(&in_work_folder("--protect -q"), script));
    check_keys(&yard, |script| yard.contain(&in_work_folder("--protect"), script));
}

#[test]
fn commits_arrive_as_commits() {
    let yard = yard!();
    let moving = "mkdir source; git mv src/main.txt source; git clean -fdq";
    check_commits(&yard, moving, |script| {
        yard.contain(&in_work_folder("--review"), script)
    });
}

#[test]
fn a_hidden_file_opens_no_way_round_the_layer_and_a_crash_loses_nothing() {
    let yard = yard!();
    new_project(&yard);
    yard.write("work/src/private", "hush");
    let before = picture(&yard, "work");
    let mut run = yard.open_shell(&in_work_folder("--review --hide src/private"));
    assert_eq!(run.ask("cat src/private; echo new > src/new"), "(0)");
    run.process.signal(Signal::KILL);
    changes(&yard, "list").succeeds().says("src/new");
    assert_eq!((picture(&yard, "work"), count_resources(&run.id)), (before, 0));
    changes(&yard, "apply").succeeds();
    assert_eq!(yard.read("work/src/new"), "new\n");
}

#[test]
fn a_user_can_apply_what_the_containers_root_wrote() {
    let yard = yard!();
    let mut commands = [
        yard.contain("--review -v .:/work -w /work", "mkdir -m 700 made; echo x > made/file"),
        changes(&yard, "apply"),
    ];
    if is_root() {
        use std::os::unix::fs::MetadataExt;
        let engines_group = std::fs::metadata("/var/run/docker.sock").unwrap().gid();
        on_host(&yard, "chown -R 61234 {root}");
        for command in &mut commands {
            // The checkout may be in a folder that only root can enter.
            let copy = yard.path("crackbox");
            on_host(&yard, &format!("cp -n {{crackbox}} {copy} || true"));
            let mut as_user = yard.command(copy);
            as_user.args(command.get_args()).uid(61_234).gid(engines_group);
            *command = as_user;
        }
    }
    for command in &mut commands {
        command.succeeds();
    }
    assert_eq!((yard.read("work/made/file"), stored_runs(&yard)), ("x\n".into(), 0));
}

#[test]
fn a_share_that_would_get_round_the_layer_is_refused() {
    let yard = yard!();
    yard.write("work/sub/file", "x");
    yard.contain("--review -v ./sub/file:/file", "true")
        .exits(125)
        .says("--review")
        .says("add :ro");
    yard.contain("--protect -v .:/work -v ./sub:/sub", "true")
        .exits(125)
        .says("--protect")
        .says("another -v");
    yard.contain("--review -v .:/work -v ./sub:/sub:ro", "true").succeeds();
}
