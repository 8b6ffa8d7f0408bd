//! Tests `crackbox run --image` as a stand-in for `docker run`, and what it leaves behind.

use std::os::unix::fs::PermissionsExt;

use rustix::process::Signal;

use crate::harness::docker::{IMAGE, SOCKET, count_resources, docker, relay_to};
use crate::harness::terminal::Terminal;
use crate::harness::{Run, World, raw};

#[test]
fn flags_streams_and_status_pass_through() {
    let yard = yard!();
    yard.write("work/in.txt", "from the host\n");
    let flags = "-q -i -v .:/work:ro -w /work -u 1234:5678 -e GREETING=hi";
    let mut running = yard
        .contain(flags, "cat - in.txt; id -u; id -g; echo $GREETING; mkdir new; exit 42")
        .start();
    running.type_in("typed\n");
    let outcome = running.finish();
    assert_eq!(outcome.status.code(), Some(42));
    assert_eq!(outcome.stdout, "typed\nfrom the host\n1234\n5678\nhi\n");
    assert!(outcome.stderr.starts_with("mkdir:"), "{outcome:?}");
    assert!(outcome.stderr.contains("Read-only"), "{outcome:?}");

    assert_eq!(yard.run("").succeeds().stdout, "Linux\n");
    assert_eq!(yard.run("--entrypoint id").arg("-u").succeeds().stdout, "0\n");
    yard.run("").arg("no-such-program").exits(127);
    yard.run("--runtime no-such-runtime").exits(125).says("no-such-runtime");
    yard.run("-v .:work").exits(125).says("absolute path");
    yard.run("--upstream-proxy http://localhost:8080")
        .exits(125)
        .says("sidecar's own loopback");
    let _socket = std::os::unix::net::UnixListener::bind(yard.path("engine.sock")).unwrap();
    yard.run("-v {root}/engine.sock:/engine.sock")
        .exits(125)
        .says("--expose");
    yard.run("-v {root}/engine.sock:/engine.sock --expose {root}/engine.sock")
        .succeeds();
    yard.run("--memory lots").exits(2).says("512m");
}

#[test]
fn limits_reach_the_engine_and_nothing_is_left() {
    let yard = yard!();
    let run = yard.open_shell("--memory 64m --cpus 0.5 --runtime runc -v /scratch");
    let shown = "'{{.HostConfig.Memory}} {{.HostConfig.NanoCpus}} {{.HostConfig.Runtime}} {{(index .Mounts 0).Name}}'";
    let shown = docker(&format!("inspect -f {shown} crackbox-user-{}", run.id));
    let volume = shown.strip_prefix("67108864 500000000 runc ").expect(&shown);
    assert_eq!(count_resources(&run.id), 3);
    run.process.finish();
    assert_eq!(count_resources(&run.id), 0);
    assert!(!docker("volume ls -q").contains(volume));
}

#[test]
fn a_signal_reaches_the_command() {
    let yard = yard!();
    let mut run = yard.open_shell("");
    run.process.type_in("echo sleeping now; exec sleep 600\n");
    run.process.line_after("sleeping ");
    run.process.signal(Signal::INT);
    assert_eq!(run.process.finish().status.code(), Some(130));
    assert_eq!(count_resources(&run.id), 0);
}

#[test]
fn a_terminal_works() {
    need!("tmux");
    let yard = yard!();
    let terminal = Terminal::open(&yard);
    let flags = format!(
        "--egress-network {} --dns-upstream {}",
        yard.network, yard.resolver.address
    );
    terminal.enter(&format!(
        "{{crackbox}} run -it --image {IMAGE} {flags} -e 'PS1=in''ner> ' -- bash --norc"
    ));
    terminal
        .shows("inner>")
        .enter("until [ \"$(stty size)\" = '100 200' ]; do sleep 0.1; done; echo si''zed")
        .shows("sized");
    terminal
        .enter(r"sleep 0.1; printf '\1%s\n' 'not a fr''ame'")
        .shows("not a frame");
    terminal
        .enter("sh -c 'echo sle\"\"eping; exec sleep 600'")
        .shows("sleeping")
        .press("C-c");
    terminal
        .enter("echo status $?")
        .shows("status 130")
        .enter("exit 7")
        .prompts();
    terminal
        .enter("echo outer $? $(stty -a | grep -o ' icanon')")
        .shows("outer 7 icanon");
}

#[test]
fn what_a_killed_run_left_is_cleared() {
    let yard = yard!();
    let mut survivor = yard.open_shell("");
    for mut cleaner in [yard.binary("gc"), yard.run("")] {
        let mut run = yard.open_shell("");
        run.process.type_in("echo sleeping now; exec sleep 600\n");
        run.process.line_after("sleeping ");
        run.process.signal(Signal::KILL);
        run.process.finish();
        cleaner.succeeds();
        assert_eq!(count_resources(&run.id), 0);
    }
    assert_eq!(count_resources(&survivor.id), 3);
    assert_eq!(survivor.ask("echo alive"), "alive (0)");
}

#[test]
fn runs_that_start_together_get_their_own_subnets() {
    let yard = yard!();
    let script = "curl -sS http://open.test:{port}/; ip -o -4 address show dev eth0; read";
    let runs = [(); 4].map(|()| {
        yard.contain("-i --allow open.test:{port} --subnet 198.18.255.0/27", script)
            .start()
    });
    let addresses = runs
        .iter()
        .map(|run| run.line_after("inet "))
        .collect::<std::collections::HashSet<_>>();
    assert_eq!(addresses.len(), 4);
    assert_eq!(yard.origin.seen().len(), 4);
    yard.run("--subnet 198.18.255.0/27").exits(125).says("no /29 is free");
    for run in runs {
        run.finish();
    }
}

#[test]
fn an_engine_that_cannot_be_used_gets_one_line() {
    let world = World::for_each_user().last().unwrap();
    let attempt = |host: &str| {
        let outcome = world
            .binary("run --image any")
            .env("DOCKER_HOST", world.fill(host))
            .exits(125);
        assert_eq!(outcome.stderr.lines().count(), 1, "{outcome:?}");
        outcome
    };
    attempt("unix://{root}/absent.sock").says("no Docker engine answers at unix://");
    attempt(&format!("tcp://127.0.0.1:{}", raw::free_port())).says("no Docker engine answers at tcp://");
    let _socket = std::os::unix::net::UnixListener::bind(world.path("closed.sock")).unwrap();
    std::fs::set_permissions(world.path("closed.sock"), PermissionsExt::from_mode(0o0)).unwrap();
    attempt("unix://{root}/closed.sock").says("join the docker group");
}

#[test]
fn an_engine_is_reached_over_tcp() {
    let yard = yard!();
    let mut command = yard.contain("--allow open.test:{port}", "curl -sS https://open.test:{port}/");
    command
        .env("DOCKER_HOST", relay_to(SOCKET, &[]))
        .succeeds()
        .says("hello from the origin");
}

#[test]
fn a_missing_image_is_pulled() {
    need!("docker-registry");
    let yard = yard!();
    let (registry, _server) = yard.registry("");
    let name = format!("{registry}/tools");
    yard.shell(&format!(
        "docker tag {IMAGE} {name} && docker push {name} && docker rmi {name}"
    ))
    .succeeds();

    yard.run(&format!("--image {name}"))
        .succeeds()
        .says("Pulling from tools")
        .says("Linux");
    docker(&format!("rmi {name}"));
    let outcome = yard.run(&format!("--image {registry}/absent:1")).exits(125);
    assert_eq!(
        outcome.says("is not here and cannot be pulled").stderr.lines().count(),
        1
    );
}
