//! The `crackbox` program: reads its command line, and runs the subcommand that it names.

mod agent;
mod approve;
mod changes;
mod check;
mod demo;
mod doctor;
mod doctor_limits;
mod env;
mod health;
mod learn;
mod lessons;
mod local_origin;
mod log;
mod log_table;
mod original;
mod run;
mod serve;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use http::Method;
use serde_json::Value;

use crate::admin_client::{DaemonFlags, block_on};
use crate::failure::{FAILED, Failure, OrExit};
use crate::memory_guard::guard_memory;
use crate::policy::CheckedFiles;
use crate::{confine, links, terminal};

/// Run code you do not trust. It can use your API keys but never sees them, and it reaches only the hosts you named.
#[derive(Parser)]
#[command(name = "crackbox", version, max_term_width = 120)]
#[command(after_help = "Examples:
  crackbox demo
  crackbox agent claude
  crackbox run --allow example.com --secret API_KEY@api.example.com -- ./agent.sh
  crackbox learn -o policy.toml -- npm ci")]
enum Command {
    /// Show the main job on a built-in local origin; needs no network, root or Docker
    Demo,
    /// Run a coding agent in this project, with your set-up and without your credentials
    Agent(Box<agent::AgentCommand>),
    /// Confine one command, and exit with its status
    Run(Box<run::Run>),
    /// List, read, apply or discard what --protect and --review held back
    Changes(changes::Changes),
    /// Run a trusted command, and write the policy that it needed
    Learn(Box<learn::Learn>),
    /// Answer for the hosts that `--mode ask` is holding
    Approve(approve::Approve),
    /// Print audit lines as a table
    Log(Box<log::Log>),
    /// Try the sandboxes and the installed clients, and say how to mend what fails
    Doctor(doctor::Doctor),
    /// Run the proxy: CONNECT, plain HTTP and SOCKS5 on one port
    Serve(Box<serve::Serve>),
    /// Print the verdict for a URL and the rule behind it; exit 0 if allowed and 1 if denied
    Check(Box<check::Check>),
    /// Register a sandbox with a running daemon, and print its variables
    Env(env::Env),
    /// Print the sandboxes that a running daemon knows by address
    State(DaemonFlags),
    /// Print the certificate that clients of a daemon must trust
    Ca(DaemonFlags),
    /// The daemon, with the flags, variables and defaults of the Go original
    #[command(subcommand)]
    Proxy(original::Original),
    /// Exit 0 if a proxy answers at the address, for health checks
    Health(health::Health),
    /// Build a Docker image of this executable, and print its name
    Image {
        /// Also give it this name
        tag: Option<String>,
    },
    /// Remove the containers and networks that killed runs left, and old sidecar images
    Gc,
    /// Print the completions for a shell
    Completions {
        /// The one that will read them
        shell: clap_complete::Shell,
    },
    #[command(hide = true)]
    Sidecar,
    #[command(hide = true)]
    RefreshHelper,
    #[command(hide = true)]
    Manual { folder: std::path::PathBuf },
}

pub(crate) fn definition() -> clap::Command {
    Command::command()
}

pub fn main() -> ExitCode {
    // A sandbox's helper process is this same executable, and never reads a command line.
    #[cfg(target_os = "linux")]
    if let Some(status) = crackbox_sandbox::namespace::enter_if_helper() {
        return status;
    }
    let command = Command::parse();
    terminal::show_warnings();
    command.run().unwrap_or_else(Failure::report)
}

impl Command {
    fn run(self) -> Result<ExitCode, Failure> {
        match self {
            Self::Demo => pass_or_fail(demo::run()),
            Self::Agent(agent) => agent.run(),
            Self::Run(run) => run.run(),
            Self::Changes(changes) => pass_or_fail(changes.run()),
            Self::Learn(learn) => learn.run(),
            Self::Approve(approve) => pass_or_fail(approve.run()),
            Self::Log(log) => pass_or_fail(log.run()),
            Self::Doctor(doctor) => doctor.run().or_exit(FAILED),
            Self::Serve(serve) => serve.run(),
            Self::Check(check) => check.run(),
            Self::Env(env) => pass_or_fail(env.run()),
            Self::State(daemon) => pass_or_fail(print_state(&daemon)),
            Self::Ca(daemon) => pass_or_fail(print_authority(&daemon)),
            Self::Proxy(original) => original.run(),
            Self::Health(health) => pass_or_fail(health.run()),
            Self::Image { tag } => pass_or_fail(confine::print_image(tag.as_deref())),
            Self::Gc => pass_or_fail(confine::collect_garbage()),
            Self::Completions { shell } => pass_or_fail(print_completions(shell)),
            Self::Sidecar => {
                guard_memory();
                pass_or_fail(confine::serve_as_sidecar())
            }
            Self::RefreshHelper => pass_or_fail(serve_as_refresh_helper()),
            Self::Manual { folder } => pass_or_fail(crate::manual::write(&folder, definition())),
        }
    }
}

/// The exit status of a command that has only one way to fail.
fn pass_or_fail(outcome: anyhow::Result<()>) -> Result<ExitCode, Failure> {
    outcome.or_exit(FAILED)?;
    Ok(ExitCode::SUCCESS)
}

fn serve_as_refresh_helper() -> anyhow::Result<()> {
    guard_memory();
    // A signal that is sent to every process of ours must not cut a refresh short.
    #[cfg(target_os = "linux")]
    crackbox_sandbox::namespace::block_signals()?;
    crackbox::load::serve_as_refresh_helper(&CheckedFiles(links::remembered()))
}

fn print_completions(shell: clap_complete::Shell) -> anyhow::Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut definition(), "crackbox", &mut script);
    terminal::print(&String::from_utf8_lossy(&script))
}

fn print_state(daemon: &DaemonFlags) -> anyhow::Result<()> {
    let state = block_on(daemon.client()?.json(Method::GET, "/v1/state", &Value::Null))?;
    terminal::print(&format!("{state:#}\n"))
}

/// Asks the daemon if its address is given, and else reads the data folder.
fn print_authority(daemon: &DaemonFlags) -> anyhow::Result<()> {
    let pem = match daemon.address() {
        Some(_) => block_on(daemon.client()?.call(Method::GET, "/v1/ca", &Value::Null))?,
        None => daemon.instance()?.authority()?.certificate_pem().into(),
    };
    terminal::print(&pem)
}
