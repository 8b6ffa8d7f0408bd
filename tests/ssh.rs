//! `--ssh` and what else ssh needs in a sandbox, with the real `ssh`, `sshd` and `ssh-agent`.

use std::net::TcpStream;
use std::path::Path;
use std::process::Command;

use crate::harness::{Run, Running, World, is_root, raw, wait_for, wait_until};

const HOST_KEY_KINDS: [&str; 4] = ["ed25519", "rsa", "ecdsa -b 256", "ecdsa -b 521"];
const SSH: &str = "ssh -o BatchMode=yes -o StrictHostKeyChecking=yes -o UpdateHostKeys=no";

/// An sshd that lets the user's key in.
struct Server {
    port: u16,
    /// Its lines for `known_hosts`, under the name `api.test`.
    known: String,
    _process: Running,
}

/// Makes the user's key, and starts an agent that holds it.
fn start_agent(world: &World) -> Running {
    let make_key = "mkdir -p ~/.ssh && ssh-keygen -q -t ed25519 -N '' -f ~/.ssh/key";
    world.shell(make_key).succeeds();
    let agent = world.shell("exec ssh-agent -D -a {root}/agent").start();
    wait_until("the agent", || Path::new(&world.path("agent")).exists());
    with_agent(world, world.shell("ssh-add ~/.ssh/key")).succeeds();
    agent
}

fn with_agent(world: &World, mut command: Command) -> Command {
    command.env("SSH_AUTH_SOCK", world.path("agent"));
    command
}

/// It has a key of each of `kinds`. The authority `{root}/ca` has certified the first for `api.test`.
fn start_server(world: &World, kinds: &[&str]) -> Server {
    if is_root() {
        std::fs::create_dir_all("/run/sshd").unwrap();
    }
    let port = raw::free_port();
    let mut known = String::new();
    let mut options = String::new();
    for (index, kind) in kinds.iter().enumerate() {
        let name = format!("host-{port}-{index}");
        world
            .shell(&format!("ssh-keygen -q -t {kind} -N '' -f {{root}}/{name}"))
            .succeeds();
        known += &format!("[api.test]:{port} {}", world.read(&format!("{name}.pub")));
        options += &format!(" -h {{root}}/{name}");
    }
    let use_pam = if is_root() { "yes" } else { "no" };
    let script = format!(
        "test -e {{root}}/ca || ssh-keygen -q -t ed25519 -N '' -f {{root}}/ca
        ssh-keygen -q -s {{root}}/ca -h -I test -n api.test {{root}}/host-{port}-0.pub
        exec /usr/sbin/sshd -De -f /dev/null -o ListenAddress={{host}}:{port} {options} -o PidFile=none \
            -o HostCertificate={{root}}/host-{port}-0-cert.pub -o AuthorizedKeysFile={{root}}/home/.ssh/key.pub \
            -o StrictModes=no -o UsePAM={use_pam}"
    );
    let process = world.shell(&script).start();
    wait_for("sshd", || TcpStream::connect((world.resolver.address.ip(), port)).ok());
    Server {
        port,
        known,
        _process: process,
    }
}

fn log_in(options: &str, port: u16) -> String {
    format!("{SSH} {options} -p {port} api.test echo it arrived")
}

#[test]
fn the_agent_signs_for_the_named_host_and_for_no_other() {
    need!("sshd", "ssh", "ssh-agent");
    let world = World::in_sight();
    let _agent = start_agent(&world);
    let named = start_server(&world, &HOST_KEY_KINDS);
    let other = start_server(&world, &["ed25519"]);
    world.write("home/.ssh/known_hosts", format!("{}{}", named.known, other.known));
    world.shell("ssh-keygen -H -f ~/.ssh/known_hosts").succeeds();
    let policy = format!("--ssh api.test:{} --allow api.test:{}", named.port, other.port);
    let run = |policy: &str, script: &str| with_agent(&world, world.sandbox(policy, script));

    let algorithms = [
        "ssh-ed25519",
        "rsa-sha2-256",
        "rsa-sha2-512",
        "ecdsa-sha2-nistp256",
        "ecdsa-sha2-nistp521",
    ];
    let logins = algorithms.map(|algorithm| log_in(&format!("-o HostKeyAlgorithms={algorithm}"), named.port));
    run(&policy, &logins.join(" && "))
        .succeeds()
        .says("it arrived")
        .lacks("refused");
    let standard = log_in("-o PubkeyAuthentication=unbound", named.port);
    run(&format!("{policy} --home private"), &standard).succeeds();

    let forwarded = format!("{SSH} -A -p {} api.test ssh-add -l", named.port);
    run(&policy, &forwarded).fails().says("to be forwarded").lacks("SHA256");

    for options in ["", "-o PubkeyAuthentication=unbound"] {
        let outcome = run(&policy, &log_in(options, other.port)).fails();
        outcome.says("agent refused operation").says("for any --ssh host");
    }
    let file = world.write("policy.toml", format!("ssh = ['api.test:{}']", other.port));
    run(&format!("--policy {file}"), &log_in("", other.port)).succeeds();
    let as_git = format!("--ssh git@api.test:{}", other.port);
    run(&as_git, &log_in("", other.port)).fails().says("another user");
}

#[test]
fn a_certificate_counts_for_its_own_host_unless_it_is_revoked() {
    need!("sshd", "ssh", "ssh-agent");
    let world = World::in_sight();
    let _agent = start_agent(&world);
    let Server { port, _process, .. } = start_server(&world, &["ecdsa"]);
    let authority = format!(
        "@cert-authority [*.test]:{port},![open.test]:{port} {}",
        world.read("ca.pub")
    );
    world.write(
        "home/.ssh/known_hosts",
        format!("\u{feff}# Ours\r\n{}\r\n", authority.trim()),
    );
    let trusting = log_in("-o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null", port).replace(SSH, "ssh");
    let run = |host: &str, script: &str| {
        with_agent(
            &world,
            world.sandbox(&format!("--ssh {host}:{port} --allow api.test:{port}"), script),
        )
    };
    run("api.test", &log_in("", port)).succeeds();
    run("other.test", &trusting).fails().says("agent refused operation");
    run("open.test", "true").exits(2).says("has no key for it");

    let revoked = format!("@revoked * {}", world.read(&format!("host-{port}-0.pub")));
    world.write("home/.ssh/known_hosts", authority + &revoked);
    run("api.test", &trusting).fails().says("agent refused operation");
}

#[test]
fn no_key_is_added_removed_read_or_used_for_anything_else() {
    need!("sshd", "ssh", "ssh-agent");
    let world = World::in_sight();
    let _agent = start_agent(&world);
    let server = start_server(&world, &["ed25519"]);
    world.write("home/.ssh/known_hosts", &server.known);
    world
        .shell("cp ~/.ssh/key.pub . && ssh-keygen -q -t ed25519 -N '' -f new")
        .succeeds();
    let policy = format!("--ssh api.test:{}", server.port);
    let run = |script: &str| with_agent(&world, world.sandbox(&policy, script));
    let sign = "echo text | ssh-keygen -Y sign -n git -f key.pub";
    for script in [
        "ssh-add new",
        "ssh-add -d key.pub",
        "ssh-add -D",
        "ssh-add -T key.pub",
        "SSH_AUTH_SOCK={root}/agent ssh-add -l",
    ] {
        run(script).fails();
    }
    run(sign).fails().says("something other than a login");
    with_agent(&world, world.shell(sign)).succeeds();
    let public_key = world.read("work/key.pub");
    assert_eq!(
        with_agent(&world, world.shell("ssh-add -L")).succeeds().stdout,
        public_key
    );

    let search = "ssh-add -L; env; cat /proc/*/environ; grep -ra '' {root}/home /run/crackbox/*ssh* /tmp; echo $SSH_AUTH_SOCK >path";
    let outcome = run(&format!("{} && {search}", log_in("", server.port))).succeeds();
    outcome.says("it arrived").says(&public_key);
    for line in world.read("home/.ssh/key").lines() {
        outcome.lacks(line);
    }
    assert!(!Path::new(world.read("work/path").trim()).exists());
}

#[test]
fn a_container_and_a_client_of_serve_get_the_socket_too() {
    need!("sshd", "ssh", "ssh-agent");
    let yard = yard!();
    let _agent = start_agent(&yard);
    let named = start_server(&yard, &["ed25519"]);
    let other = start_server(&yard, &["ed25519"]);
    let known = yard.write("home/.ssh/known_hosts", format!("{}{}", named.known, other.known));
    let policy = format!("--ssh api.test:{} --allow api.test:{}", named.port, other.port);
    let user = yard.shell("id -un").succeeds().stdout;
    let as_user = format!("-l {}", user.trim());

    // The image has no ssh, so it is given this machine's.
    let copy = "mkdir tools && cp /usr/bin/ssh $(ldd /usr/bin/ssh | grep -o '/[^ ]*') tools
        echo guest:x:4321:4321::/tmp:/bin/sh > passwd";
    yard.shell(copy).succeeds();
    let flags = format!("{policy} -v ./tools:/tools:ro -v ./passwd:/etc/passwd:ro -u 4321");
    let script = format!(
        "export PATH=/tools:$PATH LD_LIBRARY_PATH=/tools; {} && ! {}",
        log_in(&as_user, named.port),
        log_in(&as_user, other.port)
    );
    let outcome = with_agent(&yard, yard.contain(&flags, &script)).succeeds();
    outcome.says("it arrived").says("agent refused operation");

    let serve = with_agent(&yard, yard.crackbox(&format!("serve --listen 0 --in-memory {policy}"))).start();
    let socket = serve.line_after("give clients SSH_AUTH_SOCK=");
    let direct = |port: u16| {
        let options = format!("-F /dev/null -o HostName={{host}} -o HostKeyAlias=[api.test]:{port}");
        let mut command = yard.shell(&log_in(
            &format!("{options} -o UserKnownHostsFile={known} -i /dev/null"),
            port,
        ));
        command.env("SSH_AUTH_SOCK", &socket).finish()
    };
    direct(named.port).says("it arrived");
    direct(other.port).says("agent refused operation");
    serve.signal(rustix::process::Signal::TERM);
    serve.finish();
    assert!(!Path::new(&socket).exists());
}

#[test]
fn what_cannot_work_or_would_void_a_repository_rule_is_an_error() {
    need!("ssh-agent");
    let world = World::new();
    let _agent = start_agent(&world);
    let key = world.read("home/.ssh/key.pub");
    world.write(
        "home/.ssh/known_hosts",
        format!("api.test,alias.test,[far.test]:2222,[same.test]:2222 {key}"),
    );
    let run = |policy: &str| with_agent(&world, world.sandbox(policy, "true"));
    for host in ["api.test", "API.test:2222", "ssh.api.test:443", "alias.test"] {
        let outcome = run(&format!("--ssh {host} --push api.test/acme/app:agent/*")).exits(2);
        outcome.says("would open every repository");
    }
    run("--ssh same.test:2222 --repo far.test/acme/app")
        .exits(2)
        .says("would open every repository");
    run("--ssh api.test --repo other.test/acme/app").succeeds();
    run("--secret API_KEY@api.test:8443 --repo api.test:443/acme/app")
        .succeeds()
        .says("does not narrow");
    run("--ssh open.test").exits(2).says("run `ssh -p 22 open.test` once");
    run("--ssh *.test").exits(2).says("write HOST");
    world
        .sandbox("--ssh api.test", "true")
        .exits(2)
        .says("SSH_AUTH_SOCK names none");
    let mut stale = world.sandbox("--ssh api.test", "true");
    stale
        .env("SSH_AUTH_SOCK", world.path("gone"))
        .exits(2)
        .says("no ssh agent answers");
    world.binary("check --ssh api.test ssh://api.test").succeeds();
    world.binary("check --ssh api.test https://api.test").exits(1);
}

#[test]
fn a_rule_with_a_port_shows_the_known_hosts_and_nothing_else_of_the_folder() {
    need!("ssh-keygen");
    for world in World::in_sight_for_each_user() {
        let key = "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIAABAgMEBQYHCAkKCwwNDg8QERITFBUWFxgZGhscHR4f";
        world.write(
            "home/.ssh/known_hosts",
            format!("# a note\napi.test {key} a comment\nstray text\n"),
        );
        world.write("home/.ssh/id_ed25519", "private");
        let show = "ls -A ~/.ssh; cat ~/.ssh/*; true";
        for home in ["shared", "private"] {
            let outcome = world
                .sandbox(&format!("--allow api.test:22 --home {home}"), show)
                .succeeds();
            assert_eq!(outcome.stdout, format!("known_hosts\napi.test {key}\n"));
        }
        for policy in [
            "--allow api.test",
            "--allow api.test:22 --hide {root}/home/.ssh/known_hosts",
        ] {
            assert_eq!(world.sandbox(policy, show).succeeds().stdout, "");
        }
    }
}

/// The site's settings must be root's, so only root can set this up. It does so in a mount namespace of its own.
#[test]
fn the_sites_settings_hold_for_an_ordinary_user() {
    need!("ssh", "unshare", "setpriv");
    let Some(world) = World::in_sight_for_each_user().nth(1) else {
        return;
    };
    let user = world.shell("id -u").succeeds().stdout.trim().to_owned();
    let set_up = world.fill(&format!(
        "set -e; mount -t tmpfs -o mode=755 none /etc/ssh; cd /etc/ssh; mkdir ssh_config.d policy
        echo 'Include /etc/ssh/ssh_config.d/*.conf' > ssh_config
        printf 'Host api.test\\n  Port 2201\\n  Include policy/*\\n' > linked; ln -s ../linked ssh_config.d/site.conf
        echo 'User deploy' > policy/user
        echo guest:x:{user}:{user}::{{root}}/home:/bin/sh > passwd; mount --bind passwd /etc/passwd
        cd {{root}}/work; exec setpriv --reuid {user} --regid {user} --clear-groups \"$@\""
    ));
    for home in ["shared", "private"] {
        let run = world.sandbox(&format!("--allow api.test:2201 --home {home}"), "ssh -G api.test");
        let mut as_root = Command::new("unshare");
        as_root
            .args(["--mount", "sh", "-c", &set_up, "sh"])
            .arg(run.get_program())
            .args(run.get_args());
        as_root
            .env_clear()
            .envs(run.get_envs().filter_map(|(name, value)| Some((name, value?))));
        as_root.succeeds().says("port 2201").says("user deploy");
    }
}
