//! `arizuko secret` and `arizuko user-secret`. Nothing here prints a value.

use anyhow::{Context, Result, ensure};
use crackbox::SecretSpec;
use crackbox_store::{Scope, Store, StoredSecret, timestamp};
use serde_json::json;
use zeroize::Zeroizing;

use super::control::{Control, recorded};
use crate::instance::Instance;
use crate::listing::Listing;
use crate::policy::pieces;
use crate::terminal::{inert, print, read_hidden, say};

#[derive(Clone, Copy)]
pub(super) enum Owner {
    Folder,
    User,
}

#[derive(clap::Subcommand)]
pub(super) enum Verb {
    /// Store a secret, or rotate it. Its hosts must be allowed separately
    Set(Set),
    /// Show names and hosts
    List {
        /// A folder such as corp/eng; for user-secret, a user's subject such as github:octocat
        #[arg(value_name = "FOLDER|USER")]
        owner: String,
        /// Also show those that a folder gets from the folders above it
        #[arg(long)]
        inherited: bool,
        #[command(flatten)]
        listing: Listing,
    },
    /// Remove a secret, and close the requests that are using it
    Delete {
        /// A folder such as corp/eng; for user-secret, a user's subject such as github:octocat
        #[arg(value_name = "FOLDER|USER")]
        owner: String,
        /// Its name
        key: String,
    },
    /// Seal everything in the store again, under the first key of SECRETS_KEY
    Reseal {
        /// Delete what no key opens, after a key was lost
        #[arg(long)]
        drop_unreadable: bool,
    },
}

#[derive(clap::Args)]
pub(super) struct Set {
    /// A folder such as corp/eng; for user-secret, a user's subject such as github:octocat
    #[arg(value_name = "FOLDER|USER")]
    owner: String,
    /// The variable in which sandboxes find its placeholder
    key: String,
    /// A host that it is swapped in for; exact unless written *.example.com
    #[arg(long, value_name = "HOST[:PORT]", required = true)]
    domain: Vec<String>,
    /// Swap it in this header alone [default: the usual credential headers]
    #[arg(long, value_name = "FIELD")]
    header: Vec<String>,
    /// Also swap in header:FIELD, path, query, body or plain-http; exclusive refuses other credentials; user:NAME names your own login to it
    #[arg(long)]
    option: Vec<String>,
    /// Other users can see it in the process list [default: standard input, or a hidden prompt]
    #[arg(long, short, allow_hyphen_values = true)]
    value: Option<String>,
}

impl Owner {
    fn scope(self, text: &str) -> Result<Scope> {
        Ok(match self {
            Self::Folder => Scope::folder(&text.parse()?),
            Self::User => Scope::user(text)?,
        })
    }
}

impl Verb {
    pub(super) fn run(self, instance: &Instance, kind: Owner) -> Result<()> {
        let store = instance.open_store()?;
        match self {
            Self::Set(set) => {
                let secret = set.into_secret(kind)?;
                let detail = json!({"scope": secret.scope.as_str(), "key": secret.name, "domains": secret.hosts});
                recorded(&store, "secrets.set", detail, |store| Ok(store.set_secret(&secret)?))?;
                if let Some(warning) = signing_warning(&secret) {
                    say!("{warning}");
                }
                print(&format!("set {}/{}\n", inert(secret.scope.as_str()), secret.name))
            }
            Self::List {
                owner,
                inherited: true,
                listing,
            } if matches!(kind, Owner::Folder) => {
                let rows = Control::open(instance)?.list("secrets", json!({"folder": owner, "inherited": true}))?;
                listing.print(rows, &["key", "scope", "created_at", "domains"], "no secrets")
            }
            Self::List { owner, listing, .. } => list(&store, &kind.scope(&owner)?, &listing),
            Self::Delete { owner, key } => delete(&store, &kind.scope(&owner)?, &key),
            Self::Reseal { drop_unreadable } => reseal(&store, drop_unreadable),
        }
    }
}

fn signing_warning(stored: &StoredSecret) -> Option<String> {
    let spec = SecretSpec::from_stored(stored, None).ok()?;
    spec.build().ok()?.signing_warning()
}

fn list(store: &Store, scope: &Scope, listing: &Listing) -> Result<()> {
    let secrets = store.read(|store| store.secrets(Some(scope.as_str())))?;
    let row = |secret: &StoredSecret| {
        json!({
            "key": secret.name,
            "created_at": timestamp(secret.created_at),
            "domains": secret.hosts,
            "options": secret.options,
        })
    };
    let rows = secrets.iter().map(row).collect();
    listing.print(rows, &["key", "created_at", "domains"], "no secrets")?;
    // A secret that cannot be opened is listed like any other, and then makes the command fail.
    for secret in secrets {
        secret.value?;
    }
    Ok(())
}

fn delete(store: &Store, scope: &Scope, key: &str) -> Result<()> {
    let key = StoredSecret::checked_name(key)?;
    let detail = json!({"scope": scope.as_str(), "key": key});
    recorded(store, "secrets.delete", detail, |store| {
        ensure!(store.delete_secret(scope, key)?, "there is no secret {scope}/{key}");
        Ok(())
    })?;
    print(&format!("deleted {}/{key}\n", inert(scope.as_str())))
}

fn reseal(store: &Store, drop_unreadable: bool) -> Result<()> {
    let detail = json!({"drop_unreadable": drop_unreadable});
    let outcome = recorded(store, "secrets.reseal", detail, |store| {
        Ok(store.reseal(drop_unreadable)?)
    });
    let count = outcome.context("nothing was changed; --drop-unreadable deletes what cannot be opened")?;
    if count.dropped > 0 {
        say!("deleted {} rows that no key opened", count.dropped);
    }
    print(&format!("resealed {} rows\n", count.resealed))
}

impl Set {
    fn into_secret(self, kind: Owner) -> Result<StoredSecret> {
        let scope = kind.scope(&self.owner)?;
        let name = StoredSecret::checked_name(&self.key)?;
        let headers = self
            .header
            .iter()
            .flat_map(|list| pieces(list))
            .map(|field| format!("only-header:{field}"));
        let options: Vec<_> = self.option.into_iter().chain(headers).collect();
        let value = match self.value {
            Some(value) => Zeroizing::new(value),
            None => read_hidden(&format!("value of {name}"))?,
        };
        Ok(StoredSecret::new(scope, name, &value)?.for_hosts(&self.domain, &options)?)
    }
}
