//! The subcommands of `crackbox`.

mod check;
mod demo;
mod health;
mod run;
mod serve;

use std::process::ExitCode;

use clap::Parser;

use crate::failure::{FAILED, Failure, OrExit};
use crate::{docker, terminal};

/// Run code you do not trust. It can use your API keys but never sees them, and it reaches only the hosts you named.
#[derive(Parser)]
#[command(name = "crackbox", version, max_term_width = 120)]
enum Command {
    /// Show the main job on a built-in local origin; needs no network, root or Docker
    Demo,
    /// Confine one command, and exit with its status
    Run(Box<run::Run>),
    /// Run the proxy: CONNECT, plain HTTP and SOCKS5 on one port
    Serve(serve::Serve),
    /// Print the verdict for a URL and the rule behind it; exit 0 if allowed and 1 if denied
    Check(check::Check),
    /// Exit 0 if a proxy answers at the address, for health checks
    Health(health::Health),
    /// Build a Docker image of this executable, and print its name
    Image {
        /// Also give it this name
        tag: Option<String>,
    },
    /// Remove the containers and networks that killed runs left, and old sidecar images
    Gc,
    #[command(hide = true)]
    Sidecar,
}

pub fn main() -> ExitCode {
    #[cfg(target_os = "linux")]
    if let Some(status) = crate::sandbox::enter_if_keeper() {
        return status;
    }
    let command = Command::parse();
    terminal::show_warnings();
    let succeed = |()| ExitCode::SUCCESS;
    let outcome = match command {
        Command::Demo => demo::run(),
        Command::Run(run) => run.run(),
        Command::Serve(serve) => serve.run(),
        Command::Check(check) => check.run(),
        Command::Health(health) => health.run(),
        Command::Image { tag } => docker::print_image(tag.as_deref()).map(succeed).or_exit(FAILED),
        Command::Gc => docker::collect_garbage().map(succeed).or_exit(FAILED),
        Command::Sidecar => {
            guard_memory();
            docker::serve_as_sidecar().map(succeed).or_exit(FAILED)
        }
    };
    outcome.unwrap_or_else(Failure::report)
}

/// Keeps the secrets in this process from core dumps, and from other processes of the same user.
fn guard_memory() {
    #[cfg(target_os = "linux")]
    let _ = rustix::process::set_dumpable_behavior(rustix::process::DumpableBehavior::NotDumpable);
}
