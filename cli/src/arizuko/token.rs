//! `arizuko token`: chat links and webhooks.

use anyhow::{Context, Result, ensure};
use crackbox_policy::Folder;
use crackbox_store::RouteToken;
use crackbox_store::legacy::OldRow;
use serde_json::{Value, json};

use super::control::Control;
use crate::instance::Instance;
use crate::listing::Listing;
use crate::terminal::{inert, print};

#[derive(clap::Subcommand)]
pub(super) enum Verb {
    /// Make one, and show it once
    #[command(subcommand)]
    Issue(Kind),
    /// Show those that a folder owns, or all
    List {
        /// As in corp/eng
        folder: Option<String>,
        #[command(flatten)]
        listing: Listing,
    },
    /// Revoke every token of a jid, and close their streams
    Revoke {
        /// Where it leads, as `list` shows it: web:FOLDER or hook:FOLDER/LABEL
        jid: String,
        /// Only those that this folder issued
        owner_folder: Option<String>,
    },
}

#[derive(clap::Subcommand)]
pub(super) enum Kind {
    /// A link to a web chat
    Chat {
        /// The folder that gets its messages
        folder: String,
        /// Tells it apart from other links to the folder
        suffix: Option<String>,
        #[command(flatten)]
        terms: Terms,
    },
    /// A URL for a webhook
    #[command(alias = "hook")]
    Webhook {
        /// The folder that gets its messages
        folder: String,
        /// Who will be sending, as in github
        label: String,
        /// Tells it apart from other links to the folder
        suffix: Option<String>,
        #[command(flatten)]
        terms: Terms,
    },
}

#[derive(clap::Args)]
pub(super) struct Terms {
    /// Issue it from this folder above [default: the folder itself]
    #[arg(long, value_name = "FOLDER")]
    owner: Option<String>,
    /// End it after this long, as in 30m, 8h or 7d
    #[arg(long, value_name = "TIME", value_parser = crackbox::load::seconds)]
    ttl: Option<u32>,
    /// Instructions for whoever reads its messages
    #[arg(long, short, value_name = "TEXT")]
    context: Option<String>,
}

impl Verb {
    pub(super) fn run(self, instance: &Instance) -> Result<()> {
        let control = Control::open(instance)?;
        match self {
            Self::Issue(Kind::Chat { folder, suffix, terms }) => {
                issue(&control, "issue_chat_link", terms.input(&folder, suffix.as_deref()))
            }
            Self::Issue(Kind::Webhook {
                folder,
                label,
                suffix,
                terms,
            }) => {
                let mut input = terms.input(&folder, suffix.as_deref());
                input["source_label"] = json!(label);
                issue(&control, "issue_webhook", input)
            }
            Self::List { folder, listing } => {
                let mut rows = control.pages("list_tokens", "tokens", json!({"owner_folder": folder}))?;
                for row in &mut rows {
                    let is_webhook = row["jid"].as_str().is_some_and(|jid| jid.starts_with("hook:"));
                    row["kind"] = json!(if is_webhook { "webhook" } else { "chat" });
                    row["created"] = row["created_at"].clone();
                }
                listing.print(rows, &["jid", "kind", "created", "expires_at"], "(no tokens)")
            }
            Self::Revoke { jid, owner_folder } => {
                control.change("revoke_token", json!({"jid": jid, "owner_folder": owner_folder}))?;
                print(&format!("revoked: {}\n", inert(&jid)))
            }
        }
    }
}

impl Terms {
    /// The input that both kinds of link share.
    fn input(&self, folder: &str, suffix: Option<&str>) -> Value {
        json!({
            "owner_folder": self.owner,
            "target_folder": folder,
            "jid_suffix": suffix,
            "ttl": self.ttl,
            "context": self.context,
        })
    }
}

fn issue(control: &Control, operation: &str, input: Value) -> Result<()> {
    let made = control.change(operation, input)?;
    let [jid, token, url] = ["jid", "token", "url"].map(|key| inert(made[key].as_str().unwrap_or_default()));
    print(&format!("jid:   {jid}\ntoken: {token}\nurl:   {url}\n"))
}

/// A row of the original's `route_tokens`, with the folder that the original read from its jid.
pub(super) fn old_token(row: &OldRow) -> Result<RouteToken> {
    ensure!(
        matches!(&*row.text("kind"), "" | "route"),
        "it is a pairing token, not a link"
    );
    let jid = row.text("jid");
    let folder: Folder = folder_of(&jid).context("its jid is neither web: nor hook:")?.parse()?;
    let hash = row.bytes("token_hash");
    ensure!(hash.len() == 32, "its hash is not a SHA-256");
    let owner_folder: Folder = row.text("owner_folder").parse()?;
    Ok(RouteToken {
        token_hash: hex::encode(hash),
        jid,
        folder: folder.as_str().into(),
        owner_folder: owner_folder.as_str().into(),
        created_at: row.time("created_at"),
        expires_at: None,
        // PostgreSQL cannot store a NUL.
        context: row.text("context").replace('\0', ""),
    })
}

/// The folder in `web:FOLDER` or `hook:FOLDER/LABEL`.
fn folder_of(jid: &str) -> Option<&str> {
    if let Some(folder) = jid.strip_prefix("web:") {
        return Some(folder);
    }
    let (folder, _label) = jid.strip_prefix("hook:")?.rsplit_once('/')?;
    Some(folder)
}
