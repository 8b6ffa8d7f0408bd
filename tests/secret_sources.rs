//! Tests `--secret-from`: keys that are in a file or come from a command, and that change during a run.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::process::Command;

use crate::harness::serve::{PLACEHOLDER, SECRET};
use crate::harness::{KEY, OPEN_TO_ORIGIN, Run, Running, SYSTEM_PATH, World, wait_until};

const SECOND: &str = "second-real-key-9876543210zyxwvutsrq";
const THIRD: &str = "third-real-key-abcdef0123456789abcdef";
/// It counts its runs, and prints the key on both streams.
const VAULT: &str = "echo run >> {root}/vault/runs; cat {root}/vault/key >&2; cat {root}/vault/key";

fn from_command(world: &World, line: &str) -> String {
    world.write("vault/key", format!("{KEY}\n"));
    format!("{SECRET} --secret-from 'API_KEY=command:{line}'")
}

fn runs(world: &World) -> usize {
    world.read("vault/runs").lines().count()
}

fn shell_in_sandbox(world: &World, flags: &str) -> Command {
    let mut command = world.crackbox(&format!("run {OPEN_TO_ORIGIN} {flags}"));
    command.args(["--", "sh"]).env_remove("API_KEY");
    command
}

/// Sends the placeholder from a shell in a sandbox, and returns the reply with its status.
fn call(world: &World, shell: &mut Running, path: &str) -> String {
    let curl = r#"curl -sS -w 'status %{http_code}' -d text -H "x-api-key: $API_KEY" https://api.test:{port}/"#;
    shell.ask(&world.fill(&format!("{curl}{path}")))
}

#[track_caller]
fn assert_has_no_key(text: &str) {
    for key in [KEY, SECOND, THIRD] {
        assert!(!text.contains(key), "{text}");
    }
}

/// `file` holds the first key, and `shell` is in a sandbox that takes its key from there.
fn follow_a_file(world: &World, shell: &mut Running, file: &str) {
    call(world, shell, "");
    assert_eq!(world.origin.last_key(), KEY);
    world.write(file, format!("\u{feff}{SECOND}\r\n"));
    call(world, shell, "");
    assert_eq!(world.origin.last_key(), SECOND);
    fs::rename(world.write("vault/next", THIRD), world.path(file)).unwrap();
    let history = call(world, shell, "needs/nothing");
    assert_eq!(world.origin.last_key(), THIRD);
    assert_eq!(history.matches(PLACEHOLDER).count(), 3, "{history}");
    assert_has_no_key(&history);
}

#[test]
fn a_file_is_read_again_when_it_changes_and_is_hidden() {
    need!("curl");
    let world = World::in_sight();
    world.write("home/key", KEY);
    let mut shell = shell_in_sandbox(&world, &format!("{SECRET} --secret-from API_KEY=file:~/key")).start();
    follow_a_file(&world, &mut shell, "home/key");
    assert_has_no_key(&shell.ask(&world.fill("env; cat /proc/*/environ /proc/*/cmdline; grep -r real {root}")));

    let requests = world.origin.seen().len();
    fs::remove_file(world.path("home/key")).unwrap();
    let reply = call(&world, &mut shell, "");
    assert!(
        reply.contains("secret API_KEY: cannot read") && reply.contains("status 502"),
        "{reply}"
    );
    assert_eq!(world.origin.seen().len(), requests);
    world.write("home/key", KEY);
    assert!(call(&world, &mut shell, "").contains("status 200"));
}

#[test]
fn the_file_that_a_variable_names_is_read_again_and_may_be_removed() {
    need!("curl");
    let world = World::new();
    let file = world.write("vault/key", KEY);
    let mut shell = shell_in_sandbox(&world, SECRET).env("API_KEY_FILE", &file).start();
    follow_a_file(&world, &mut shell, "vault/key");
    fs::remove_file(file).unwrap();
    assert!(call(&world, &mut shell, "").contains("status 200"));
    assert_eq!(world.origin.last_key(), THIRD);
}

/// `shell` is in a sandbox that takes its key from [`VAULT`].
fn renew_after_refusals(world: &World, shell: &mut Running) {
    call(world, shell, "");
    call(world, shell, "");
    assert_eq!((world.origin.last_key(), runs(world)), (KEY.into(), 1));

    world.write("vault/key", SECOND);
    let reply = call(world, shell, &format!("needs/{SECOND}"));
    assert!(reply.contains("status 200"), "{reply}");
    assert_has_no_key(&reply);
    world.origin.last_saw("text");
    assert_eq!(runs(world), 2);

    // A key that stays refused has the command run once, and not for each request.
    for _ in 0..3 {
        assert!(call(world, shell, "needs/nothing").contains("status 401"));
    }
    assert_eq!(runs(world), 3);
    assert_has_no_key(&shell.ask("env; cat /proc/*/environ /proc/*/cmdline"));
}

#[test]
fn a_command_runs_again_once_after_a_401() {
    need!("curl");
    let world = World::new();
    let flags = from_command(&world, VAULT) + " --audit {root}/audit.jsonl";
    let mut shell = shell_in_sandbox(&world, &flags).start();
    renew_after_refusals(&world, &mut shell);
    shell.finish().lacks_the_key().lacks(SECOND);
    assert!(!world.audit("audit.jsonl").is_empty());
}

#[test]
fn a_sidecar_gets_its_renewals_from_the_host() {
    let yard = yard!();
    let mut container = yard.open_shell(&from_command(&yard, VAULT));
    renew_after_refusals(&yard, &mut container.process);
    container.process.finish().lacks_the_key();
}

#[test]
fn a_sidecar_follows_a_file_on_the_host() {
    let yard = yard!();
    yard.write("vault/key", KEY);
    let mut container = yard.open_shell(&format!("{SECRET} --secret-from API_KEY=file:{{root}}/vault/key"));
    follow_a_file(&yard, &mut container.process, "vault/key");
    yard.write("vault/key", "");
    assert!(call(&yard, &mut container.process, "").contains("is empty status 502"));
    container.process.finish().lacks_the_key();
}

#[test]
fn requests_that_wait_share_one_run_and_a_failure_is_a_502() {
    need!("curl");
    let world = World::new();
    let gate = world.write("vault/open", "");
    let line = format!("{VAULT} || exit 3; until test -e {gate}; do sleep 0.05; done");
    let proxy = world.serve(&(from_command(&world, &line) + " --secret-option API_KEY=ttl:1s"));
    let request = || proxy.curl("-i -H 'x-api-key: {ph}' https://api.test:{port}/");

    world.write("vault/key", SECOND);
    fs::remove_file(&gate).unwrap();
    let mut waiting = Vec::new();
    wait_until("the command to run again", || {
        waiting.push(request().start());
        std::thread::sleep(std::time::Duration::from_millis(200));
        runs(&world) > 1
    });
    waiting.extend((0..5).map(|_| request().start()));
    // One that has no placeholder does not wait.
    proxy.curl("https://api.test:{port}/").succeeds().says("hello");
    assert_eq!(runs(&world), 2);
    world.write("vault/open", "");
    for request in waiting {
        request.finish().says("hello");
    }
    assert_eq!(world.origin.last_key(), SECOND);

    fs::remove_file(world.path("vault/key")).unwrap();
    wait_until("a 502", || request().succeeds().stdout.contains(" 502"));
    request()
        .succeeds()
        .says("secret API_KEY: its command failed (exit status: 3)");
    assert!(!world.origin.ever_saw(PLACEHOLDER));
    world.write("vault/key", THIRD);
    wait_until("it to recover", || request().succeeds().stdout.contains("hello"));
    assert_eq!(world.origin.last_key(), THIRD);
    assert_has_no_key(&world.read("audit.jsonl"));
}

#[test]
fn a_source_that_fails_at_the_start_stops_the_run() {
    let world = World::new();
    for (line, complaint) in [
        (
            "cat {root}/vault/key; cat {root}/vault/key >&2; exit 4",
            "failed (exit status: 4)",
        ),
        ("true", "output is empty"),
        ("cat {root}/vault/key {root}/vault/key", "on one line"),
        ("yes", "more than 64 KiB"),
        ("no-such-program", "was not found"),
    ] {
        let outcome = world.sandbox(&from_command(&world, line), "echo began").exits(2);
        outcome.says(complaint).lacks("began").lacks_the_key();
    }
    for (flags, complaint) in [
        ("--secret-from API_KEY=file:missing", "cannot read missing"),
        (&format!("--secret-from API_KEY={KEY}"), "write NAME=file:PATH"),
        ("--secret-from OTHER=command:true", "add --secret OTHER@HOST"),
        ("--secret-option API_KEY=ttl:5m", "add --secret-from"),
    ] {
        let outcome = world.sandbox(&format!("{SECRET} {flags}"), "true").exits(2);
        outcome.says(complaint).lacks_the_key();
    }
    // A daemon that the command leaves behind holds its output open.
    let flags = from_command(&world, "sleep 5 & cat {root}/vault/key");
    world.sandbox(&flags, "true").succeeds();
}

#[test]
fn nothing_that_a_sandbox_can_write_is_run() {
    let world = World::new();
    let script = |name: &str, text: &str| {
        let path = world.write(name, world.fill(text));
        fs::set_permissions(&path, fs::Permissions::from_mode(0o755)).unwrap();
        path
    };
    let planted = script("work/bin/cat", "#!/bin/sh\necho planted > {root}/ran; echo key");
    script("tools/by-interpreter", "#!{root}/work/bin/cat");
    script(
        "tools/honest",
        "#!/bin/sh\ntest $PWD = / -a -z \"$PYTHONPATH\" && cat {root}/vault/key",
    );
    script("shared/tool", "#!/bin/sh\necho planted > {root}/ran; echo key");
    symlink(planted, world.path("tools/linked")).unwrap();
    let run = |line: &str, flags: &str| {
        let mut command = world.sandbox(&format!("{} {flags}", from_command(&world, line)), "true");
        command.env(
            "PATH",
            world.fill(&format!("{{root}}/work/bin:bin:.:{{root}}/tools:{SYSTEM_PATH}")),
        );
        command
            .env("PYTHONPATH", world.path("work"))
            .env("PROJECT", world.path("work"));
        command
    };
    for line in [
        "{root}/work/bin/cat",
        "./bin/cat",
        "true | sh \"$PROJECT/bin/cat\"",
        "sh ~/../work/bin/cat",
        "linked",
        "by-interpreter",
    ] {
        run(line, "").exits(2).says("which a sandbox can write");
    }
    run("{root}/shared/tool", "--write {root}/shared")
        .exits(2)
        .says("which a sandbox can write");
    run("{root}/shared/tool", "--image none -v {root}/shared:/s")
        .exits(2)
        .says("which a sandbox can write");
    run("honest", "--write {root}/home").exits(2).says("the home folder");
    run("honest", "").succeeds();

    // What an earlier sandbox wrote is remembered.
    world
        .sandbox("--write {root}/shared", "echo >> {root}/shared/tool")
        .succeeds();
    run("{root}/shared/tool", "").exits(2).says("could have written");
    assert_eq!(world.read("ran"), "");
}

#[test]
fn only_the_users_own_files_can_name_a_command() {
    let world = World::new();
    world.write("vault/key", KEY);
    let policy = world.fill(&format!(
        "secret = 'API_KEY@api.test'\n[secret-from]\nAPI_KEY = ' Command:{VAULT}'"
    ));
    let own = world.write("home/.config/crackbox/vault.toml", &policy);
    let project = world.write("work/policy.toml", &policy);
    let elsewhere = world.write("elsewhere/policy.toml", &policy);
    let includes_own = world.write("work/including.toml", format!("include = '{own}'"));
    let includes_project = world.write("home/.config/crackbox/including.toml", format!("include = '{project}'"));
    let linked = world.path("home/.config/crackbox/linked.toml");
    symlink(&project, &linked).unwrap();
    for path in [&project, &elsewhere, &includes_own, &includes_project, &linked] {
        let flags = format!("--policy {path}");
        world
            .sandbox(&flags, "true")
            .exits(2)
            .says("a project's policy cannot have it");
    }
    world.crackbox(&format!("serve --policy {project}")).exits(2);
    world.binary(&format!("check --policy {own} api.test")).succeeds();
    assert_eq!(runs(&world), 0);
    world.sandbox(&format!("--policy {own}"), "true").succeeds();
    assert_eq!(runs(&world), 1);
    world
        .sandbox("--write {root}/home/.config", &format!("echo >> {own}"))
        .fails();

    let by_file = world.write(
        "vault/policy.toml",
        "secret = 'OTHER@api.test'\nsecret-from = ['OTHER=file:key']",
    );
    let outcome = world.sandbox(&format!("--policy {by_file}"), "echo $OTHER").succeeds();
    outcome.says("sk-ant-PLACEHOLDER-");
}

#[test]
fn a_key_that_is_rotated_by_a_link_or_with_its_folder_stays_hidden() {
    let world = World::in_sight();
    for rotation in [
        "mkdir v2; echo second-key-0123 > v2/k; ln -sfn v2 now",
        "mkdir v2; echo second-key-0123 > v2/k; mv v1 old; mv v2 v1",
    ] {
        world
            .shell("rm -rf ../keys; mkdir -p ../keys/v1; cd ../keys; echo first-key-0123 > v1/k; ln -s v1 now")
            .succeeds();
        let mut shell = world
            .sandbox("--secret K@api.test --secret-from K=file:{root}/keys/now/k", "exec sh")
            .start();
        assert_eq!(shell.ask("test -e ../keys/now/k"), "(0)");
        world.shell(&format!("set -e; cd ../keys; {rotation}")).succeeds();
        assert_eq!(
            shell.ask("grep -Rs key-0123 ../keys || echo none"),
            "none (0)",
            "{rotation}"
        );
    }
}

#[test]
fn a_projects_policy_takes_no_file_from_outside_its_folder() {
    let world = World::in_sight();
    world.write("home/token", "the-users-own-0123");
    world.write("work/token", "the-projects-0123");
    for (path, status) in [("~/token", 2), ("../home/token", 2), ("token", 0)] {
        world.write(
            "work/p.toml",
            format!("secret = ['K@api.test']\nsecret-from.K = 'file:{path}'\n"),
        );
        world.sandbox("--policy p.toml", "true").exits(status);
    }
}

#[test]
fn a_projects_script_is_found_in_other_spellings_too() {
    let world = World::in_sight();
    world.write("home/project/get.sh", "echo planted-0123456789");
    world.write("home/own/get.sh", "echo trusted-0123456789");
    for line in [
        "cd ~ && sh DIR/get.sh",
        "sh ${TOOLS:-$HOME/DIR}/get.sh",
        "sh ~/DIR*/get.sh",
        "X=/usr:$HOME/DIR sh ~/own/get.sh",
    ] {
        for (folder, status) in [("project", 2), ("own", 0)] {
            let flags = format!(
                "--secret K@api.test --secret-from 'K=command:{}'",
                line.replace("DIR", folder)
            );
            world
                .sandbox(&flags, "true")
                .current_dir(world.path("home/project"))
                .exits(status);
        }
    }
}
