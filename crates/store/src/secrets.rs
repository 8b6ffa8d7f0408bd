//! Secrets, by folder and by user.

use std::collections::BTreeMap;
use std::fmt;

use crackbox_policy::Folder;
use zeroize::Zeroizing;

use crate::error::{Result, StoreError};
use crate::seal::{SECRETS, Sealed};
use crate::{Topic, Transaction};

/// The Go original's name for the folder whose secrets every other inherits.
const ROOT: &str = "root";
const MAX_USER: usize = 256;

/// Whose a secret is: `folder/<folder>` or `user/<subject>`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Scope(String);

#[derive(Clone)]
pub struct StoredSecret {
    pub scope: Scope,
    pub name: String,
    /// Neither a host nor an option holds a space. With no host, the secret is kept but never used.
    pub hosts: Vec<String>,
    pub options: Vec<String>,
    pub created_at: i64,
    /// A row that cannot be opened still hides those that it overrides.
    pub value: Result<Zeroizing<String>>,
}

impl Scope {
    pub fn folder(folder: &Folder) -> Self {
        Self::of_path(folder.as_str())
    }

    pub fn user(subject: &str) -> Result<Self> {
        let subject = subject.trim();
        if subject.is_empty() || subject.len() > MAX_USER || subject.contains(char::is_control) {
            return Err(StoreError::Invalid("a user is one line of at most 256 bytes, as in github:octocat".into()));
        }
        Ok(Self(format!("user/{subject}")))
    }

    /// The scopes that a sandbox draws on; a later one overrides an earlier.
    pub fn chain(folder: Option<&Folder>, user: Option<&str>) -> Result<Vec<Self>> {
        let folders = folder.into_iter().flat_map(Folder::lineage).map(|path| Ok(Self::of_path(path)));
        folders.chain(user.map(Self::user)).collect()
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    fn of_path(path: &str) -> Self {
        Self(format!("folder/{}", if path.is_empty() { ROOT } else { path }))
    }
}

impl StoredSecret {
    /// Of the secrets of a [`Scope::chain`], in its order, the winner for each name.
    pub fn overlay<'a>(secrets: impl IntoIterator<Item = &'a Self>) -> impl Iterator<Item = &'a Self> {
        let mut winners = BTreeMap::new();
        for secret in secrets {
            winners.insert(&secret.name, secret);
        }
        winners.into_values().filter(|secret| !secret.hosts.is_empty())
    }
}

impl Transaction<'_> {
    pub fn set_secret(&self, secret: &StoredSecret) -> Result<()> {
        let (hosts, options) = (secret.hosts.join(" "), secret.options.join(" "));
        let identity = [secret.scope.as_str(), &secret.name, &hosts, &options];
        let Sealed { key_id, bytes } = self.seal(SECRETS, &identity, secret.value.clone()?.as_bytes())?;
        let rest = [secret.created_at.into(), key_id.into(), bytes.into()];
        let row: Vec<_> = identity.map(Into::into).into_iter().chain(rest).collect();
        let statement = "INSERT INTO secrets VALUES ($1, $2, $3, $4, $5, $6, $7) ON CONFLICT (scope, name)
                         DO UPDATE SET hosts = $3, options = $4, created_at = $5, key_id = $6, sealed = $7";
        self.announce(self.sql.execute(statement, &row)?, Topic::Secrets, secret.scope.as_str()).map(drop)
    }

    /// Returns whether it was there. It needs no key.
    pub fn delete_secret(&self, scope: &Scope, name: &str) -> Result<bool> {
        let key = [scope.as_str().into(), name.into()];
        let deleted = self.sql.execute("DELETE FROM secrets WHERE scope = $1 AND name = $2", &key)?;
        self.announce(deleted, Topic::Secrets, scope.as_str())
    }

    /// One scope's own secrets, or every scope's.
    pub fn secrets(&self, scope: Option<&str>) -> Result<Vec<StoredSecret>> {
        let filter = if scope.is_some() { "WHERE scope = $1" } else { "" };
        let statement = format!(
            "SELECT scope, name, hosts, options, created_at, key_id, sealed FROM secrets {filter} ORDER BY scope, name"
        );
        let words = |text: &str| text.split_whitespace().map(Into::into).collect();
        let rows = self.sql.query(&statement, scope.map(Into::into).as_slice())?;
        rows.into_iter()
            .map(|mut row| {
                let [scope, name, hosts, options] = [row.text()?, row.text()?, row.text()?, row.text()?];
                let (created_at, sealed) = (row.integer()?, Sealed { key_id: row.text()?, bytes: row.bytes()? });
                let plain = self.unseal(SECRETS, &[&scope, &name, &hosts, &options], sealed);
                let value = plain.map(|plain| Zeroizing::new(String::from_utf8_lossy(&plain).into_owned()));
                Ok(StoredSecret {
                    scope: Scope(scope),
                    name,
                    hosts: words(&hosts),
                    options: words(&options),
                    created_at,
                    value,
                })
            })
            .collect()
    }

    /// The secrets that a sandbox with this [`Scope::chain`] gets.
    pub fn secrets_for(&self, chain: &[Scope]) -> Result<Vec<StoredSecret>> {
        let lists = chain.iter().map(|scope| self.secrets(Some(scope.as_str()))).collect::<Result<Vec<_>>>()?;
        Ok(StoredSecret::overlay(lists.iter().flatten()).cloned().collect())
    }
}

impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
