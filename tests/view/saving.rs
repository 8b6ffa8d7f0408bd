//! A credential file that is opened by name can be saved as programs do it, by rename, and the host gets the new one.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use rustix::process::Signal;

use crate::harness::{Run, World, wait_until};

const LOGIN: &str = "home/.codex/auth.json";

fn save(file: &str, text: &str) -> String {
    format!("echo {text} > {{root}}/{file}.new && mv {{root}}/{file}.new {{root}}/{file}")
}

#[test]
fn a_file_that_is_saved_by_rename_reaches_the_host_however_it_was_opened() {
    for world in World::in_sight_for_each_user() {
        world.write("home/.codex/config.toml", "plain settings");
        world.write("home/.aws/other", "hush");
        for (file, flags) in [
            (LOGIN, "--write ~/.codex --expose FILE"),
            (LOGIN, "--expose FILE"),
            (LOGIN, "--write FILE"),
            (LOGIN, "--home private --expose FILE"),
            (LOGIN, "--home private --expose ~/.codex --expose FILE"),
            ("home/.claude/.credentials.json", "--expose FILE"),
            ("home/.claude.json", "--write FILE"),
            ("home/.aws/credentials", "--write FILE"),
            ("home/.aws/credentials", "--write ~ --expose FILE"),
            ("home/.aws/sso/cache/token.json", "--write FILE"),
            ("work/.env", "--expose FILE"),
        ] {
            let path = world.write(file, "first");
            fs::set_permissions(&path, fs::Permissions::from_mode(0o600)).unwrap();
            let flags = flags.replace("FILE", &path).replace('~', "{root}/home");
            let script = format!(
                "cat {path} ~/.aws/other; {} && {}",
                save(file, "second"),
                save(file, "third")
            );
            world.sandbox(&flags, &script).succeeds().says("first").lacks("hush");
            assert_eq!(world.read(file), "third\n", "{flags}");
            world.sandbox(&flags, &format!("echo in place > {path}")).succeeds();
            assert_eq!(world.read(file), "in place\n", "{flags}");
        }
    }
}

#[test]
fn nothing_else_is_written_with_it() {
    let world = World::in_sight();
    let login = world.write(LOGIN, "first");
    fs::set_permissions(&login, fs::Permissions::from_mode(0o600)).unwrap();
    world.write("home/.codex/config.toml", "settings");
    let key = world.write("home/.ssh/id", "key");
    let flags = format!("--expose {login} --expose {key}");
    let script = format!(
        "echo new > ~/.codex/AGENTS.md; echo > ~/.codex/config.toml; echo > {key}; {}",
        save(LOGIN, "second")
    );
    world.sandbox(&flags, &script).succeeds().says("the command may save");
    let files = [
        "home/.codex/AGENTS.md",
        "home/.codex/config.toml",
        "home/.ssh/id",
        LOGIN,
    ];
    assert_eq!(files.map(|name| world.read(name)), ["", "settings", "key", "second\n"]);
    assert_eq!(fs::metadata(&login).unwrap().permissions().mode() & 0o777, 0o600);

    // A link is not followed to what only the host can read, and a removal loses nothing.
    world.write("home/.ssh/other", "hush");
    for script in [
        format!("ln -sf ~/.ssh/other {login}"),
        format!("rm {login}"),
        format!(": > {login}"),
    ] {
        world.sandbox(&flags, &script).succeeds();
        assert_eq!(world.read(LOGIN), "second\n");
    }
}

#[test]
fn both_sides_see_a_change_during_the_run() {
    let world = World::in_sight();
    let login = world.write(LOGIN, "first");
    let mut shell = world.sandbox(&format!("--expose {login}"), "sh").start();
    assert_eq!(shell.ask(&format!("cat {login}")), "first (0)");
    world.shell(&save(LOGIN, "by the host")).succeeds();
    wait_until("the host's change", || {
        shell.ask(&format!("cat {login}")) == "by the host (0)"
    });
    shell.ask(&world.fill(&save(LOGIN, "by the command")));
    wait_until("the command's change", || world.read(LOGIN) == "by the command\n");

    // While crackbox stands still, both change it. Neither version is lost.
    shell.signal(Signal::STOP);
    wait_until("crackbox to stop", || shell.is_stopped());
    shell.ask(&world.fill(&save(LOGIN, "inside")));
    world.shell(&save(LOGIN, "outside")).succeeds();
    shell.signal(Signal::CONT);
    shell
        .finish()
        .says("the command's version is beside it, as auth.json.from-sandbox-");
    let both = world.shell("cat ~/.codex/auth.json*").succeeds();
    assert_eq!(both.stdout, "outside\ninside\n");
}
