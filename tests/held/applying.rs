//! `crackbox changes list`, `apply` and `discard`.

use rustix::process::Signal;
use serde_json::Value;

use super::{changes, on_host, open_shell, picture, stored_runs};
use crate::harness::{Run, World, repository, wait_until};

#[test]
fn some_paths_are_applied_and_others_discarded() {
    let world = World::in_sight();
    on_host(&world, "mkdir old; echo x > old/kept; echo x > old/gone");
    world
        .sandbox(
            "--review",
            "mkdir -p a/b; echo 1 > a/b/one; echo 2 > a/two; echo 3 > three; rm -r old",
        )
        .succeeds();
    changes(&world, "apply nothing").exits(1).says("holds no change to");
    changes(&world, "apply a/b/one")
        .succeeds()
        .says("still held: 2 added, 2 deleted");
    changes(&world, "discard ./three old/kept").succeeds();
    changes(&world, "apply").succeeds();
    assert_eq!(
        on_host(&world, "find . -type f | sort"),
        "./a/b/one\n./a/two\n./old/kept\n"
    );
    assert_eq!(stored_runs(&world), 0);
}

#[test]
fn the_newest_run_of_this_folder_is_the_default() {
    let world = World::in_sight();
    world.sandbox("--review", "echo first > first").succeeds();
    world.sandbox("--review", "echo second > second").succeeds();
    let runs: Value = serde_json::from_str(&changes(&world, "list --json").succeeds().stdout).unwrap();
    assert_eq!((&runs[0]["bytes"], &runs[1]["bytes"]), (&7.into(), &6.into()));
    changes(&world, "list")
        .succeeds()
        .says("AGE")
        .says("6 B")
        .says("added    second")
        .lacks("first");
    changes(&world, "apply")
        .current_dir(world.path("home"))
        .succeeds()
        .says("nothing is held for this folder");
    changes(&world, "apply --id nope").exits(1).says("no run");
    changes(&world, &format!("apply --id {}", runs[1]["id"].as_str().unwrap())).succeeds();
    assert_eq!(on_host(&world, "ls"), "first\n");
}

#[test]
fn nothing_is_applied_where_the_host_has_changed() {
    let world = World::in_sight();
    for (inside, meanwhile) in [
        ("echo theirs > d/file", "echo mine > d/file"),
        ("echo theirs > d/file", "rm d/file"),
        ("echo theirs > d/new", "echo mine > d/new"),
        ("rm d/file", "echo mine >> d/file"),
        ("rm -r d", "echo mine > d/new"),
        ("echo theirs > d/new", "rm -r d; ln -s ../outside d"),
    ] {
        on_host(&world, "rm -rf ./* ../outside; mkdir d ../outside; echo old > d/file");
        world
            .sandbox("--review", &format!("{inside}; echo x > also"))
            .succeeds();
        on_host(&world, meanwhile);
        let before = picture(&world, "work");
        changes(&world, "apply").exits(1).says("changed on the host meanwhile");
        assert_eq!(picture(&world, "work"), before, "{inside} / {meanwhile}");
        changes(&world, "apply also").succeeds();
        changes(&world, "apply --force").finish();
        assert_eq!(on_host(&world, "ls ../outside"), "", "{inside} / {meanwhile}");
        changes(&world, "discard").succeeds();
    }
}

#[test]
fn an_edit_during_the_run_is_a_conflict_until_it_is_forced() {
    let world = World::in_sight();
    world.write("work/file", "old\n");
    let mut shell = open_shell(&world, "--review");
    assert_eq!(shell.ask("echo theirs >> file"), "(0)");
    changes(&world, "apply").exits(1).says("still going");
    world.write("work/file", "mine\n");
    shell.finish();
    changes(&world, "apply").exits(1).says("  file");
    changes(&world, "apply --force").succeeds();
    assert_eq!(world.read("work/file"), "old\ntheirs\n");
}

#[test]
fn no_link_on_either_side_leads_a_write_outside() {
    let world = World::in_sight();
    on_host(
        &world,
        "mkdir d ../outside; echo safe > ../outside/file; ln -s ../outside out; ln -s ../outside/file link; echo x > d/file",
    );
    let script = "rm out link; mkdir out; echo in > out/file; echo in > link; rm -r d; ln -s ../outside d";
    world.sandbox("--review", script).succeeds();
    changes(&world, "apply").succeeds();
    assert_eq!(
        on_host(&world, "cat out/file link ../outside/*; readlink d"),
        "in\nin\nsafe\n../outside\n"
    );
}

#[test]
fn an_apply_that_is_killed_is_finished_by_the_next() {
    let world = World::in_sight();
    let set_up = "mkdir old; for n in $(seq 200); do echo $n > old/$n; done; echo x > becomes";
    let script = "rm -r old becomes; mkdir becomes; for n in $(seq 1500); do echo $n > becomes/$n; done";
    on_host(&world, &format!("{set_up}; cp -a . ../direct; cd ../direct; {script}"));
    world.sandbox("--review", script).succeeds();
    let applying = changes(&world, "apply").start();
    wait_until("the first file", || !world.read("work/becomes/1").is_empty());
    applying.signal(Signal::KILL);
    applying.finish();
    changes(&world, "apply").succeeds();
    assert_eq!(
        (picture(&world, "work"), stored_runs(&world)),
        (picture(&world, "direct"), 0)
    );
}

#[test]
fn changes_stored_in_format_1_are_applied_and_a_newer_format_is_left_alone() {
    let world = World::in_sight();
    let run = "{root}/home/.local/state/crackbox/changes/00000001";
    let fixture = repository("tests/fixtures/changes-1");
    on_host(
        &world,
        &format!("mkdir -p {run}; cp -r {fixture}/. {run}; sed -i 's|/project|{{root}}/work|g' {run}/*.json"),
    );
    on_host(&world, "umask 022; echo old > edited; echo old > deleted");
    on_host(
        &world,
        &format!("sed -i 's/\"version\": 1/\"version\": 99/' {run}/record.json"),
    );
    changes(&world, "apply").succeeds().says("newer crackbox");
    on_host(
        &world,
        &format!("sed -i 's/\"version\": 99/\"version\": 1/' {run}/record.json"),
    );
    changes(&world, "apply").succeeds();
    assert_eq!(on_host(&world, "ls; cat link"), "café\nedited\nlink\nnew\n");
}

#[test]
fn a_file_that_the_host_removes_during_the_run_is_a_conflict() {
    let world = World::in_sight();
    world.write("work/file", "old\n");
    let mut shell = open_shell(&world, "--review");
    assert_eq!(
        shell.ask("sed -i s/old/theirs/ file; echo x > .crackbox-applying"),
        "(0)"
    );
    on_host(&world, "mv file moved");
    shell.finish();
    changes(&world, "apply").exits(1).says("  file");
    changes(&world, "discard file").succeeds();
    changes(&world, "apply").succeeds();
    assert_eq!(on_host(&world, "ls -A"), ".crackbox-applying\nmoved\n");
}

#[test]
fn a_full_data_folder_lets_nothing_through_and_loses_nothing() {
    need!("unshare");
    let world = World::in_sight_for_each_user().last().unwrap();
    let run = "{crackbox} run --dns-upstream 127.0.0.1:9 --data-dir ../small";
    let script = format!(
        "{run} --protect -- sh -c 'seq 300000 > .mcp.json'; ls -A; {{crackbox}} changes discard --data-dir ../small
        {run} --review -- sh -c 'echo kept > small; seq 300000 > large'; {{crackbox}} changes apply small --data-dir ../small"
    );
    world.write("inner.sh", world.fill(&script));
    let mounted = "mkdir ../small; unshare -Urm sh -c 'mount -t tmpfs -o size=600k none ../small; \
        unshare -U --map-user 1000 --map-group 1000 sh ../inner.sh'";
    let outcome = world.shell(mounted).succeeds();
    assert!(outcome.stdout.starts_with(".mcp.json.untrusted-"), "{outcome:#?}");
    assert_eq!(world.read("work/small"), "kept\n");
}
