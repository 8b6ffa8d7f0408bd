//! Debian's PostgreSQL server on a free port. It takes TLS with the origin's certificate, and trusts every login.

use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use rustix::process::Signal;
use tempfile::TempDir;

use super::{ORDINARY_USER, Run, Running, World, is_root, raw, require};

pub(crate) struct Postgres {
    pub(crate) port: u16,
    address: std::net::IpAddr,
    process: Option<Running>,
    programs: PathBuf,
    folder: TempDir,
}

impl Postgres {
    /// A server, or a visible skip.
    pub(crate) fn start(world: &World) -> Option<Self> {
        let versions = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
        let programs =
            versions.map(|version| version.path().join("bin")).filter(|bin| bin.join("initdb").exists()).max();
        require(programs.is_some(), "PostgreSQL is missing; `make test` installs it");
        let (folder, address) = (tempfile::tempdir_in("/tmp").unwrap(), world.resolver.address.ip());
        let mut server = Self { port: raw::free_port(), address, process: None, programs: programs?, folder };
        if is_root() {
            std::os::unix::fs::chown(server.folder.path(), Some(nobody()), None).unwrap();
        }
        server
            .command(server.programs.join("initdb"))
            .args(["--no-sync", "-A", "trust", "-U", "postgres", "-E", "UTF8", "data"])
            .succeeds();
        let script = "umask 077; echo \"$0\" > data/server.key; cp data/server.key data/server.crt
            echo 'host all all all trust' >> data/pg_hba.conf";
        server.command("sh".into()).args(["-c", script, &world.origin.identity]).succeeds();
        server.resume();
        Some(server)
    }

    pub(crate) fn resume(&mut self) {
        let mut command = self.command(self.programs.join("postgres"));
        command.args([
            "-D",
            "data",
            "-k",
            "",
            "-l",
            "-F",
            "-h",
            &self.address.to_string(),
            "-p",
            &self.port.to_string(),
        ]);
        self.process.insert(command.start()).line_after("ready to accept connections");
    }

    pub(crate) fn stop(&mut self) {
        if let Some(process) = self.process.take() {
            process.signal(Signal::INT);
            process.finish();
        }
    }

    fn command(&self, program: PathBuf) -> Command {
        let mut command = Command::new(program);
        command.current_dir(self.folder.path()).env_clear().env("PATH", "/usr/bin:/bin");
        if is_root() {
            command.uid(nobody()).gid(ORDINARY_USER);
        }
        command
    }
}

/// The server refuses root, and a user with no name.
fn nobody() -> u32 {
    nix::unistd::User::from_name("nobody").unwrap().unwrap().uid.as_raw()
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.stop();
    }
}
