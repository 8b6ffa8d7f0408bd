//! `crackbox run`: one command, confined.

use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::Result;

use crate::docker::{self, ContainerFlags, SidecarFlags};
use crate::failure::{BAD_USAGE, Failure, NO_SANDBOX, OrExit};
use crate::guest::{GuestFlags, Launch};
use crate::policy::{Plan, PolicyFlags};
#[cfg(target_os = "linux")]
use crate::sandbox::run as in_namespaces;
use crate::terminal::say;

#[derive(clap::Args)]
#[command(override_usage = "crackbox run [POLICY] [OPTIONS] -- <COMMAND>...")]
pub(super) struct Run {
    /// The command and its arguments
    #[arg(required_unless_present = "image", trailing_var_arg = true)]
    command: Vec<OsString>,
    #[command(flatten)]
    guest: GuestFlags,
    #[command(flatten)]
    policy: PolicyFlags,
    #[command(flatten)]
    container: ContainerFlags,
    #[command(flatten)]
    sidecar: SidecarFlags,
}

impl Run {
    pub(super) fn run(self) -> Result<ExitCode, Failure> {
        crate::guard_memory();
        let mut settings = self.policy.settings().or_exit(BAD_USAGE)?;
        self.guest.add_to(&mut settings);
        let plan = Plan::new(&settings).or_exit(BAD_USAGE)?;
        if plan.place.is_named && plan.stored.is_none() {
            say!("without --folder, no stored rule or secret applies");
        }
        let launch = Launch::new(plan, settings, &self.command, self.guest.quiet).or_exit(NO_SANDBOX)?;
        let is_container = self.container.image.is_some();
        if is_container { docker::run(launch, &self.container, &self.sidecar) } else { in_namespaces(launch) }
            .or_exit(NO_SANDBOX)
    }
}

#[cfg(not(target_os = "linux"))]
fn in_namespaces(_: Launch) -> Result<ExitCode> {
    anyhow::bail!("the namespace sandbox needs Linux; use --image")
}
