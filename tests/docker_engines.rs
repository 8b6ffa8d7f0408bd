//! Tests engines other than the machine's own Docker: Podman, gVisor, and those that do not do as they are told.

use std::process::Command;

use crate::docker_tenants::SharedDaemon;
use crate::harness::docker::{IMAGE, SOCKET, docker, relay_to};
use crate::harness::own_engine::{ALLOW_SITE, OwnEngine};
use crate::harness::{KEY, OPEN_TO_ORIGIN, Run, Running, World, is_root, require};

/// The engine does not know these names, and so makes a network that is merely internal.
const GATEWAY_LEFT_OPEN: &[(&str, &str)] = &[
    ("inhibit_ipv4", "inhibit_ipvX"),
    ("gateway_mode_ipv4", "gateway_mode_ipvX"),
];
const OPEN_GATEWAY: &str = "left the host within the container's reach";

/// It prints the proxy's verdicts, tries the gateway of its own network, and shows what is hidden.
const ERRANDS: &str = r#"curl -sS http://open.test:8000/; curl -sS --noproxy '*' http://open.test:8000/
    curl -sS http://other.test/; echo
    proxy=${HTTP_PROXY#*//}; proxy=${proxy%:*}
    curl -s -m 1 --noproxy '*' http://${proxy%.*}.$((${proxy##*.} - 1)):8000/ || echo no gateway
    echo "vault: $(ls -A /work/vault)"; cat /work/.env; cat; echo made > /work/made; exit 7"#;

fn can_start_engines() -> bool {
    require(is_root(), "only root can start an engine of its own")
}

fn run_errands(world: &World, engine: &OwnEngine<'_>, flags: &str) {
    world.write("work/vault/diary", "private");
    world.write("work/.env", format!("API_KEY={KEY}\n"));
    let flags = format!("-i {ALLOW_SITE} --secret API_KEY@api.test -v .:/work --hide vault {flags}");
    let mut run = engine.contain(&flags, ERRANDS).start();
    run.type_in("typed\n");
    let outcome = run.finish();
    outcome.says("served\nserved\ndenied other.test").says("no gateway");
    outcome.says("vault: \n").says("API_KEY=sk-ant-PLACEHOLDER-");
    outcome.says("typed\n").lacks_the_key();
    assert_eq!(outcome.status.code(), Some(7));
    assert_eq!(world.read("work/made"), "made\n");
    assert_eq!(engine.docker("ps -aq").succeeds().stdout, "");
    engine.docker("network ls").succeeds().lacks("crackbox");
}

/// Starts a shell, and saves a file that is hidden from it as an editor does.
fn replace_a_hidden_file(world: &World, engine: &OwnEngine<'_>, flags: &str) -> Running {
    world.write("work/notes", "private");
    let flags = format!("-v .:/work --hide notes {flags}");
    let run = engine.contain(&flags, "echo started; sleep 600").start();
    run.line_after("started");
    world.shell("echo private > new; mv new notes").succeeds();
    run
}

fn check_podman(world: &World, engine: &OwnEngine<'_>) {
    run_errands(world, engine, "");
    let script = "ip address show dev eth0; cat made .env; echo new > plain; echo held > .envrc";
    let flags = "--protect --publish 0:80 --secret API_KEY@api.test -v .:/work -w /work";
    let outcome = engine.contain(flags, script).succeeds();
    outcome.says("inet ").lacks("inet6").lacks("cannot clean up");
    outcome.says("made\n").says("held back").lacks_the_key();
    assert_eq!(world.read("work/plain"), "new\n");
    assert_eq!(world.read("work/.envrc"), "");
    assert_eq!(engine.docker("volume ls -q").succeeds().stdout, "");
}

#[test]
fn an_engine_that_leaves_the_gateway_open_is_refused() {
    let yard = yard!();
    let careless = relay_to(SOCKET, GATEWAY_LEFT_OPEN);
    let mut run = yard.contain("", "echo started");
    let outcome = run.env("DOCKER_HOST", &careless).exits(125);
    outcome.says(OPEN_GATEWAY).lacks("started");
    run.env("DOCKER_HOST", relay_to(SOCKET, &[])).succeeds().says("started");

    let _daemon = SharedDaemon(&yard);
    let up = format!(
        "sandbox main up --egress-network {} --dns-upstream {} {OPEN_TO_ORIGIN}",
        yard.network, yard.resolver.address
    );
    yard.arizuko(&up).succeeds();
    let tenant = |folder: &str| yard.arizuko(&format!("sandbox main run {folder} --image {IMAGE} -- uname"));
    tenant("a").env("DOCKER_HOST", &careless).exits(125).says(OPEN_GATEWAY);
    // A folder's network outlives the run that made it.
    tenant("a").exits(125).says(OPEN_GATEWAY).lacks("Linux");
    tenant("b").succeeds().says("Linux");
}

#[test]
fn podman_confines_as_docker_does() {
    need!("podman", "runc", "catatonit");
    let _yard = yard!();
    if !can_start_engines() {
        return;
    }
    let world = World::new();
    let engine = OwnEngine::start(&world, "podman");
    check_podman(&world, &engine);
    let mut over_tcp = engine.contain("", "echo started");
    let outcome = over_tcp.env("DOCKER_HOST", relay_to(&engine.socket, &[])).exits(125);
    outcome
        .says(OPEN_GATEWAY)
        .says("not a recognized option")
        .lacks("started");
    let outcome = engine.contain("--runtime runsc", "echo started").exits(125);
    outcome.says("ignored --runtime runsc").lacks("started");
}

#[test]
fn rootless_podman_confines_as_docker_does() {
    need!("podman", "runc", "catatonit", "slirp4netns", "newuidmap");
    let _yard = yard!();
    if !can_start_engines() {
        return;
    }
    let world = World::for_each_user().last().unwrap();
    let engine = OwnEngine::start(&world, "rootless-podman");
    check_podman(&world, &engine);
    let profile = "[agent]\nextends = 'claude'\ncommand = ['sh', '-c']\n";
    world.write("home/.config/crackbox/agents/shell.toml", profile);
    let line = format!("agent shell --image {IMAGE} --dns-upstream 192.0.2.7 -- 'echo mine > by-agent'");
    engine.aim(world.binary(&line)).env("ANTHROPIC_API_KEY", KEY).succeeds();
    assert_eq!(world.read("work/by-agent"), "mine\n");

    // The checkout may be in a folder that only root can enter.
    let program = world.path("arizuko");
    Command::new("cp")
        .args([env!("CARGO_BIN_EXE_arizuko"), &program])
        .succeeds();
    let arizuko = |arguments: &str| engine.aim(world.shell(&format!("{program} sandbox main {arguments}")));
    arizuko("up --dns-upstream 192.0.2.7").succeeds();
    arizuko(&format!("run a --image {IMAGE} -- uname"))
        .succeeds()
        .says("Linux");
    arizuko("down").succeeds();
    // Nobody gave this user a cgroup.
    let outcome = engine.contain("--memory 64m", "echo started").exits(125);
    outcome.says("memory").lacks("started");
}

#[test]
fn gvisor_confines_as_runc_does() {
    need!("runsc", "dockerd");
    let _yard = yard!();
    if !can_start_engines() {
        return;
    }
    let world = World::new();
    let engine = OwnEngine::start(&world, "docker");
    run_errands(&world, &engine, "--runtime runsc");
    let own_kernel = world.shell("uname -rv").succeeds().stdout;
    let inside = engine.contain("--runtime runsc", "uname -rv").succeeds();
    assert_ne!(inside.stdout, own_kernel);
    let outcome = replace_a_hidden_file(&world, &engine, "--runtime runsc").finish();
    outcome.says("cannot cover it again");
    assert_eq!(outcome.status.code(), Some(125));
}

/// This is the way of a Mac, whose executable no engine can run.
#[test]
fn an_engine_of_another_kind_gets_the_image_that_the_user_built() {
    const NAME: &str = concat!("crackbox:", env!("CARGO_PKG_VERSION"));
    let yard = yard!();
    if !require(
        docker(&format!("images -q {NAME}")).is_empty(),
        "this test would replace your image",
    ) {
        return;
    }
    let foreign = relay_to(SOCKET, &[(r#""Arch":"a"#, r#""Arch":"x"#)]);
    let mut run = yard.contain("--allow open.test:{port}", "curl -sS https://open.test:{port}/");
    run.env("DOCKER_HOST", foreign);
    run.exits(125).says(&format!("docker build -t {NAME} ."));
    yard.binary(&format!("image {NAME}")).succeeds();
    let outcome = run.finish();
    docker(&format!("rmi {NAME}"));
    outcome.says("hello from the origin");
}
