//! `crackbox run`: one command, confined.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use crackbox_sandbox::{Ending, PlantedLinks};

use crate::confine::{self, ContainerFlags, Launch, SandboxFlags, SidecarFlags};
use crate::failure::{BAD_USAGE, FAILED, Failure, NO_SANDBOX, OrExit};
use crate::github::StepFiles;
use crate::policy::{Plan, PolicyFlags, Settings, check_for_sandbox, checked_settings};
use crate::report::Report;
use crate::terminal::{inert, print, say};
use crate::{agent, links};

#[derive(clap::Args)]
#[command(override_usage = "crackbox run [POLICY] [OPTIONS] -- <COMMAND>...")]
#[command(after_help = "Examples:
  crackbox run --allow example.com --secret API_KEY@api.example.com -- ./agent.sh
  crackbox run --preset anthropic --mode ask -- ./agent.sh
  crackbox run --policy ci.toml --report egress.md --fail-on-deny -- make test
  crackbox run --image node:22 -v .:/work -w /work --policy policy.toml -- npm ci")]
pub(super) struct Run {
    /// The command and its arguments
    #[arg(required_unless_present_any = ["image", "show_view"], trailing_var_arg = true)]
    command: Vec<OsString>,
    #[command(flatten)]
    flags: RunFlags,
}

/// The flags that `run` and `agent` share.
#[derive(clap::Args)]
pub(super) struct RunFlags {
    /// Write a summary of hosts, bytes, secrets and blocks: JSON if FILE ends in .json, else Markdown
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    /// Exit 1 if the command succeeded but something was blocked
    #[arg(long)]
    fail_on_deny: bool,
    /// Print what would be writable, read-only, replaced and hidden, and why, and run nothing
    #[arg(long)]
    pub(super) show_view: bool,
    #[command(flatten)]
    pub(super) sandboxing: Sandboxing,
}

/// The flags that `run` and `learn` share.
#[derive(clap::Args)]
pub(super) struct Sandboxing {
    /// The policy is from this trusted copy of the project; its write, hide, expose and audit paths mean those here
    #[arg(long, value_name = "FOLDER")]
    policy_copy: Option<PathBuf>,
    #[command(flatten)]
    pub(super) sandbox: SandboxFlags,
    #[command(flatten)]
    pub(super) policy: PolicyFlags,
    #[command(flatten)]
    pub(super) container: ContainerFlags,
    #[command(flatten)]
    sidecar: SidecarFlags,
}

impl Run {
    pub(super) fn run(self) -> Result<ExitCode, Failure> {
        crate::guard_memory();
        let mut planted = links::around_working_folder().or_exit(NO_SANDBOX)?;
        let mut settings = checked_settings(&planted);
        let sandboxing = &self.flags.sandboxing;
        sandboxing.add_to(&mut settings, &mut planted).or_exit(BAD_USAGE)?;
        let plan = Plan::new(&settings).or_exit(BAD_USAGE)?;
        if !sandboxing.sandbox.quiet {
            agent::recommend_for(&self.command);
        }
        let launch = self.flags.launch(plan, settings, planted, &self.command)?;
        self.flags.carry_out(launch)
    }
}

impl RunFlags {
    pub(super) fn launch(
        &self,
        plan: Plan,
        settings: Settings,
        planted: PlantedLinks,
        command: &[OsString],
    ) -> Result<Launch, Failure> {
        if plan.place.is_named && plan.stored.is_none() {
            say!("without --folder, no stored rule or secret applies");
        }
        let quiet = self.sandboxing.sandbox.quiet;
        if self.show_view {
            return Ok(Launch::unwatched(plan, settings, planted, command, quiet));
        }
        confine::check_login(&plan).or_exit(BAD_USAGE)?;
        Launch::new(plan, settings, planted, command, quiet).or_exit(NO_SANDBOX)
    }

    pub(super) fn carry_out(&self, mut launch: Launch) -> Result<ExitCode, Failure> {
        if self.show_view {
            self.print_view(launch).or_exit(NO_SANDBOX)?;
            return Ok(ExitCode::SUCCESS);
        }
        let report = if self.report.is_some() || self.fail_on_deny {
            Some(Report::watch(&mut launch, self.report.as_deref()).or_exit(NO_SANDBOX)?)
        } else {
            None
        };

        // A container inherits no variable, so it never learns of the runner's files.
        let step_files = match self.sandboxing.container.image {
            Some(_) => StepFiles::default(),
            None => StepFiles::lend(&mut launch).or_exit(NO_SANDBOX)?,
        };

        let ending = self.sandboxing.confine(launch).or_exit(NO_SANDBOX)?;
        let verdict = match report {
            Some(report) => self.conclude(report, ending),
            None => Ok(()),
        };
        match verdict.and(step_files.pass_on()) {
            Err(error) if ending.is_success() => return Err(error).or_exit(FAILED),
            Err(error) => say!("{error:#}"),
            Ok(()) => {}
        }
        Ok(confine::end_alike(ending))
    }

    fn print_view(&self, mut launch: Launch) -> Result<()> {
        launch.plan.confinement.protect.extend(self.report.clone());
        let _login_folder = confine::lend_login_folder(&mut launch)?;
        let view = confine::describe_view(&launch, &self.sandboxing.container)?;
        // The names in it are the project's, and may hold anything.
        let lines: Vec<String> = view.lines().map(inert).collect();
        print(&format!("{}\n", lines.join("\n")))
    }

    fn conclude(&self, report: Report, ending: Ending) -> Result<()> {
        let blocked = report.write(ending.status())?;
        anyhow::ensure!(blocked == 0 || !self.fail_on_deny, "--fail-on-deny: {blocked} blocked");
        Ok(())
    }
}

impl Sandboxing {
    /// Finishes `settings`, and adds the folders that they make writable to `planted`.
    pub(super) fn add_to(&self, settings: &mut Settings, planted: &mut PlantedLinks) -> Result<()> {
        self.policy.add_to(settings)?;
        if let Some(copy) = &self.policy_copy {
            settings.aim_at_working_folder(copy)?;
        }
        self.sandbox.add_to(settings);
        let remarks = settings.add_hosts_proxies(&|name| std::env::var(name).ok(), self.container.image.is_some());
        for remark in remarks.iter().filter(|_| !self.sandbox.quiet) {
            say!("{remark}");
        }
        for path in self.container.writable_paths() {
            links::suspect_writable(planted, path);
        }
        check_for_sandbox(settings, planted)?;
        // It is done here, since opening a store may start a thread.
        #[cfg(target_os = "linux")]
        if self.container.image.is_none() {
            crackbox_sandbox::namespace::block_signals()?;
        }
        Ok(())
    }

    pub(super) fn confine(&self, mut launch: Launch) -> Result<Ending> {
        let _ssh_socket = launch.lend_ssh_agent()?;
        let _login_folder = confine::lend_login_folder(&mut launch)?;
        let at_end = launch.at_end.take();
        let summary = launch.summary.clone();
        let holder = launch.holder();
        let renewables = launch.settings.renewables.clone();
        let ending = match self.container.image {
            Some(_) => confine::in_container(launch, &self.container, &self.sidecar),
            None => confine::in_namespaces(launch),
        };
        renewables.finish();
        if let Some(at_end) = at_end {
            at_end();
        }
        if ending.is_ok() {
            summary.print();
        }
        holder.close();
        ending
    }
}
