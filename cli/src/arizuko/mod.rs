//! The subcommands of `arizuko`, the operator's CLI.

mod activity;
mod control;
mod import;
mod jwt;
mod network;
mod people;
mod route;
mod sandbox;
mod secret;
mod store;
mod token;

use std::process::ExitCode;

use anyhow::Result;
use clap::{Args, Parser, Subcommand};

use self::secret::Owner;
use crate::failure::{FAILED, Failure, OrExit};
use crate::instance::Instance;

/// Manage an instance's rules, secrets, sandboxes, routes and users. A change reaches running daemons within a second.
#[derive(Parser)]
#[command(name = "arizuko", version, max_term_width = 120)]
enum Noun {
    /// What each folder may reach
    Network(On<network::Verb>),
    /// The secrets of folders
    Secret(On<secret::Verb>),
    /// The secrets of users, which override those of folders
    UserSecret(On<secret::Verb>),
    /// Containers behind one shared daemon
    Sandbox(Box<On<sandbox::Verb>>),
    /// Where proxyd sends requests
    Route(Box<On<route::Verb>>),
    /// Who can sign in to proxyd
    User(On<people::User>),
    /// The groups of users
    Grant(On<people::Grant>),
    /// Links that give a grant
    Invite(On<people::Invite>),
    /// Chat links and webhooks
    Token(On<token::Verb>),
    /// What sandboxes have done, and who changed what
    Activity(On<activity::Verb>),
    /// Login tokens for proxyd
    Jwt(On<jwt::Verb>),
    /// Backups, and the move to PostgreSQL
    Store(On<store::Verb>),
    /// Copy in the Go original's rules, secrets, routes and links
    Import(import::Import),
}

#[derive(Args)]
struct On<V: Subcommand> {
    /// The folder arizuko_<INSTANCE> in $ARIZUKO_DATA_DIR; made on first use
    instance: String,
    #[command(subcommand)]
    verb: V,
}

pub(crate) fn definition() -> clap::Command {
    <Noun as clap::CommandFactory>::command()
}

pub fn main() -> ExitCode {
    crate::terminal::speak_as("arizuko");
    crate::terminal::show_warnings();
    crate::guard_memory();
    match Noun::try_parse() {
        Ok(noun) => noun.run().or_exit(FAILED).unwrap_or_else(Failure::report),
        Err(error) => {
            let error = without_stray_secret(error);
            let _ = error.print();
            // clap also returns `--help` and `--version` as errors, for standard output.
            if error.use_stderr() {
                ExitCode::from(FAILED)
            } else {
                ExitCode::SUCCESS
            }
        }
    }
}

/// clap quotes a stray argument, which for some commands is most likely a secret's value or a password.
fn without_stray_secret(error: clap::Error) -> clap::Error {
    let noun = std::env::args_os().nth(1).unwrap_or_default();
    let takes_secret = noun == "user" || noun.to_string_lossy().ends_with("secret");
    if takes_secret && error.kind() == clap::error::ErrorKind::UnknownArgument {
        let message = "there is a stray argument; give the value on standard input, or see --help\n";
        return clap::Error::raw(error.kind(), message);
    }
    error
}

impl Noun {
    fn run(self) -> Result<ExitCode> {
        match self {
            Self::Network(on) => return on.verb.run(Instance::named(&on.instance)?),
            Self::Sandbox(on) => return on.verb.run(&on.instance),
            Self::Secret(on) => on.verb.run(&Instance::named(&on.instance)?, Owner::Folder)?,
            Self::UserSecret(on) => on.verb.run(&Instance::named(&on.instance)?, Owner::User)?,
            Self::Route(on) => on.verb.run(&Instance::named(&on.instance)?)?,
            Self::User(on) => on.verb.run(&Instance::named(&on.instance)?)?,
            Self::Grant(on) => on.verb.run(&Instance::named(&on.instance)?)?,
            Self::Invite(on) => on.verb.run(&Instance::named(&on.instance)?)?,
            Self::Token(on) => on.verb.run(&Instance::named(&on.instance)?)?,
            Self::Activity(on) => on.verb.run(&Instance::named(&on.instance)?)?,
            Self::Jwt(on) => on.verb.run(&Instance::named(&on.instance)?)?,
            Self::Store(on) => on.verb.run(&Instance::named(&on.instance)?)?,
            Self::Import(import) => import.run()?,
        }
        Ok(ExitCode::SUCCESS)
    }
}
