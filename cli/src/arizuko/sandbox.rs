//! `arizuko sandbox`: one daemon in a container, and the sandboxes behind it.

use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::Result;
use crackbox_policy::Folder;

use crate::admin_client::{AdminClient, block_on};
use crate::confine::{ContainerFlags, InstanceDaemon, SandboxFlags, SidecarFlags};
use crate::failure::{BAD_USAGE, Failure, NO_SANDBOX, OrExit};

use crate::instance::Instance;
use crate::listing::Listing;
use crate::policy::{Plan, PolicyFlags, Settings};
use crate::terminal::print;

#[derive(clap::Subcommand)]
pub(super) enum Verb {
    /// Start the shared daemon, or recreate it if its flags or crackbox have changed
    Up {
        #[command(flatten)]
        sidecar: SidecarFlags,
        #[command(flatten)]
        policy: Box<PolicyFlags>,
    },
    /// Run a container with a folder's rules and secrets, and exit with its status
    #[command(mut_arg("image", |image| image.required(true)))]
    Run {
        /// As in corp/eng
        folder: Folder,
        /// Put this user's secrets on top
        #[arg(long, value_name = "SUB")]
        user: Option<String>,
        #[command(flatten)]
        sandbox: Box<SandboxFlags>,
        #[command(flatten)]
        container: Box<ContainerFlags>,
        /// What to run [default: the image's command]
        #[arg(last = true)]
        command: Vec<OsString>,
    },
    /// Remove the daemon, its sandboxes and their networks; rules and secrets stay
    Down,
    /// Show the sandboxes that the instance's daemon knows
    List {
        /// Only those of this folder
        folder: Option<Folder>,
        #[command(flatten)]
        listing: Listing,
    },
    /// End a registration, and close its connections
    Delete {
        /// As `list` shows it
        id: String,
    },
}

impl Verb {
    pub(super) fn run(self, name: &str) -> Result<ExitCode> {
        let instance = Instance::named(name)?;
        match self {
            Self::Up { sidecar, policy } => InstanceDaemon::of(instance)?.up(&sidecar, &policy.settings()?),
            Self::Down => InstanceDaemon::of(instance)?.down(),
            Self::Run {
                folder,
                user,
                sandbox,
                container,
                command,
            } => {
                let mut settings = Settings::default();
                sandbox.add_to(&mut settings);
                if let Err(failure) = Plan::without_values(&settings).or_exit(BAD_USAGE) {
                    return Ok(failure.report());
                }
                let run = InstanceDaemon::of(instance)?.run(
                    &folder,
                    user.as_deref(),
                    settings,
                    &command,
                    &container,
                    sandbox.quiet,
                );
                return Ok(run.or_exit(NO_SANDBOX).unwrap_or_else(Failure::report));
            }
            Self::List { folder, listing } => {
                let rows = block_on(AdminClient::of(&instance)?.sandboxes(folder.as_ref().map(Folder::as_str)))?;
                listing.print(
                    rows,
                    &["id", "name", "folder", "user", "connections", "expires_at"],
                    "no sandboxes",
                )
            }
            Self::Delete { id } => {
                block_on(AdminClient::of(&instance)?.delete(&id))?;
                print(&format!("deleted {id}\n"))
            }
        }
        .map(|()| ExitCode::SUCCESS)
    }
}
