//! Runs Debian's PostgreSQL server on a free port. It takes TLS with the origin's certificate, and trusts every login.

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

thread_local! {
    /// Whether this test's worlds keep their stores in PostgreSQL.
    pub(super) static HOLDS_THE_STORES: std::cell::Cell<bool> = const { std::cell::Cell::new(false) };
}

/// Runs these tests of the enclosing module a second time, with PostgreSQL in place of SQLite.
macro_rules! on_postgres_too {
    ($($test:ident),+ $(,)?) => {
        mod postgres {$(
            #[test]
            fn $test() {
                $crate::harness::postgres::run_on_postgres(super::$test);
            }
        )+}
    };
}

/// Runs `test` so that each world that it makes keeps its store in PostgreSQL.
pub(crate) fn run_on_postgres(test: fn()) {
    if programs().is_some() {
        HOLDS_THE_STORES.set(true);
        test();
        HOLDS_THE_STORES.set(false);
    }
}

/// The folder of the newest PostgreSQL's programs. If there is none, the test is reported as skipped.
pub(crate) fn programs() -> Option<PathBuf> {
    let versions = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let found = versions
        .map(|version| version.path().join("bin"))
        .filter(|bin| bin.join("initdb").exists())
        .max();
    require(found.is_some(), "PostgreSQL is missing; `make test` installs it");
    found
}

impl Postgres {
    /// Starts a server with an empty database. If PostgreSQL is missing, the test is reported as skipped.
    pub(crate) fn start(world: &World) -> Option<Self> {
        let folder = tempfile::tempdir_in("/tmp").unwrap();
        let address = world.resolver.address.ip();
        let mut server = Self {
            port: raw::free_port(),
            address,
            process: None,
            programs: programs()?,
            folder,
        };
        if is_root() {
            std::os::unix::fs::chown(server.folder.path(), Some(nobody()), None).unwrap();
        }
        server
            .command(server.programs.join("initdb"))
            .args(["--no-sync", "-A", "trust", "-U", "postgres", "-E", "UTF8", "data"])
            .succeeds();
        let script = "umask 077; echo \"$0\" > data/server.key; cp data/server.key data/server.crt
            echo 'host all all all trust' >> data/pg_hba.conf";
        server
            .command("sh".into())
            .args(["-c", script, &world.origin.identity])
            .succeeds();
        server.resume();
        Some(server)
    }

    pub(crate) fn url(&self) -> String {
        format!("postgres://postgres@{}:{}/postgres", self.address, self.port)
    }

    #[track_caller]
    pub(crate) fn sql(&self, statement: &str) -> String {
        self.command(self.programs.join("psql"))
            .args([&self.url(), "-Atc", statement])
            .succeeds()
            .stdout
            .trim()
            .into()
    }

    /// Restarts with an X.509 version 1 certificate, as PostgreSQL's manual gives with OpenSSL before 3.2.
    pub(crate) fn take_version_1_certificate(&mut self) {
        let script = "cd data; openssl req -new -key server.key -subj /CN=old | openssl x509 -req -signkey server.key -out server.crt";
        self.command("sh".into()).args(["-c", script]).succeeds();
        self.stop();
        self.resume();
    }

    /// Restarts so that the `rules` of `pg_hba.conf` come first, and clients' certificates are checked against `roots`.
    pub(crate) fn take_login_rules(&mut self, rules: &str, roots: &str) {
        let script = r#"cd data; echo "$1" > roots.pem; echo "ssl_ca_file = 'roots.pem'" >> postgresql.conf
            { echo "$0"; cat pg_hba.conf; } > rules; mv rules pg_hba.conf"#;
        self.command("sh".into()).args(["-c", script, rules, roots]).succeeds();
        self.stop();
        self.resume();
    }

    /// Starts PgBouncer before this server with these lines of `settings`, and returns it and its URL.
    pub(crate) fn start_pooler(&self, settings: &str) -> (Running, String) {
        let port = raw::free_port();
        let file = format!(
            "[databases]\npostgres = host={} port={} user=postgres\n[pgbouncer]\nlisten_addr = 127.0.0.1\n\
            listen_port = {port}\nunix_socket_dir =\nauth_type = any\n{settings}\n",
            self.address, self.port
        );
        std::fs::write(self.folder.path().join("pooler.ini"), file).unwrap();
        let pooler = self.command("/usr/sbin/pgbouncer".into()).arg("pooler.ini").start();
        pooler.line_after("process up");
        (pooler, format!("postgres://postgres@127.0.0.1:{port}/postgres"))
    }

    /// A `psql` that runs what is typed into it.
    pub(crate) fn session(&self) -> Running {
        self.command(self.programs.join("psql"))
            .args([&self.url(), "-At"])
            .start()
    }

    pub(crate) fn dump(&self) -> String {
        self.command(self.programs.join("pg_dump"))
            .arg(self.url())
            .succeeds()
            .stdout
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
        let process = self.process.insert(command.start());
        process.line_after("ready to accept connections");
    }

    pub(crate) fn stop(&mut self) {
        if let Some(process) = self.process.take() {
            process.signal(Signal::INT);
            process.finish();
        }
    }

    fn command(&self, program: PathBuf) -> Command {
        let mut command = Command::new(program);
        command
            .current_dir(self.folder.path())
            .env_clear()
            .env("PATH", "/usr/bin:/bin");
        if is_root() {
            command.uid(nobody()).gid(ORDINARY_USER);
        }
        command
    }
}

/// The server refuses to run as root or as a user with no name, so root runs it as `nobody`.
fn nobody() -> u32 {
    nix::unistd::User::from_name("nobody").unwrap().unwrap().uid.as_raw()
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.stop();
    }
}
