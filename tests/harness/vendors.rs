//! Runs the real coding agents against `clients/vendors.py`, which stands in for their makers' servers.

use std::path::Path;
use std::process::Command;

use serde_json::Value;

use super::{OPEN_TO_ORIGIN, Run, Running, SYSTEM_PATH, World, python, repository, require};

/// Where pip leaves each program, below `site-packages`.
const PROGRAMS: [&str; 2] = ["claude_agent_sdk/_bundled", "codex_cli_bin/bin"];

/// The mock, and the way to it from a world.
pub(crate) struct Vendors<'a> {
    world: &'a World,
    /// The mock's address as a proxy.
    url: String,
    _mock: Running,
}

/// Starts the mock for a world. If the agents are not installed, it reports a skip and returns from the test.
macro_rules! vendors {
    ($world:expr) => {
        match $crate::harness::vendors::Vendors::start($world) {
            Some(vendors) => vendors,
            None => return,
        }
    };
}

/// The folders that hold the real `claude` and `codex`, without links.
pub(crate) fn agent_folders() -> Vec<String> {
    let versions = Path::new(&repository("target/venv/lib")).read_dir();
    let mut folders = Vec::new();
    for version in versions.into_iter().flatten().flatten() {
        let found = PROGRAMS.map(|folder| version.path().join("site-packages").join(folder).canonicalize());
        folders.extend(found.into_iter().flatten().map(|folder| folder.display().to_string()));
    }
    folders
}

impl<'a> Vendors<'a> {
    pub(crate) fn start(world: &'a World) -> Option<Self> {
        let is_installed = agent_folders().len() == PROGRAMS.len();
        if !require(is_installed, "claude or codex is missing; `make test` installs them") {
            return None;
        }
        let address = world.fill("{host}");
        let mut mock = Command::new(python());
        mock.args(["-B", &repository("tests/clients/vendors.py"), &world.path(""), &address]);
        let mock = mock.start();
        Some(Self {
            world,
            url: format!("http://{address}:{}", mock.line_after("listening on ")),
            _mock: mock,
        })
    }

    /// The flags that send all of a run's traffic to the mock.
    pub(crate) fn flags(&self) -> String {
        let resolver = self.world.resolver.address;
        let trust = "--upstream-ca {root}/vendors.pem";
        let flags = format!(
            "{OPEN_TO_ORIGIN} {trust} --upstream-proxy {} --dns-upstream {resolver}",
            self.url
        );
        self.world.fill(&flags)
    }

    /// A `PATH` with the agents on it.
    pub(crate) fn path(&self) -> String {
        format!("{}:{SYSTEM_PATH}", agent_folders().join(":"))
    }

    /// `crackbox agent NAME FLAGS -- ARGUMENTS`, with no key.
    pub(crate) fn agent(&self, name: &str, flags: &str, arguments: &[&str]) -> Command {
        let mut command = self.world.binary(&format!("agent {name} {} {flags} --", self.flags()));
        command.args(arguments).env("PATH", self.path()).env_remove("API_KEY");
        command
    }

    /// The agent with no sandbox and no key. Its only way out is the mock.
    pub(crate) fn bare(&self, name: &str, arguments: &[&str]) -> Command {
        let mut command = self.world.command(name);
        command.args(arguments).env("PATH", self.path()).env("IS_SANDBOX", "1");
        for variable in ["HTTP_PROXY", "HTTPS_PROXY", "http_proxy", "https_proxy"] {
            command.env(variable, &self.url);
        }
        command.env("SSL_CERT_FILE", self.world.path("vendors.pem"));
        command
    }

    /// Gives the user a subscription, and returns the file that holds it.
    pub(crate) fn log_in(&self, name: &str, is_expired: bool) -> String {
        let query = if is_expired { "?expired" } else { "" };
        let file = if name == "claude" {
            ".credentials.json"
        } else {
            "auth.json"
        };
        let login = self.control(&format!("/login/{name}{query}"));
        self.world.write(&format!("home/.{name}/{file}"), login)
    }

    /// Asks the mock itself for one of the paths that steer it.
    pub(crate) fn control(&self, path: &str) -> String {
        let mut curl = self.world.command("curl");
        curl.args(["-fsS", &format!("{}{path}", self.url)]).succeeds().stdout
    }

    /// Each request that the mock has had: its host, method, path, headers and body, and the status of the reply.
    pub(crate) fn requests(&self) -> Vec<Value> {
        let log = self.world.read("vendors.jsonl");
        let lines = log.split_inclusive('\n').filter(|line| line.ends_with('\n'));
        lines.map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}

/// The arguments with which an agent takes one turn, unattended.
pub(crate) fn one_turn<'a>(name: &str, prompt: &'a str) -> Vec<&'a str> {
    match name {
        "claude" => vec!["-p", prompt, "--dangerously-skip-permissions"],
        _ => vec![
            "exec",
            "--skip-git-repo-check",
            "--dangerously-bypass-approvals-and-sandbox",
            prompt,
        ],
    }
}
