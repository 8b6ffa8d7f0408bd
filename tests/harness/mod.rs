//! What every test shares: a scratch world with its own origin and resolver, and ways to run things in it.

pub(crate) mod admin;
#[macro_use]
pub(crate) mod docker;
pub(crate) mod edge;
pub(crate) mod issuers;
mod lfs;
pub(crate) mod minio;
pub(crate) mod origin;
pub(crate) mod own_engine;
#[macro_use]
pub(crate) mod postgres;
pub(crate) mod process;
pub(crate) mod raw;
pub(crate) mod resolver;
pub(crate) mod serve;
pub(crate) mod terminal;
#[macro_use]
pub(crate) mod vendors;

use std::fs;
use std::io::Write;
use std::net::{IpAddr, Ipv4Addr};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use tempfile::TempDir;

use self::origin::Origin;
use self::postgres::Postgres;
pub(crate) use self::process::{Outcome, Run, Running};
use self::resolver::Resolver;

/// The real secret, which the origin should receive and no client should see.
pub(crate) const KEY: &str = "sk-ant-real-0123456789abcdefghijklmnopqrstuvwxyz";
/// The bound on every wait. It is so long that only a hang reaches it.
pub(crate) const PATIENCE: Duration = Duration::from_secs(60);
pub(crate) const LOOPBACK: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);
pub(crate) const SYSTEM_PATH: &str = "/usr/sbin:/usr/bin:/sbin:/bin:/usr/local/bin";
/// A user id that owns nothing, for the second run of a test that was started as root.
const ORDINARY_USER: u32 = 61_234;

/// Skips the test, visibly, unless these programs are installed. Under `CI=true` it fails instead.
macro_rules! need {
    ($($program:expr),+) => {
        $(if !$crate::harness::has($program) {
            return;
        })+
    };
}

/// Whether a program is installed. If it is not, the test is reported as skipped.
pub(crate) fn has(program: &str) -> bool {
    let found = SYSTEM_PATH
        .split(':')
        .any(|folder| Path::new(folder).join(program).exists());
    require(found, &format!("{program} is missing; `make test` installs it"))
}

/// Returns `holds`. If it is false, this reports a skip with the reason `otherwise`, or fails under `CI=true`.
pub(crate) fn require(holds: bool, otherwise: &str) -> bool {
    if !holds {
        assert!(std::env::var("CI").as_deref() != Ok("true"), "{otherwise}");
        // The test runner would capture `eprintln!`, so this writes straight to the stream.
        let test = std::thread::current().name().unwrap_or_default().to_owned();
        let _ = writeln!(std::io::stderr(), "SKIPPED {test}: {otherwise}");
    }
    holds
}

pub(crate) fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

/// The absolute form of a path in the checkout.
pub(crate) fn repository(path: &str) -> String {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .parent()
        .unwrap()
        .join(path)
        .to_str()
        .unwrap()
        .into()
}

/// The Python that has the packages of `requirements.txt`.
pub(crate) fn python() -> String {
    repository("target/venv/bin/python")
}

/// Calls `probe` until it finds something. `what` names the thing if the wait fails.
#[track_caller]
pub(crate) fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(start.elapsed() < PATIENCE, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

#[track_caller]
pub(crate) fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

/// Splits at spaces, except inside single quotes.
pub(crate) fn words(line: &str) -> Vec<&str> {
    let mut words = Vec::new();
    for (index, piece) in line.split('\'').enumerate() {
        let is_quoted = index % 2 == 1;
        if is_quoted {
            words.push(piece);
        } else {
            words.extend(piece.split_whitespace());
        }
    }
    words
}

/// A folder with `home` and `work` in it. Every name under `.test` resolves to the origin's address.
pub(crate) struct World {
    pub(crate) origin: Origin,
    pub(crate) resolver: Resolver,
    /// The origin's port.
    pub(crate) port: u16,
    binary: PathBuf,
    user: Option<u32>,
    /// The server that holds the store, unless that is a SQLite file.
    database: Option<Postgres>,
    folder: TempDir,
}

impl World {
    pub(crate) fn new() -> Self {
        Self::at(LOOPBACK)
    }

    /// A world that a sandbox sees as it sees a real home. Others are in `/tmp`, of which it has its own.
    pub(crate) fn in_sight() -> Self {
        // The checkout will not do: it is a repository, and may be in a folder that only root can enter.
        let parent = if is_root() {
            PathBuf::from("/var/lib")
        } else {
            std::env::home_dir().unwrap().canonicalize().unwrap()
        };
        let is_private = parent.starts_with("/tmp") || parent.starts_with("/var/tmp");
        assert!(!is_private, "set HOME to a folder outside /tmp and /var/tmp");
        Self::inside(&parent, LOOPBACK)
    }

    /// A world whose origin and resolver listen on this address of the machine.
    fn at(address: IpAddr) -> Self {
        Self::inside(Path::new("/tmp"), address)
    }

    fn inside(parent: &Path, address: IpAddr) -> Self {
        let folder = tempfile::Builder::new()
            .prefix("crackbox-test-")
            .tempdir_in(parent)
            .unwrap();
        fs::set_permissions(folder.path(), fs::Permissions::from_mode(0o755)).unwrap();
        let origin = Origin::start(address, folder.path().join("repositories"));
        let binary = env!("CARGO_BIN_EXE_crackbox").into();
        let mut world = Self {
            port: origin.port,
            origin,
            resolver: Resolver::start(address),
            binary,
            user: None,
            database: None,
            folder,
        };
        world.write("origin.pem", &world.origin.root);
        fs::create_dir(world.path("home")).unwrap();
        fs::create_dir(world.path("work")).unwrap();
        if postgres::HOLDS_THE_STORES.get() {
            world.database = Postgres::start(&world);
            let file = world.write("arizuko_main/.env", format!("AUTH_SECRET={}\n", edge::AUTH_SECRET));
            fs::set_permissions(file, fs::Permissions::from_mode(0o600)).unwrap();
        }
        world
    }

    /// A world for the user who runs the tests. If that is root, a second one follows for an ordinary user.
    pub(crate) fn for_each_user() -> impl Iterator<Item = Self> {
        Self::one_for_each_user(Self::new)
    }

    /// As `for_each_user`, with worlds that are [in sight](Self::in_sight).
    pub(crate) fn in_sight_for_each_user() -> impl Iterator<Item = Self> {
        Self::one_for_each_user(Self::in_sight)
    }

    fn one_for_each_user(make: fn() -> Self) -> impl Iterator<Item = Self> {
        let mut worlds = vec![make()];
        if is_root() {
            worlds.push(Self::for_ordinary_user(make()));
        }
        worlds.into_iter()
    }

    fn for_ordinary_user(mut world: Self) -> Self {
        // The checkout may be in a folder that only root can enter.
        let copy = world.path("crackbox");
        Command::new("cp").arg(&world.binary).arg(&copy).succeeds();
        world.binary = copy.into();
        world.user = Some(ORDINARY_USER);
        world.give_to_user();
        world
    }

    pub(crate) fn is_on_postgres(&self) -> bool {
        self.database.is_some()
    }

    pub(crate) fn path(&self, name: &str) -> String {
        self.folder.path().join(name).to_str().unwrap().into()
    }

    /// Writes a file in the world's folder, and returns its absolute path.
    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        let path = self.path(name);
        fs::create_dir_all(Path::new(&path).parent().unwrap()).unwrap();
        fs::write(&path, content).unwrap();
        self.give_to_user();
        path
    }

    pub(crate) fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap_or_default()
    }

    pub(crate) fn give_to_user(&self) {
        if let Some(user) = self.user {
            Command::new("chown")
                .arg("-hR")
                .arg(format!("{user}:{user}"))
                .arg(self.folder.path())
                .succeeds();
        }
    }

    /// Fills in the origin's `{host}` and `{port}`, the world's folder as `{root}`, and the binary as `{crackbox}`.
    pub(crate) fn fill(&self, text: &str) -> String {
        text.replace("{port}", &self.port.to_string())
            .replace("{host}", &self.resolver.address.ip().to_string())
            .replace("{root}", self.folder.path().to_str().unwrap())
            .replace("{crackbox}", self.binary.to_str().unwrap())
    }

    /// A command that runs in `work`, with a clean environment.
    pub(crate) fn command(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = Command::new(program);
        command
            .current_dir(self.path("work"))
            .env_clear()
            .env("PATH", SYSTEM_PATH)
            .env("HOME", self.path("home"));
        command
            .env("LANG", "C.UTF-8")
            .env("ARIZUKO_DATA_DIR", self.folder.path());
        if let Some(database) = &self.database {
            command.env("DATABASE_URL", database.url());
        }
        if let Some(user) = self.user {
            command.uid(user).gid(user);
        }
        command
    }

    pub(crate) fn shell(&self, script: &str) -> Command {
        let mut command = self.command("sh");
        command.args(["-c", &self.fill(script)]);
        command
    }

    /// The `crackbox` binary with just these arguments, and the key in `API_KEY`.
    pub(crate) fn binary(&self, arguments: &str) -> Command {
        let mut command = self.command(&self.binary);
        command.args(words(&self.fill(arguments))).env("API_KEY", KEY);
        command
    }

    /// A subcommand that asks our resolver and no other.
    pub(crate) fn crackbox(&self, arguments: &str) -> Command {
        let mut command = self.binary(arguments);
        command.arg(format!("--dns-upstream={}", self.resolver.address));
        command
    }

    /// A shell script under `crackbox run`, where names may resolve to the origin and it is trusted.
    pub(crate) fn sandbox(&self, policy: &str, script: &str) -> Command {
        let mut command = self.crackbox(&format!("run {OPEN_TO_ORIGIN} {policy}"));
        command.args(["--", "sh", "-c", &self.fill(script)]);
        command
    }

    /// The lines of an audit file.
    pub(crate) fn audit(&self, name: &str) -> Vec<serde_json::Value> {
        let text = self.read(name);
        assert!(!text.contains(KEY), "the audit holds the key");
        text.split_inclusive('\n')
            .filter(|line| line.ends_with('\n'))
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    }

    /// Waits for a line of `audit.jsonl` that has all of `fields`.
    #[track_caller]
    pub(crate) fn audited(&self, fields: serde_json::Value) -> serde_json::Value {
        self.wait_for_line("audit.jsonl", &fields)
    }

    /// Waits until the log of JSON lines called `name` has one with all of `fields`.
    #[track_caller]
    fn wait_for_line(&self, name: &str, fields: &serde_json::Value) -> serde_json::Value {
        let wanted = fields.as_object().unwrap();
        let fits = |line: &serde_json::Value| wanted.iter().all(|(key, value)| line[key] == *value);
        wait_for(&format!("a line of {name} with {fields}"), || {
            self.audit(name).into_iter().find(fits)
        })
    }
}

/// The flags that let a proxy dial the origin's private address and trust its certificate.
pub(crate) const OPEN_TO_ORIGIN: &str = "--allow-private {host} --upstream-ca {root}/origin.pem";
