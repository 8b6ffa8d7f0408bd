//! `crackbox run`: one command, confined.

use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::Result;

use crate::audit_file::Destination;
use crate::docker::{self, ContainerFlags};
use crate::failure::{BAD_USAGE, Failure, NO_SANDBOX, OrExit};
use crate::guest::{self, Launch};
use crate::policy::{Plan, PolicyFlags, Settings};
#[cfg(target_os = "linux")]
use crate::sandbox::run as in_namespaces;
use crate::summary::Summary;

#[derive(clap::Args)]
#[command(override_usage = "crackbox run [POLICY] [OPTIONS] -- <COMMAND>...")]
pub(super) struct Run {
    /// The command and its arguments
    #[arg(required_unless_present = "image", trailing_var_arg = true)]
    command: Vec<OsString>,
    /// Pass a variable that would be withheld, or set one
    #[arg(long, short, value_name = "NAME[=VALUE]")]
    env: Vec<String>,
    /// Make a path writable, beside the working folder and a private /tmp
    #[arg(long, value_name = "PATH")]
    write: Vec<String>,
    /// Show a file or folder as empty
    #[arg(long, value_name = "PATH")]
    hide: Vec<String>,
    /// Show a credential file, a socket, or a path in /tmp, /run or /dev
    #[arg(long, value_name = "PATH")]
    expose: Vec<String>,
    /// Print no notices and no summary
    #[arg(long, short)]
    quiet: bool,
    #[command(flatten)]
    policy: PolicyFlags,
    #[command(flatten)]
    container: ContainerFlags,
}

impl Run {
    pub(super) fn run(self) -> Result<ExitCode, Failure> {
        super::guard_memory();
        let settings = self.settings().or_exit(BAD_USAGE)?;
        let plan = Plan::new(&settings).or_exit(BAD_USAGE)?;
        let state = Vec::from_iter(crate::data_dir::default());
        // Opened first, so that the file exists to be protected.
        let audit = plan.audit.as_ref().unwrap_or(&Destination::Off).open(std::io::stderr()).or_exit(NO_SANDBOX)?;
        let summary = Summary::default();
        let audit = if self.quiet { audit } else { Some(summary.sink(audit)) };
        let command = self.command.iter().map(|word| guest::without_secrets(word, &plan.profile)).collect();
        let launch = Launch { plan, settings, command, state, audit, summary, quiet: self.quiet };
        if self.container.image.is_some() { docker::run(launch, &self.container) } else { in_namespaces(launch) }
            .or_exit(NO_SANDBOX)
    }

    fn settings(&self) -> Result<Settings> {
        let mut settings = self.policy.settings()?;
        settings.add("env", &self.env);
        settings.add("write", &self.write);
        settings.add("hide", &self.hide);
        settings.add("expose", &self.expose);
        Ok(settings)
    }
}

#[cfg(not(target_os = "linux"))]
fn in_namespaces(_: Launch) -> Result<ExitCode> {
    anyhow::bail!("the namespace sandbox needs Linux; use --image")
}
