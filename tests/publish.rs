//! `--publish`: a server inside can be reached from the host, in every back end.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::Command;

use crate::docker_tenants::SharedDaemon;
use crate::harness::docker::{IMAGE, count_resources};
use crate::harness::raw::free_port;
use crate::harness::{PATIENCE, Run, Running, World, python};

const ECHO_SERVER: &str = include_str!("clients/echo_server.py");
/// The tests' image has no Python, so it borrows this machine's.
const WITH_PYTHON: &str = "-i -v /usr/bin/python3:/usr/bin/python3:ro -v /usr/lib:/usr/lib:ro";
const MAX_CONNECTIONS: usize = 256;

/// Starts the echo server at `places` as the command of `run`, whose arguments must end with `--`.
fn serve(run: &mut Command, places: &str) -> Running {
    run.args(["/usr/bin/python3", "-c", ECHO_SERVER]);
    let running = run.args(places.split(' ')).start();
    running.line_after("listening");
    running
}

/// The host's port that leads to `port`.
fn published(running: &Running, port: u16) -> u16 {
    let mark = format!("port {port} is published at localhost:");
    running.line_after(&mark).parse().unwrap()
}

fn connect(address: &str, port: u16) -> TcpStream {
    let stream = TcpStream::connect((address, port)).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

/// Sends `size` bytes and closes its half. All must come back, and then what the server says to that.
#[track_caller]
fn assert_echoes(stream: &TcpStream, size: usize) {
    let sent: Vec<u8> = (0..size).map(|index| (index % 251) as u8).collect();
    let mut received = Vec::new();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            (&mut &*stream).write_all(&sent).unwrap();
            stream.shutdown(Shutdown::Write).unwrap();
        });
        (&mut &*stream).read_to_end(&mut received).unwrap();
    });
    assert!(
        received == [&sent, &b"bye"[..]].concat(),
        "got {} bytes",
        received.len()
    );
}

fn assert_is_closed(mut stream: TcpStream) {
    assert_eq!(stream.read(&mut [0]).unwrap(), 0);
}

/// More clients than the bound wait their turn, and one that reads nothing holds up no other.
fn assert_shares_fairly(port: u16) {
    let mut open = Vec::new();
    for _ in 0..MAX_CONNECTIONS {
        let mut stream = connect("127.0.0.1", port);
        stream.write_all(b"x").unwrap();
        stream.read_exact(&mut [0]).unwrap();
        open.push(stream);
    }
    let mut waiting = connect("127.0.0.1", port);
    waiting.write_all(b"x").unwrap();
    open[0].set_nonblocking(true).unwrap();
    while open[0].write(&[0; 65536]).is_ok() {}
    open[1].write_all(b"x").unwrap();
    open[1].read_exact(&mut [0]).unwrap();
    waiting.set_nonblocking(true).unwrap();
    assert!(waiting.peek(&mut [0]).is_err());

    waiting.set_nonblocking(false).unwrap();
    assert_echoes(&open[1], 10);
    waiting.read_exact(&mut [0]).unwrap();
}

#[test]
fn either_localhost_reaches_a_server_at_any_address_inside() {
    need!("python3");
    for world in World::for_each_user() {
        let mut run = world.binary("run --publish 0:81,0:82,0:83 --publish 0:84,0:85,0:86 --");
        let running = serve(&mut run, "127.0.0.1:81 ::1:82 0.0.0.0:83 :::84 198.18.0.2:85");
        for port in 81..=85 {
            for address in ["127.0.0.1", "::1"] {
                assert_echoes(&connect(address, published(&running, port)), 1000);
            }
        }
        let port = published(&running, 81);
        assert_echoes(&connect("::1", port), 5_000_000);
        assert_is_closed(connect("127.0.0.1", published(&running, 86)));
        assert!(TcpStream::connect(("127.0.0.2", port)).is_err());
        assert_shares_fairly(port);
        let outcome = running.finish();
        assert!(outcome.status.success(), "{outcome:#?}");
    }
}

#[test]
fn a_websocket_passes() {
    let world = World::new();
    let server = "
import sys, threading
from websockets.sync.server import serve
def shout(socket):
    for message in socket: socket.send(message.upper())
threading.Thread(target=serve(shout, 'localhost', 3000).serve_forever, daemon=True).start()
print('listening', flush=True)
sys.stdin.read()";
    let client = "
import sys
from websockets.sync.client import connect
with connect('ws://localhost:' + sys.argv[1]) as socket:
    for word in ['hot', 'reload']: socket.send(word); print(socket.recv())";
    let mut run = world.binary("run --publish 0:3000 --");
    let running = run.args([&python(), "-c", server]).start();
    running.line_after("listening");
    let port = published(&running, 3000).to_string();
    let heard = world.command(python()).args(["-c", client, &port]).succeeds();
    assert_eq!(heard.stdout, "HOT\nRELOAD\n");
}

#[test]
fn a_named_address_is_the_only_one_and_a_file_may_name_only_loopback() {
    need!("python3");
    let world = World::new();
    let port = free_port();
    let same = free_port();
    world.write("work/policy.toml", format!("publish = ['127.0.0.2:{port}:80', {same}]"));
    let mut run = world.binary(&format!("run --policy policy.toml --publish {same} --"));
    let _running = serve(&mut run, &format!("127.0.0.1:80 127.0.0.1:{same}"));
    assert_echoes(&connect("127.0.0.2", port), 10);
    assert_echoes(&connect("127.0.0.1", same), 10);
    assert!(TcpStream::connect(("127.0.0.1", port)).is_err());

    world.write("work/open.toml", "publish = ['0.0.0.0:0:80']");
    let refused = world.binary("run --policy open.toml -- true").exits(2);
    refused.says("open.toml:1").says("give --publish 0.0.0.0:0:80");
    // The outer sandbox keeps this off the machine's network. Root cannot nest one.
    let world = World::for_each_user().last().unwrap();
    let mut nested = world.sandbox("--expose {crackbox}", "{crackbox} run --publish 0.0.0.0:0:80 -- true");
    nested.succeeds().says("for anyone who can reach this machine");
}

#[test]
fn a_port_that_cannot_be_published_is_an_error_before_the_command_starts() {
    let world = World::new();
    let run = |flags: &str| world.sandbox(flags, "echo started");
    for address in ["127.0.0.1", "::1"] {
        let port = free_port();
        let flags = format!("--publish {port}:80");
        let holder = TcpListener::bind((address, port)).unwrap();
        let in_use = format!("localhost:{port} is in use");
        run(&flags).exits(125).says(&in_use).lacks("started");
        drop(holder);
        run(&flags.replace(&port.to_string(), "0")).succeeds().says("started");
    }
    run("--publish 0:{port} --allow 127.0.0.1:{port}")
        .exits(125)
        .says("host.crackbox.internal");
    run("--publish 80:0").exits(2).says("HOSTPORT:PORT");
    run("--publish 53/udp").exits(2).says("only TCP");
}

#[test]
fn a_server_in_a_container_is_reached_on_its_loopback() {
    need!("python3");
    let yard = yard!();
    let mut run = yard.run(&format!("{WITH_PYTHON} --publish 0:81,0:82,0:83"));
    let running = serve(&mut run, "127.0.0.1:81 0.0.0.0:82");
    assert_echoes(&connect("::1", published(&running, 81)), 5_000_000);
    assert_echoes(&connect("127.0.0.1", published(&running, 82)), 10);
    assert_is_closed(connect("127.0.0.1", published(&running, 83)));
    let port = published(&running, 81);
    assert_shares_fairly(port);
    yard.run(&format!("--publish {port}")).exits(125).says("is in use");
    let outcome = running.finish();
    assert!(outcome.lacks("relay").status.success());

    yard.run("--publish 0:80 --runtime runsc").exits(125).says("a kernel");
    let shell = yard.open_shell("--publish 0:80");
    assert_eq!(count_resources(&shell.id), 4);
    shell.process.finish().lacks("relay");
    assert_eq!(count_resources(&shell.id), 0);
}

#[test]
fn ports_and_limits_hold_behind_a_shared_daemon() {
    need!("python3");
    let yard = yard!();
    yard.set_up("network main allow a api.test");
    let _daemon = SharedDaemon(&yard);
    let up = format!(
        "sandbox main up --egress-network {} --dns-upstream {}",
        yard.network, yard.resolver.address
    );
    yard.arizuko(&up).succeeds();
    let run = |flags: &str| yard.arizuko(&format!("sandbox main run a --image {IMAGE} {flags}"));
    let running = serve(&mut run(&format!("{WITH_PYTHON} --publish 0:80 --")), "127.0.0.1:80");
    assert_echoes(&connect("127.0.0.1", published(&running, 80)), 100_000);
    assert!(running.finish().status.success());
    run("--timeout 1 -m 64m --pids 50 -- sleep 600")
        .exits(124)
        .says("(--timeout)");
    run("--memory lots").exits(2).says("512m");
}
