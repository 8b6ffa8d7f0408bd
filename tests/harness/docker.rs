//! Runs tests against the real Docker engine, each on a network of its own.

use std::collections::BTreeSet;
use std::io::{self, Read, Write};
use std::net::{IpAddr, Shutdown, TcpStream};
use std::ops::Deref;
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};
use std::sync::{LazyLock, Once};

use super::{OPEN_TO_ORIGIN, Run, Running, SYSTEM_PATH, World, has, raw, require, wait_for, words};

/// The image is made of this machine's own programs, so that nothing is pulled.
pub(crate) const IMAGE: &str = "crackbox-test-tools:2";
const TOOLS: &str = "bash cat curl env getent git git-remote-https grep head id ip ls mkdir sh sleep stty tr uname";
pub(crate) const SOCKET: &str = "/var/run/docker.sock";

/// A world whose servers are on a Docker bridge of its own, which leads nowhere else.
pub(crate) struct Yard {
    world: World,
    pub(crate) network: String,
    pub(crate) host: IpAddr,
    _network_lock: std::fs::File,
}

/// A run whose command has started.
pub(crate) struct Started {
    pub(crate) process: Running,
    pub(crate) id: String,
}

/// Makes a yard. If no engine answers, it reports a skip and returns from the test.
macro_rules! yard {
    () => {
        match $crate::harness::docker::Yard::new() {
            Some(yard) => yard,
            None => return,
        }
    };
}

/// Docker's own client, which tests use to look behind crackbox's back.
#[track_caller]
pub(crate) fn docker(arguments: &str) -> String {
    Command::new("docker")
        .args(words(arguments))
        .succeeds()
        .stdout
        .trim()
        .into()
}

/// A `DOCKER_HOST` on TCP for the engine at `socket`. Each pair is a text, and one as long that replaces it both ways.
pub(crate) fn relay_to(socket: &str, replacements: &'static [(&str, &str)]) -> String {
    let socket = socket.to_owned();
    let port = raw::server(move |client| {
        let engine = UnixStream::connect(&socket)?;
        std::thread::scope(|scope| {
            scope.spawn(|| {
                copy_replacing(&client, &engine, replacements)?;
                engine.shutdown(Shutdown::Write)
            });
            copy_replacing(&engine, &client, replacements)?;
            client.shutdown(Shutdown::Both)
        })
    });
    format!("tcp://127.0.0.1:{port}")
}

/// The messages that tests change are small, and so arrive whole.
fn copy_replacing(mut from: impl Read, mut to: impl Write, replacements: &[(&str, &str)]) -> io::Result<()> {
    let mut buffer = vec![0; 64 * 1024];
    while let length @ 1.. = from.read(&mut buffer)? {
        let piece = &mut buffer[..length];
        for (old, new) in replacements {
            while let Some(start) = memchr::memmem::find(piece, old.as_bytes()) {
                piece[start..start + old.len()].copy_from_slice(new.as_bytes());
            }
        }
        to.write_all(piece)?;
    }
    Ok(())
}

/// Chromium drops its requests whenever an interface comes or goes. No yard is made while the result lives.
pub(crate) fn steady_network() -> std::fs::File {
    let lock = network_lock();
    lock.lock().unwrap();
    lock
}

fn network_lock() -> std::fs::File {
    std::fs::File::create(std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).join("network.lock")).unwrap()
}

impl Yard {
    pub(crate) fn new() -> Option<Self> {
        static HAS_ENGINE: LazyLock<bool> = LazyLock::new(|| {
            Command::new("docker")
                .arg("version")
                .output()
                .is_ok_and(|seen| seen.status.success())
        });
        static BUILT: Once = Once::new();
        if !(require(*HAS_ENGINE, "no Docker engine answers") && has("curl") && has("git") && has("ip")) {
            return None;
        }
        let _network_lock = network_lock();
        _network_lock.lock_shared().unwrap();
        BUILT.call_once(build_image);
        let name = tempfile::Builder::new().prefix("crackbox-test-").tempdir().unwrap();
        let network = name.path().file_name().unwrap().to_str().unwrap().to_lowercase();
        docker(&format!("network create --internal {network}"));
        let gateway = docker(&format!(
            "network inspect -f '{{{{(index .IPAM.Config 0).Gateway}}}}' {network}"
        ));
        let host = gateway.parse().unwrap();
        Some(Self {
            world: World::at(host),
            network,
            host,
            _network_lock,
        })
    }

    /// `crackbox run --image … --`, to which the caller adds the command.
    pub(crate) fn run(&self, flags: &str) -> Command {
        let image = if flags.contains("--image") {
            String::new()
        } else {
            format!("--image {IMAGE}")
        };
        let mut command = self.crackbox(&format!(
            "run {image} --egress-network {} {OPEN_TO_ORIGIN} {flags}",
            self.network
        ));
        command.arg("--");
        command
    }

    /// A bash script under `crackbox run --image`.
    pub(crate) fn contain(&self, flags: &str, script: &str) -> Command {
        let mut command = self.run(flags);
        command.args(["bash", "-c", &self.fill(script)]);
        command
    }

    /// Starts an image registry on loopback, with `settings` added to its own, and gives its address.
    pub(crate) fn registry(&self, settings: &str) -> (String, Running) {
        let address = format!("127.0.0.1:{}", raw::free_port());
        let config = format!("version: 0.1\nhttp: {{addr: '{address}'}}\nstorage: {{inmemory: {{}}}}\n{settings}\n");
        let file = self.write("registry.yml", self.fill(&config));
        let server = self.command("docker-registry").args(["serve", &file]).start();
        wait_for("the registry", || TcpStream::connect(&address).ok());
        (address, server)
    }

    /// Starts a container with a shell, which takes commands through [`Started::ask`].
    pub(crate) fn open_shell(&self, flags: &str) -> Started {
        Started::from(&mut self.run(&format!("-i {flags}")))
    }
}

impl Deref for Yard {
    type Target = World;

    fn deref(&self) -> &World {
        &self.world
    }
}

impl Drop for Yard {
    fn drop(&mut self) {
        let quietly = |line: String| Command::new("docker").args(words(&line)).output().unwrap().stdout;
        // A test that ends with a run still open kills it, which leaves its containers behind.
        let _ = self.binary("gc").output();
        let members = quietly(format!("ps -aq --filter network={}", self.network));
        if !members.is_empty() {
            quietly(format!("rm -fv {}", String::from_utf8_lossy(&members)));
        }
        quietly(format!("network rm {}", self.network));
    }
}

impl Started {
    /// Starts a shell as the command of `run`, whose arguments must end with `--`.
    pub(crate) fn from(run: &mut Command) -> Self {
        let process = run
            .args(["bash", "-c", "echo container $(uname -n); exec bash"])
            .start();
        let container = process.line_after("container ");
        Self {
            process,
            id: docker(&format!(
                r#"inspect -f '{{{{index .Config.Labels "crackbox.run"}}}}' {container}"#
            )),
        }
    }

    /// Runs a line in its shell, and returns what it printed, with its status at the end.
    #[track_caller]
    pub(crate) fn ask(&mut self, line: &str) -> String {
        self.process.ask(line)
    }

    pub(crate) fn address_of(&self, role: &str) -> String {
        let network = format!(r#"(index .NetworkSettings.Networks "crackbox-net-{}")"#, self.id);
        docker(&format!(
            "inspect -f '{{{{{network}.IPAddress}}}}' crackbox-{role}-{}",
            self.id
        ))
    }
}

/// How many containers and networks the engine holds for a run.
pub(crate) fn count_resources(id: &str) -> usize {
    let count = |listing: &str| {
        docker(&format!("{listing} --filter label=crackbox.run={id}"))
            .lines()
            .count()
    };
    count("ps -aq") + count("network ls -q")
}

fn build_image() {
    if !docker(&format!("images -q {IMAGE}")).is_empty() {
        return;
    }
    import(IMAGE, archive_of(TOOLS, &[]));
}

/// An archive with these programs of this machine in `/bin`, and the libraries that they load, and `more_libraries`.
pub(crate) fn archive_of(tools: &str, more_libraries: &[String]) -> tar::Builder<Vec<u8>> {
    let mut archive = tar::Builder::new(Vec::new());
    // Docker cannot read the entry that a file with holes would get.
    archive.sparse(false);
    let mut libraries = BTreeSet::from_iter(more_libraries.to_vec());
    let git_helpers = Command::new("git")
        .env_clear()
        .env("PATH", SYSTEM_PATH)
        .arg("--exec-path")
        .succeeds();
    let folders = format!("{SYSTEM_PATH}:{}", git_helpers.stdout.trim());
    for tool in tools.split(' ') {
        let mut candidates = folders.split(':').map(|folder| format!("{folder}/{tool}"));
        let path = candidates.find(|path| std::fs::exists(path).unwrap()).unwrap();
        archive.append_path_with_name(&path, format!("bin/{tool}")).unwrap();
        libraries.extend(libraries_of(&path));
    }
    for library in libraries {
        archive.append_path_with_name(&library, &library[1..]).unwrap();
    }
    archive.append_dir("tmp", "/tmp").unwrap();
    archive
}

pub(crate) fn libraries_of(program: &str) -> Vec<String> {
    let listing = Command::new("ldd").arg(program).succeeds().stdout;
    let paths = listing.split_whitespace().filter(|word| word.starts_with('/'));
    paths.map(String::from).collect()
}

pub(crate) fn import(name: &str, archive: tar::Builder<Vec<u8>>) {
    let mut import = Command::new("docker");
    import.args([
        "import",
        "-c",
        "ENV PATH=/bin:/usr/local/bin",
        "-c",
        &format!("LABEL crackbox.test={name}"),
        "-c",
        r#"CMD ["uname", "-s"]"#,
        "-",
        name,
    ]);
    let mut import = import.stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap();
    import
        .stdin
        .take()
        .unwrap()
        .write_all(&archive.into_inner().unwrap())
        .unwrap();
    assert!(import.wait().unwrap().success());
}
