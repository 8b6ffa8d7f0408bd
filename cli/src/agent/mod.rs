//! What `crackbox agent` adds to a run: the agent's profile, the user's set-up of it, and this project's own policy.

mod folders;
mod lending;

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use crackbox::agent::{Agent, Project, SetUp};
use crackbox_policy::Mode;
use rustix::fs::Access;

use crate::confine::Launch;
use crate::policy::{Plan, Settings};
use crate::terminal::say;

pub(crate) use self::folders::profiles as profiles_folder;
pub(crate) use self::lending::Purpose;

/// What sets `agent` apart from `run`. Every profile, file and flag comes after these, and so overrides them.
const STRICT_DEFAULTS: [(&str, &str); 3] = [("home", "private"), ("protect", "true"), ("deny-style", "agent")];

/// One run of an agent, before its sandbox is planned.
pub(crate) struct Session {
    name: String,
    pub(crate) command: Vec<OsString>,
    pub(crate) project: Project,
    /// The user's policy for this project, which takes the lasting answers of ask mode.
    pub(crate) policy_file: PathBuf,
    set_up: SetUp,
    /// The hosts that were allowed because the user's set-up has MCP servers there.
    server_hosts: Vec<String>,
}

impl Session {
    /// Adds to `settings` all that comes before the flags.
    pub(crate) fn begin(name: &str, arguments: &[OsString], settings: &mut Settings) -> Result<Self> {
        let agent = Agent::find(name, profiles_folder().as_deref(), &*settings.opener)?;
        for (key, value) in STRICT_DEFAULTS {
            settings.add(key, [value]);
        }
        agent.add_to(settings)?;
        let name = agent.name.clone();
        let words = agent.command().iter().map(|word| from_home(word));
        let command = words.chain(arguments.iter().cloned()).collect();

        let project = project_here()?;
        let set_up = SetUp::read(agent, project.clone(), &*settings.opener)?;
        let server_hosts = set_up.add_to(settings);
        let policy_file = folders::policy_file(&project)?;
        if policy_file.exists() {
            settings.load(&policy_file)?;
        }
        settings.main_file = Some(policy_file.clone());
        Ok(Self {
            name,
            command,
            project,
            policy_file,
            set_up,
            server_hosts,
        })
    }

    /// Fails if this machine does not have the agent's program.
    pub(crate) fn check_installed(&self) -> Result<()> {
        let program = Path::new(&self.command[0]);
        let can_run = |path: PathBuf| path.is_file() && rustix::fs::access(&path, Access::EXEC_OK).is_ok();
        let is_installed = if program.components().count() > 1 {
            can_run(program.into())
        } else {
            let folders = std::env::var_os("PATH").unwrap_or_default();
            std::env::split_paths(&folders).any(|folder| can_run(folder.join(program)))
        };
        ensure!(
            is_installed,
            "cannot find {}; install it, put it on PATH, or give --image with an image that has it",
            program.display()
        );
        Ok(())
    }

    /// In ask mode, makes the project's policy file, so that it says which project it is for.
    pub(crate) fn prepare_for_answers(&self, plan: &Plan) -> Result<()> {
        if plan.profile.policy().mode() != Mode::Ask {
            return Ok(());
        }
        folders::begin_policy_file(&self.policy_file, &self.project)
            .with_context(|| format!("--mode ask needs to write {}", self.policy_file.display()))
    }

    /// Gives the sandbox of `launch` the user's set-up, and sees to what the agent does with it.
    pub(crate) fn equip(self, launch: &mut Launch, purpose: Purpose) -> Result<()> {
        if !self.server_hosts.is_empty() && !launch.quiet {
            say!(
                "allowed the hosts of your MCP servers: {}",
                self.server_hosts.join(", ")
            );
        }
        let kept = folders::kept(&launch.plan.place.instance()?, &self.name, &self.project);
        lending::lend(self.set_up, &self.project, &kept, launch, purpose)
    }
}

/// Tells a user who gave an agent to `crackbox run` that there is a better way.
pub(crate) fn recommend_for(command: &[OsString]) {
    let program = command
        .first()
        .and_then(|program| Path::new(program).file_name()?.to_str());
    if let Some(name) = program.filter(|name| Agent::names(profiles_folder().as_deref()).contains(*name)) {
        say!("`crackbox agent {name}` also brings your set-up along, and keeps your login outside");
    }
}

fn project_here() -> Result<Project> {
    let working_folder = std::env::current_dir().context("cannot find the working folder")?;
    let trees = crackbox_sandbox::work_trees_around(&working_folder);
    let (top, main) = trees.unwrap_or_else(|| (working_folder.clone(), working_folder.clone()));
    Ok(Project {
        working_folder,
        top,
        main,
    })
}

/// No shell reads a profile's command, so `~/` is spelled out here.
fn from_home(word: &str) -> OsString {
    match word.strip_prefix("~/").zip(std::env::home_dir()) {
        Some((rest, home)) => home.join(rest).into(),
        None => word.into(),
    }
}
