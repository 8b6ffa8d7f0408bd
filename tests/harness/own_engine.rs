//! Starts a container engine for one test, in namespaces of its own, so that the machine's engine is left as it is.

use std::process::Command;

use super::docker::IMAGE;
use super::{Run, Running, SYSTEM_PATH, World, repository, wait_until, words};

/// Allows the web server that is beside the engine.
pub(crate) const ALLOW_SITE: &str = "--allow open.test:8000 --add-host open.test:192.0.2.7";

/// It ends, with all its containers, when this is dropped.
pub(crate) struct OwnEngine<'a> {
    world: &'a World,
    pub(crate) socket: String,
    _process: Running,
}

impl<'a> OwnEngine<'a> {
    /// `kind` is one that `own_engine.sh` knows. It needs root, and a yard must have made the tools' image.
    pub(crate) fn start(world: &'a World, kind: &str) -> Self {
        world.write("engine/.keep", "");
        let folder = world.path("engine");
        let process = Command::new("unshare")
            .args(["--net", "--mount-proc", "--pid", "--kill-child", "sh"])
            .args([&repository("tests/clients/own_engine.sh"), kind, &folder])
            .env_clear()
            .env("PATH", SYSTEM_PATH)
            .start();
        let engine = Self {
            world,
            socket: format!("{folder}/engine.sock"),
            _process: process,
        };
        wait_until("the engine", || engine.docker("version").finish().status.success());
        let load = format!("docker save {IMAGE} | docker -H unix://{} load", engine.socket);
        Command::new("sh").args(["-c", &load]).succeeds();
        engine
    }

    /// Makes `command` use this engine.
    pub(crate) fn aim(&self, mut command: Command) -> Command {
        command.env("DOCKER_HOST", format!("unix://{}", self.socket));
        command
    }

    pub(crate) fn docker(&self, arguments: &str) -> Command {
        let mut command = self.aim(self.world.command("docker"));
        command.args(words(arguments));
        command
    }

    /// A bash script under `crackbox run --image`. Its resolver is the engine's host, where none runs.
    pub(crate) fn contain(&self, flags: &str, script: &str) -> Command {
        let arguments = format!("run --image {IMAGE} --dns-upstream 192.0.2.7 {flags} -- bash -c");
        let mut command = self.aim(self.world.binary(&arguments));
        command.arg(script);
        command
    }
}
