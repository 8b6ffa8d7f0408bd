//! What WSL2 does to a sandbox: it may hold the one seccomp listener, and it shows Windows's homes.

use std::process::Command;

use super::{NO_RESOLVER, on_own_machine};
use crate::harness::{OPEN_TO_ORIGIN, Run, World, words};

const FETCH: &str = "curl -sSf --noproxy '*' https://open.test:{port}/";

fn under_listener(world: &World, arguments: &str, script: &str) -> Command {
    let wrapper = world.write("with_listener.py", include_str!("../clients/with_listener.py"));
    let resolver = world.resolver.address;
    let line = format!("{{crackbox}} {arguments} {OPEN_TO_ORIGIN} --dns-upstream {resolver}");
    let mut command = world.command("python3");
    command.arg(wrapper).args(words(&world.fill(&line)));
    command.args(["--", "sh", "-c", &world.fill(script)]);
    command
}

#[test]
fn every_mode_that_opens_any_port_works_without_the_listener() {
    need!("curl", "python3");
    for world in World::for_each_user() {
        for mode in ["run --allow open.test:*", "learn -o learnt.toml"] {
            under_listener(&world, mode, FETCH)
                .succeeds()
                .says("hello")
                .says("takes a second")
                .lacks("blocked");
        }
        assert!(world.read("work/learnt.toml").contains(&world.fill("open.test:{port}")));
        under_listener(&world, "run --allow open.test:* --deny open.test:{port}", FETCH)
            .fails()
            .says("deny rule");
        under_listener(&world, "run --allow open.test:{port}", FETCH)
            .succeeds()
            .lacks("takes a second");
    }
}

#[test]
fn protected_files_stay_safe_without_the_listener_and_the_user_is_told() {
    need!("python3");
    let world = World::in_sight();
    world.write("work/.envrc", "true\n");
    let script = "echo planted > new; mv new .envrc; echo planted >> .envrc; echo done > plain";
    under_listener(&world, "run --protect", script)
        .succeeds()
        .says("cannot be renamed over");
    assert_eq!(world.read("work/.envrc"), "true\n");
    assert_eq!(world.read("work/plain"), "done\n");
}

#[test]
fn a_windows_home_loses_its_credentials_like_any_other() {
    need!("unshare");
    let world = World::in_sight();
    let home = "disk/c/Users/Ann Lee";
    let login = "hush7Qm2Xv9Lk4Tz8Rb1Nc6Wd3Yf5Hj0";
    for name in [
        ".ssh/id_ed25519",
        ".aws/credentials",
        "_netrc",
        "AppData/Roaming/GitHub CLI/hosts.yml",
    ] {
        world.write(&format!("{home}/{name}"), login);
    }
    world.write(
        &format!("{home}/.npmrc"),
        format!("fund=false\r\n//r.test/:_authToken={login}\r\n"),
    );
    world.write(&format!("{home}/src/app/notes"), "plain notes\n");
    // Where the drive and its `Users` are built anew, no other spelling of their names leads round the covers.
    let script = format!(
        "mount --bind {{root}}/disk /mnt; cd /mnt/c/Users/Ann*/src/app
        {{crackbox}} run {NO_RESOLVER} -- sh -c 'grep -r . /mnt/c; touch made; stat -fc %T /mnt/c /mnt/c/Users'
        {{crackbox}} run {NO_RESOLVER} --expose ../../.aws -- grep -c hush ../../.aws/credentials"
    );
    let Some(mut command) = on_own_machine(&world, &script) else {
        return;
    };
    let outcome = command.succeeds();
    outcome
        .lacks(login)
        .says("plain notes")
        .says("fund=false")
        .says("tmpfs\ntmpfs\n1\n");
    assert!(std::path::Path::new(&world.path(&format!("{home}/src/app/made"))).exists());
}
