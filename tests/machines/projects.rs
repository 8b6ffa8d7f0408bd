//! Everyday work in a project: temporary files, toolchains' folders, and a server of one's own.

use super::{NO_RESOLVER, make_executable, on_own_machine};
use crate::harness::{Run, SYSTEM_PATH, World, raw};

#[test]
fn every_variable_for_temporary_files_names_a_writable_folder() {
    let world = World::in_sight();
    let variables = ["TMP", "TEMP", "TEMPDIR", "TMPDIR", "GOTMPDIR"].map(|name| (name, world.path("home")));
    let script = "set -eu; mktemp; for folder in $TMP $TEMP $TEMPDIR $GOTMPDIR; do touch $folder/file; done";
    world.sandbox("", script).envs(variables).succeeds();
}

#[test]
fn the_stores_of_pnpm_uv_and_their_like_can_be_written_until_the_run_ends() {
    for world in World::in_sight_for_each_user() {
        world.write("home/.local/share/pnpm/store/kept", "warm\n");
        let script = "set -e; cd; cat .local/share/pnpm/store/kept
            for folder in .local/share/pnpm/store/v10 .local/share/uv/tools .bun/install/cache .yarn/berry $CARGO_TARGET_DIR
            do mkdir -p $folder; echo poison > $folder/file; done
            ! touch .local/share/pnpm/pnpm";
        let mut run = world.sandbox("", script);
        run.env("CARGO_TARGET_DIR", world.path("home/built"))
            .succeeds()
            .says("warm");
        world.shell("grep -r poison {root}/home").exits(1);
    }
}

#[test]
fn a_tool_on_the_path_under_run_or_tmp_is_there_without_its_neighbours() {
    need!("unshare");
    let world = World::in_sight();
    make_executable(&world, "home/fnm/v22/bin/linked", "#!/bin/sh\necho linked ran");
    make_executable(&world, "run/wrappers/bin/wrapped", "#!/bin/sh\necho wrapped ran");
    world.write("run/user/7/private", "");
    for home in ["shared", "private"] {
        let script = format!(
            "mount --bind {{root}}/run /run; mkdir -p /run/user/7/fnm; ln -sfn ~/fnm/v22 /run/user/7/fnm/1
            PATH=/run/user/7/fnm/1/bin:/run/wrappers/bin:$PATH {{crackbox}} run {NO_RESOLVER} --home {home} -- \
                sh -ec 'linked; wrapped; test ! -e /run/user/7/private; ! touch /run/wrappers/bin/new'"
        );
        let Some(mut command) = on_own_machine(&world, &script) else {
            return;
        };
        command.succeeds().says("linked ran\nwrapped ran");
    }

    let in_tmp = World::new();
    make_executable(&in_tmp, "tools/bin/tool", "#!/bin/sh\necho tool ran");
    let path = format!("{}:{SYSTEM_PATH}", in_tmp.path("tools/bin"));
    let mut run = in_tmp.sandbox("", "tool && test ! -e {root}/origin.pem");
    run.env("PATH", path).succeeds().says("tool ran");
}

#[test]
fn the_commands_own_server_answers_at_each_name_of_the_machine() {
    need!("unshare", "curl", "python3");
    let world = World::in_sight();
    world.write(
        "hosts",
        "127.0.0.1 localhost shop.test db.test\n127.0.1.1 laptop.lan laptop\n",
    );
    world.write("work/index.html", "own page\n");
    world.write(
        "work/try.sh",
        "python3 -m http.server 8000 2>/dev/null >&2 &
        until curl -sf localhost:8000 >/dev/null; do sleep 0.1; done
        for name in 0.0.0.0 laptop laptop.lan shop.test app.localhost; do
            curl -sSf $name:8000 && python3 -c \"import urllib.request as u; u.urlopen('http://$name:8000')\" || exit
        done
        curl -s db.test:8000",
    );
    let script = format!(
        "hostname laptop; mount --bind {{root}}/hosts /etc/hosts
        {{crackbox}} run {NO_RESOLVER} --allow db.test:5432 -- sh try.sh"
    );
    let Some(mut command) = on_own_machine(&world, &script) else {
        return;
    };
    // A name that a rule has still means the host's service, and is judged.
    let outcome = command.succeeds();
    outcome.says("--allow db.test:8000");
    assert_eq!(outcome.stdout.matches("own page").count(), 5, "{outcome:#?}");
}

#[test]
fn a_proxy_in_gits_settings_gives_way_to_the_sandboxs() {
    need!("git");
    let world = World::in_sight();
    let dead = raw::free_port();
    let settings = format!(
        "[http]\nproxy = http://127.0.0.1:{dead}\n[http \"https://api.test:{{port}}\"]\nproxy = 127.0.0.1:{dead}\n"
    );
    world.write("home/.gitconfig", world.fill(&settings));
    world.shell("git init -q --bare {root}/repositories/app.git").succeeds();
    let script = "git ls-remote https://agent:$API_KEY@api.test:{port}/git/app.git";
    world.sandbox(super::SECRET, script).succeeds();
}
