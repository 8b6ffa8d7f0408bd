//! The `[login]` table as it is written: where an agent keeps its login, and how that is used and renewed.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use serde::Deserialize;
use serde_json::Value;

use crate::load::sources::below_home;
use crate::oauth::{Endpoint, JsonLayout, LockPaths, Network};

/// In the name of a lock, it stands for the agent's folder.
const FOLDER: &str = "{folder}";

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(in crate::load) struct LoginTable {
    /// What the user is told to do when there is no login.
    pub(super) how: String,
    folder: String,
    pub(super) folder_variable: Option<String>,
    file: String,
    #[serde(default)]
    pub(super) refuse: Vec<String>,
    /// Variables with which the agent needs no login of its own.
    #[serde(default)]
    other_providers: Vec<String>,
    /// A list of the endings of keys that the user has told the agent not to use.
    pub(super) declined: Option<Spot>,
    #[serde(default)]
    pub(super) key: Vec<KeyTable>,
    pub(super) oauth: Option<SubscriptionTable>,
}

/// A place in one of the agent's files.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct Spot {
    /// With none, it is the login file.
    file: Option<String>,
    /// The file's name when the agent's folder has been moved.
    file_if_moved: Option<String>,
    pub(super) at: String,
}

/// Where the user may have a key: `at` a place in a file, or else in the variable that `secret` names.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct KeyTable {
    pub(super) secret: String,
    pub(super) hosts: Vec<String>,
    pub(super) placeholder: Option<String>,
    file: Option<String>,
    file_if_moved: Option<String>,
    at: Option<String>,
    #[serde(default)]
    pub(super) fallback: bool,
    /// If the login file says this, the key is the login, whatever else is there.
    #[serde(default)]
    chosen_by: BTreeMap<String, String>,
    /// Where a stand-in for the login file has the placeholder, and what else it has.
    pub(super) put_at: Option<String>,
    #[serde(default)]
    pub(super) set: BTreeMap<String, String>,
}

/// How the login file holds the tokens of a subscription.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct SubscriptionTable {
    pub(super) secret: String,
    pub(super) hosts: Vec<String>,
    /// The places that hold no credential, and that the stand-in has too.
    #[serde(default)]
    pub(super) copy: Vec<String>,
    pub(super) token_url: String,
    access_token: String,
    refresh_token: String,
    id_token: Option<String>,
    #[serde(default)]
    pub(super) id_claims: Vec<String>,
    expires_at: Option<String>,
    refreshed_at: Option<String>,
    scopes: Option<String>,
    #[serde(default)]
    lock_folders: Vec<String>,
    #[serde(default)]
    lock_files: Vec<String>,
    #[serde(default)]
    send: BTreeMap<String, String>,
}

impl LoginTable {
    pub(in crate::load) fn parse(json: &str) -> Result<Self> {
        let table: Self = serde_json::from_value(serde_json::from_str(json)?)?;
        ensure!(
            !table.key.is_empty() || table.oauth.is_some(),
            "add [[login.key]], [login.oauth] or both"
        );
        ensure!(!table.file.contains('/'), "write file as a name in the folder");
        ensure!(
            table.folder.starts_with(['~', '/']),
            "write folder as an absolute path, or one that starts with ~"
        );
        let credentials = table.places_of_credentials();
        let copied = table.oauth.iter().flat_map(|oauth| &oauth.copy);
        let of_keys = table
            .key
            .iter()
            .flat_map(|key| key.at.iter().chain(&key.put_at).chain(key.set.keys()));
        for place in credentials.iter().chain(copied.clone()).chain(of_keys) {
            ensure!(
                place.starts_with('/'),
                "write a place in the file as /key/key, and not as {place:?}"
            );
        }
        for copied in copied {
            let is_inside = |place: &String| format!("{place}/").starts_with(&format!("{copied}/"));
            ensure!(
                !credentials.iter().any(is_inside),
                "copy would give the sandbox the credential in {copied}"
            );
        }
        if let Some(oauth) = &table.oauth {
            Endpoint::locate(&oauth.token_url)?;
            ensure!(
                oauth.token_url.starts_with("https://"),
                "token-url must start with https://"
            );
        }
        Ok(table)
    }

    pub(super) fn folder(&self) -> PathBuf {
        let folder = match self.moved_folder() {
            Some(moved) => moved.into(),
            None => below_home(&self.folder).unwrap_or_else(|| self.folder.clone().into()),
        };
        std::path::absolute(&folder).unwrap_or(folder)
    }

    pub(super) fn path(&self) -> PathBuf {
        self.folder().join(&self.file)
    }

    pub(super) fn path_of(&self, spot: &Spot) -> PathBuf {
        let moved = spot.file_if_moved.as_ref().filter(|_| self.moved_folder().is_some());
        let name = moved.or(spot.file.as_ref()).unwrap_or(&self.file);
        below_home(name).unwrap_or_else(|| self.folder().join(name))
    }

    pub(super) fn has_other_provider(&self) -> bool {
        self.other_providers.iter().any(|name| value_of(name).is_some())
    }

    fn moved_folder(&self) -> Option<OsString> {
        value_of(self.folder_variable.as_ref()?)
    }

    /// Those in the login file.
    pub(super) fn places_of_credentials(&self) -> Vec<String> {
        let in_login_file = self.key.iter().filter(|key| key.file.is_none());
        let mut places = Vec::from_iter(in_login_file.filter_map(|key| key.at.clone()));
        if let Some(oauth) = &self.oauth {
            places.extend([oauth.access_token.clone(), oauth.refresh_token.clone()]);
            places.extend(oauth.id_token.clone());
        }
        places
    }

    pub(super) fn locks(&self, oauth: &SubscriptionTable) -> LockPaths {
        // Claude Code names a lock after the folder that a link leads to.
        let folder = self.folder().canonicalize().unwrap_or_else(|_| self.folder());
        let locate = |name: &String| folder.join(name.replace(FOLDER, &folder.to_string_lossy()));
        LockPaths {
            folders: oauth.lock_folders.iter().map(locate).collect(),
            files: oauth.lock_files.iter().map(locate).collect(),
        }
    }
}

fn value_of(variable: &str) -> Option<OsString> {
    std::env::var_os(variable).filter(|value| !value.is_empty())
}

impl KeyTable {
    pub(super) fn spot(&self) -> Option<Spot> {
        Some(Spot {
            file: self.file.clone(),
            file_if_moved: self.file_if_moved.clone(),
            at: self.at.clone()?,
        })
    }

    pub(super) fn is_chosen_by(&self, document: &Value) -> bool {
        let says = |(place, text): (&String, &String)| document.pointer(place).is_some_and(|found| found == text);
        !self.chosen_by.is_empty() && self.chosen_by.iter().all(says)
    }
}

impl SubscriptionTable {
    pub(super) fn layout(&self) -> JsonLayout {
        JsonLayout {
            access_token: self.access_token.clone(),
            refresh_token: self.refresh_token.clone(),
            id_token: self.id_token.clone(),
            expires_at: self.expires_at.clone(),
            refreshed_at: self.refreshed_at.clone(),
            scopes: self.scopes.clone(),
        }
    }

    pub(super) fn endpoint(&self, network: &Network) -> Endpoint {
        let fields = self
            .send
            .iter()
            .map(|(name, value)| (name.clone(), value.clone().into()));
        Endpoint {
            url: self.token_url.clone(),
            takes_json: true,
            fields: fields.collect(),
            basic: None,
            network: network.clone(),
        }
    }
}
