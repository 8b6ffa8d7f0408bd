//! `crackbox agent`: a coding agent, confined, and the profiles that say how.

use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::Result;
use crackbox::agent::Agent;
use serde_json::json;

use super::run::RunFlags;
use crate::agent::{Purpose, Session, profiles_folder};
use crate::failure::{BAD_USAGE, Failure, NO_SANDBOX, NOT_FOUND, OrExit};
use crate::links;
use crate::listing::Listing;
use crate::policy::{CheckedFiles, Plan, checked_settings};
use crate::terminal::{inert, print};

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
#[command(override_usage = "crackbox agent <NAME> [POLICY] [OPTIONS] [-- <ARGUMENTS>...]
       crackbox agent list
       crackbox agent show <NAME>")]
#[command(
    after_help = "The defaults differ from those of run: --home private, --protect and --deny-style agent.

Examples:
  crackbox agent claude
  crackbox agent claude --allow pypi.org,files.pythonhosted.org -- --continue
  crackbox agent codex --mode ask
  crackbox agent codex --review -- exec 'Make the tests pass'"
)]
pub(super) struct AgentCommand {
    #[command(subcommand)]
    about_profiles: Option<Profiles>,
    /// The agent, such as claude or codex
    #[arg(required = true)]
    name: Option<String>,
    /// The agent's own arguments
    #[arg(trailing_var_arg = true)]
    arguments: Vec<OsString>,
    #[command(flatten)]
    flags: RunFlags,
}

#[derive(clap::Subcommand)]
enum Profiles {
    /// Print the agents that there is a profile for
    List(Listing),
    /// Print an agent's profile
    Show {
        /// The agent, such as claude or codex
        name: String,
    },
}

impl AgentCommand {
    pub(super) fn run(self) -> Result<ExitCode, Failure> {
        match &self.about_profiles {
            Some(Profiles::List(listing)) => list(listing).or_exit(BAD_USAGE)?,
            Some(Profiles::Show { name }) => show(name).or_exit(BAD_USAGE)?,
            None => return self.confine(),
        }
        Ok(ExitCode::SUCCESS)
    }

    fn confine(mut self) -> Result<ExitCode, Failure> {
        crate::guard_memory();
        let mut planted = links::around_working_folder().or_exit(NO_SANDBOX)?;
        let mut settings = checked_settings(&planted);
        let name = self.name.unwrap_or_default();
        let session = Session::begin(&name, &self.arguments, &mut settings).or_exit(BAD_USAGE)?;
        let sandboxing = &mut self.flags.sandboxing;
        let purpose = Purpose {
            is_for_container: sandboxing.container.image.is_some(),
            is_preview: self.flags.show_view,
        };
        if purpose.is_for_container {
            let project = &session.project;
            sandboxing.container.work_in(&project.top, &project.working_folder);
        } else if !purpose.is_preview {
            session.check_installed().or_exit(NOT_FOUND)?;
        }
        sandboxing.add_to(&mut settings, &mut planted).or_exit(BAD_USAGE)?;
        // An answer is never kept in a `--policy` file, which is most likely in the project.
        settings.main_file = Some(session.policy_file.clone());
        let plan = Plan::new(&settings).or_exit(BAD_USAGE)?;
        if !purpose.is_preview {
            session.prepare_for_answers(&plan).or_exit(NO_SANDBOX)?;
        }
        let mut launch = self.flags.launch(plan, settings, planted, &session.command)?;
        session.equip(&mut launch, purpose).or_exit(NO_SANDBOX)?;
        self.flags.carry_out(launch)
    }
}

fn find(name: &str) -> Result<Agent> {
    Agent::find(name, profiles_folder().as_deref(), &CheckedFiles(links::remembered()))
}

/// A profile that cannot be read is listed with the reason, so that it hides no other.
fn list(listing: &Listing) -> Result<()> {
    let mut rows = Vec::new();
    for name in Agent::names(profiles_folder().as_deref()) {
        rows.push(match find(&name) {
            Ok(agent) => {
                let places = Vec::from_iter(agent.texts.iter().map(|profile| profile.place()));
                json!({"name": name, "about": agent.about(), "from": places.join(", ")})
            }
            Err(error) => json!({"name": name, "about": format!("{error:#}"), "from": ""}),
        });
    }
    listing.print(rows, &["name", "about", "from"], "there are no agents")
}

fn show(name: &str) -> Result<()> {
    let mut parts = Vec::new();
    for profile in &find(name)?.texts {
        let lines = Vec::from_iter(profile.text.lines().map(|line| inert(&line.replace('\t', " "))));
        parts.push(format!("# From {}\n{}\n", inert(&profile.place()), lines.join("\n")));
    }
    print(&parts.join("\n"))
}
