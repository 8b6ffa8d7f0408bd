//! The operations on secrets. Values go in and never come out.

use std::collections::BTreeMap;

use crackbox_policy::Folder;
use crackbox_store::{Scope, StoredSecret, timestamp};
use http::StatusCode;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::operation::{Call, Done, Operation, parsed};
use super::page::{Listed, PAGE_SIZE, Page};
use crate::problem::Problem;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct List {
    /// A folder's; with neither this nor user, your own.
    folder: Option<String>,
    user: Option<String>,
    /// With those that the folder gets from the folders above it.
    #[serde(default)]
    inherited: bool,
    #[serde(default)]
    after: String,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Set {
    /// A folder's; with neither this nor user, your own.
    folder: Option<String>,
    user: Option<String>,
    /// The variable in which sandboxes find its placeholder.
    #[schemars(example = &"API_KEY")]
    key: String,
    #[schemars(extend("writeOnly" = true), example = &"the-real-one")]
    value: String,
    /// The hosts that it is swapped in for; they must be allowed separately.
    #[schemars(example = ["api.example.com"])]
    domains: Vec<String>,
    /// Swap it in this header alone.
    header: Option<String>,
    #[serde(default)]
    options: Vec<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Delete {
    key: String,
    folder: Option<String>,
    user: Option<String>,
}

#[derive(Serialize, JsonSchema)]
struct Shown {
    scope: String,
    key: String,
    domains: Vec<String>,
    options: Vec<String>,
    created_at: String,
    /// Whether it belongs to a folder above the one that was asked for.
    is_inherited: bool,
    /// The scope above whose secret of this name it takes the place of.
    #[serde(skip_serializing_if = "Option::is_none")]
    overrides: Option<String>,
}

pub(super) fn operations() -> Vec<Operation> {
    vec![
        Operation::new(
            "secrets.list",
            "GET /v1/secrets 200",
            "List the names and hosts of secrets",
            list,
        )
        .for_users(),
        Operation::new("secrets.set", "POST /v1/secrets 201", "Store or rotate a secret", set).for_users(),
        Operation::new(
            "secrets.delete",
            "DELETE /v1/secrets/{key} 204",
            "Delete a secret",
            delete,
        )
        .for_users(),
    ]
}

fn list(call: &Call<'_>, input: List) -> Result<Page<Shown>, Problem> {
    let own = permitted_scope(call, input.folder.clone(), input.user)?;
    let chain = match input.folder {
        Some(folder) if input.inherited => Scope::chain(Some(&parsed(&folder)?), None)?,
        _ => vec![own.clone()],
    };
    let mut by_name: BTreeMap<String, Shown> = BTreeMap::new();
    for scope in chain {
        for secret in call.store.secrets(Some(scope.as_str()))? {
            let above = by_name.remove(&secret.name).map(|above| above.scope);
            let shown = Shown {
                is_inherited: scope != own,
                overrides: above.filter(|above| above != scope.as_str()),
                ..secret.into()
            };
            by_name.insert(shown.key.clone(), shown);
        }
    }
    Ok(Page::of(
        by_name.into_values().filter(|secret| secret.key > input.after),
        PAGE_SIZE,
    ))
}

fn set(call: &Call<'_>, input: Set) -> Result<Shown, Problem> {
    let value = zeroize::Zeroizing::new(input.value);
    let mut options = input.options;
    if let Some(header) = input.header
        && !header.trim().is_empty()
    {
        options.push(format!("only-header:{header}"));
    }
    let scope = permitted_scope(call, input.folder, input.user)?;
    let secret = StoredSecret::new(scope, &input.key, &value)?.for_hosts(&input.domains, &options)?;
    call.store.set_secret(&secret)?;
    Ok(secret.into())
}

fn delete(call: &Call<'_>, Delete { key, folder, user }: Delete) -> Result<Done, Problem> {
    let was_there = call
        .store
        .delete_secret(&permitted_scope(call, folder, user)?, key.trim())?;
    if !was_there {
        return Err(Problem::new(StatusCode::NOT_FOUND, "no such secret"));
    }
    Ok(Done {})
}

/// Whose secrets are meant, if the asker may manage them.
fn permitted_scope(call: &Call<'_>, folder: Option<String>, user: Option<String>) -> Result<Scope, Problem> {
    match (folder, user) {
        (Some(_), Some(_)) => Err(Problem::bad_request("give folder or user, not both")),
        (Some(folder), None) => {
            let folder: Folder = parsed(&folder)?;
            let global = Folder::default();
            // The secrets of `root` are everyone's, so administering a folder of that name is not enough.
            let is_everyones = Scope::folder(&folder) == Scope::folder(&global);
            call.require_admin(if is_everyones { &global } else { &folder })?;
            Ok(Scope::folder(&folder))
        }
        (None, Some(user)) if user.trim() != call.asker.sub && !call.asker.is_operator => {
            Err(Problem::new(StatusCode::FORBIDDEN, "those are another user's secrets"))
        }
        (None, user) => Ok(Scope::user(user.as_ref().unwrap_or(&call.asker.sub))?),
    }
}

impl From<StoredSecret> for Shown {
    fn from(secret: StoredSecret) -> Self {
        Self {
            scope: secret.scope.to_string(),
            key: secret.name,
            domains: secret.hosts,
            options: secret.options,
            created_at: timestamp(secret.created_at),
            is_inherited: false,
            overrides: None,
        }
    }
}

impl Listed for Shown {
    const PLURAL: &'static str = "secrets";

    fn cursor(&self) -> String {
        self.key.clone()
    }
}
