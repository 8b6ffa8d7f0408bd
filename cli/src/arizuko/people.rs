//! `arizuko user`, `grant` and `invite`.

use anyhow::{Result, bail};
use serde_json::json;

use super::control::Control;
use crate::instance::Instance;
use crate::listing::Listing;
use crate::terminal::{inert, print, read_new_password, say};

#[derive(clap::Subcommand)]
pub(super) enum User {
    /// Add a user, with a password from standard input or a hidden prompt
    #[command(alias = "create")]
    Add {
        /// What they log in as
        username: String,
        /// What backends and the dashboard call them
        #[arg(long)]
        name: Option<String>,
        /// Also grant role:operator
        #[arg(long)]
        operator: bool,
    },
    /// Show every user
    List(Listing),
    /// Set a new password, and end their sessions
    Password {
        /// A username, or a subject such as github:octocat
        user: String,
    },
    /// Print a link with which they choose a new password, once
    ResetLink {
        /// A username, or a subject such as github:octocat
        user: String,
        /// How long it lasts, as in 30m, 8h or 7d
        #[arg(long, value_name = "TIME", default_value = "1d", value_parser = crackbox::load::seconds)]
        ttl: u32,
    },
    /// Show where they are signed in
    Sessions {
        /// A username, or a subject such as github:octocat
        user: String,
        #[command(flatten)]
        listing: Listing,
    },
    /// End their sessions
    SignOut {
        /// A username, or a subject such as github:octocat
        user: String,
        /// Only this one, as `sessions` shows it
        #[arg(long, value_name = "ID")]
        session: Option<String>,
    },
    /// Show the apps of a running proxyd that they may open
    Apps {
        /// A username, or a subject such as github:octocat
        user: String,
        #[command(flatten)]
        listing: Listing,
    },
    /// Delete a user with their grants, sessions and secrets
    Delete {
        /// A username, or a subject such as github:octocat
        user: String,
    },
}

#[derive(clap::Subcommand)]
pub(super) enum Grant {
    /// Give a user a group
    #[command(alias = "create")]
    Add {
        /// A username, or a subject such as github:octocat
        user: String,
        /// A folder, a glob such as 'corp/**', or role:operator
        scope: String,
        /// Let them manage the secrets, and narrow the rules, of those folders
        #[arg(long)]
        admin: bool,
        /// Take the subject as it is written, though no login leads to it
        #[arg(long)]
        as_written: bool,
    },
    /// Take a group away, and end that user's open streams
    #[command(alias = "remove")]
    Delete {
        /// A username, or a subject such as github:octocat
        user: String,
        /// A folder, a glob such as 'corp/**', or role:operator
        scope: String,
    },
    /// Show one user's grants, or everyone's
    List {
        /// A username, or a subject such as github:octocat
        user: Option<String>,
        #[command(flatten)]
        listing: Listing,
    },
}

#[derive(clap::Subcommand)]
pub(super) enum Invite {
    /// Print a link that gives a grant to whoever accepts it
    #[command(alias = "add")]
    Create {
        /// A folder, a glob such as 'corp/**', or role:operator
        scope: String,
        /// Let them manage the secrets, and narrow the rules, of those folders
        #[arg(long)]
        admin: bool,
        /// How many people can accept it
        #[arg(long, default_value_t = 1)]
        uses: u16,
        /// How long it lasts, as in 30m, 8h or 7d
        #[arg(long, value_name = "TIME", default_value = "7d", value_parser = crackbox::load::seconds)]
        ttl: u32,
    },
    /// Show those that can still be used
    List(Listing),
    /// Withdraw one
    Delete {
        /// As `list` shows it
        id: String,
    },
}

impl User {
    pub(super) fn run(self, instance: &Instance) -> Result<()> {
        let control = Control::open(instance)?;
        match self {
            Self::List(listing) => {
                let rows = control.list("users", json!({}))?;
                listing.print(rows, &["sub", "name", "accounts", "created_at"], "no users")
            }
            Self::Add {
                username,
                name,
                operator,
            } => {
                let password = read_new_password()?;
                let input = json!({"username": username, "name": name, "password": *password});
                let made = control.change("users.create", input)?;
                if operator {
                    control.change("grants.create", json!({"sub": made["sub"], "scope": "role:operator"}))?;
                }
                print(&format!("added {}\n", made["sub"].as_str().unwrap_or_default()))
            }
            Self::Password { user } => {
                let sub = subject(&user);
                let password = read_new_password()?;
                control.change("users.update", json!({"sub": sub, "password": *password}))?;
                print(&format!("changed the password of {}\n", inert(&sub)))
            }
            Self::ResetLink { user, ttl } => {
                let made = control.change("users.reset_password", json!({"sub": subject(&user), "ttl": ttl}))?;
                print(&format!("{}\n", made["url"].as_str().unwrap_or_default()))
            }
            Self::Sessions { user, listing } => {
                let rows = control.pages("users.sessions", "sessions", json!({"sub": subject(&user)}))?;
                listing.print(rows, &["id", "began_at", "address", "browser"], "no sessions")
            }
            Self::Apps { user, listing } => {
                let rows = control.pages_of_daemon("/v1/grants/apps", "apps", json!({"sub": subject(&user)}))?;
                listing.print(rows, &["title", "url"], "no apps")
            }
            Self::SignOut {
                user,
                session: Some(id),
            } => {
                control.change("users.end_session", json!({"sub": subject(&user), "id": id}))?;
                print("ended the session\n")
            }
            Self::SignOut { user, session: None } => {
                let sub = subject(&user);
                control.change("users.update", json!({"sub": sub, "sign_out": true}))?;
                print(&format!("signed out {}\n", inert(&sub)))
            }
            Self::Delete { user } => {
                let sub = subject(&user);
                control.change("users.delete", json!({"sub": sub}))?;
                print(&format!("deleted {}\n", inert(&sub)))
            }
        }
    }
}

impl Grant {
    pub(super) fn run(self, instance: &Instance) -> Result<()> {
        let control = Control::open(instance)?;
        let line = match self {
            Self::List { user, listing } => {
                let rows = control.list("grants", json!({"sub": user.as_deref().map(subject)}))?;
                return listing.print(
                    rows,
                    &["sub", "scope", "admin", "granted_by", "granted_at"],
                    "no grants",
                );
            }
            Self::Add {
                user,
                scope,
                admin,
                as_written,
            } => {
                let sub = if as_written { user } else { grantee(&control, &user)? };
                let input = json!({"sub": sub, "scope": scope, "admin": admin, "as_written": as_written});
                if let Some(note) = control.change("grants.create", input)?["note"].as_str() {
                    say!("{}", inert(note));
                }
                format!("granted {scope} to {sub}")
            }
            Self::Delete { user, scope } => {
                control.change("grants.delete", json!({"sub": subject(&user), "scope": scope}))?;
                format!("took {scope} from {}", subject(&user))
            }
        };
        print(&(inert(&line) + "\n"))
    }
}

impl Invite {
    pub(super) fn run(self, instance: &Instance) -> Result<()> {
        let control = Control::open(instance)?;
        match self {
            Self::List(listing) => listing.print(
                control.list("invites", json!({}))?,
                &["id", "scope", "admin", "uses_left", "expires_at"],
                "no invites",
            ),
            Self::Create {
                scope,
                admin,
                uses,
                ttl,
            } => {
                let made = control.change(
                    "invites.create",
                    json!({"scope": scope, "admin": admin, "uses": uses, "ttl": ttl}),
                )?;
                print(&format!("{}\n", made["url"].as_str().unwrap_or_default()))
            }
            Self::Delete { id } => {
                control.change("invites.delete", json!({"id": id}))?;
                print("withdrawn\n")
            }
        }
    }
}

/// As `subject`, but a bare name that only users of other providers have is surely not meant for a local user to come.
fn grantee(control: &Control, user: &str) -> Result<String> {
    let sub = subject(user);
    if user.contains(':') || control.call("users.get", json!({"sub": sub})).is_ok() {
        return Ok(sub);
    }
    let ending = format!(":{}", user.trim().to_lowercase());
    let users = control.list("users", json!({}))?;
    let mut known = users.iter().filter_map(|known| known["sub"].as_str());
    match known.find(|known| known.to_lowercase().ends_with(&ending)) {
        Some(namesake) => bail!("there is no {sub}; write {namesake}, or {sub} for one who is yet to come"),
        None => Ok(sub),
    }
}

/// The subject that `user` stands for. A name without a provider is a local user's.
fn subject(user: &str) -> String {
    if user.contains(':') {
        user.trim().into()
    } else {
        format!("local:{}", user.trim().to_lowercase())
    }
}
