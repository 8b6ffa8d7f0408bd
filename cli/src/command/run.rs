//! `crackbox run`: one command, confined.

use std::ffi::OsString;
use std::num::NonZeroUsize;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use crackbox::{Authority, Daemon};

use crate::audit_file::Destination;
use crate::failure::{BAD_USAGE, Failure, NO_SANDBOX, OrExit};
use crate::guest::{self, Environment};
use crate::policy::{Plan, PolicyFlags, Settings};
use crate::summary::Summary;
use crate::terminal::say;

/// For what the command sent just before it ended to reach its origin.
const DRAIN_DEADLINE: Duration = Duration::from_millis(500);
const MAX_WORKERS: NonZeroUsize = NonZeroUsize::new(4).unwrap();

#[derive(clap::Args)]
#[command(override_usage = "crackbox run [POLICY] [OPTIONS] -- <COMMAND>...")]
pub(super) struct Run {
    /// The command and its arguments
    #[arg(required = true, trailing_var_arg = true)]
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
}

impl Run {
    pub(super) fn run(self) -> Result<ExitCode, Failure> {
        super::guard_memory();
        let plan = self.settings().and_then(|settings| Plan::new(&settings)).or_exit(BAD_USAGE)?;
        self.in_namespaces(plan).or_exit(NO_SANDBOX)
    }

    fn settings(&self) -> Result<Settings> {
        let mut settings = self.policy.settings()?;
        settings.add("env", &self.env);
        settings.add("write", &self.write);
        settings.add("hide", &self.hide);
        settings.add("expose", &self.expose);
        Ok(settings)
    }

    #[cfg(not(target_os = "linux"))]
    fn in_namespaces(&self, _: Plan) -> Result<ExitCode> {
        anyhow::bail!("this sandbox needs Linux")
    }

    #[cfg(target_os = "linux")]
    fn in_namespaces(&self, plan: Plan) -> Result<ExitCode> {
        use crate::sandbox::{PROXY_ADDRESS, Spec, Supervisor, View, Wiring};

        let supervisor = Supervisor::start()?;
        let authority = Authority::ephemeral()?;
        // Opened first, so that the file exists to be protected.
        let audit = plan.audit.as_ref().unwrap_or(&Destination::Off).open(std::io::stderr())?;
        let mut environment = Environment::inherited();
        environment.wire(&guest::proxy_url(PROXY_ADDRESS));
        environment.finish(&plan.confinement.env, &plan.profile);
        let state = Vec::from_iter(crate::data_dir::default());
        let bundle = format!("{}{}", authority.certificate_pem(), plan.roots);
        let view = View::new(&plan.confinement, &state, &self.command[0], &plan.profile, bundle)?;
        if !self.quiet {
            notice("withheld", &environment.withheld, "--env NAME passes one");
            notice(
                "hid",
                &Vec::from_iter(view.noteworthy.iter().map(|path| path.display().to_string())),
                "--expose PATH shows one",
            );
            if view.home_is_writable {
                say!("your whole home folder is writable, with its start-up files; work in a folder below it");
            }
        }
        let spec = Spec {
            command: self.command.iter().map(|word| guest::without_secrets(word, &plan.profile)).collect(),
            variables: environment.variables.into_iter().collect(),
            view,
            wiring: Wiring::new(&plan.profile),
        };

        let (summary, mut config) = (Summary::default(), plan.into_config(authority));
        config.sandbox_name = format!("run-{}", std::process::id());
        config.synthetic_dns = true;
        config.workers = config.workers.min(MAX_WORKERS);
        config.audit = if self.quiet { audit } else { Some(summary.sink(audit)) };
        let daemon = Daemon::start(config)?;
        let ending = supervisor.run(&spec, &daemon)?;
        daemon.drain(DRAIN_DEADLINE);
        drop(daemon);
        summary.print();
        Ok(ending.repeat())
    }
}

fn notice(verb: &str, things: &[String], mend: &str) {
    if !things.is_empty() {
        say!("{verb} {} ({mend})", things.join(", "));
    }
}
