//! What the daemons and the CLI share on disk.
//!
//! Everything happens in a [`Transaction`], whose methods are grouped by table. Their SQL is portable; only `sqlite`
//! knows the engine. Every call blocks, so daemons keep a snapshot and follow [`Changes`] on a thread of their own.
#![forbid(unsafe_code)]

mod changes;
mod error;
mod history;
pub mod legacy;
mod people;
mod routes;
mod rules;
mod sandboxes;
mod seal;
mod secrets;
mod sessions;
mod sql;
mod sqlite;
mod tokens;
mod vault;

use std::cell::OnceCell;
use std::path::Path;

use parking_lot::Mutex;

pub use self::changes::{Changes, Cursor, Follower, Topic};
pub use self::error::{Result, StoreError};
pub use self::history::{Decision, Mutation};
pub use self::people::{Grant, User};
pub use self::routes::{RouteFilter, StoredRoute};
pub use self::rules::{Effect, StoredRule};
use self::seal::Keyring;
pub use self::seal::{KeySource, Resealed};
pub use self::secrets::{Scope, StoredSecret};
pub use self::sessions::{Invite, Session};
use self::sql::Sql;
use self::sqlite::Sqlite;
pub use self::tokens::{RouteToken, TokenFilter};

/// The database's name in a data folder.
pub const FILE_NAME: &str = "crackbox.db";

pub struct Store {
    engine: Mutex<Sqlite>,
    keys: KeySource,
}

/// One consistent view. What is written through it lands whole or not at all.
pub struct Transaction<'a> {
    sql: &'a dyn Sql,
    key_source: &'a KeySource,
    keyring: OnceCell<Keyring>,
}

impl Store {
    /// The store in `folder`, made or migrated as needed.
    pub fn open(folder: &Path, keys: KeySource) -> Result<Self> {
        Ok(Self { engine: Mutex::new(Sqlite::open(&folder.join(FILE_NAME))?), keys })
    }

    /// A store that ends with the process.
    pub fn in_memory() -> Result<Self> {
        Ok(Self { engine: Mutex::new(Sqlite::in_memory()?), keys: seal::random_key() })
    }

    pub fn read<T, E: From<StoreError>>(&self, work: impl FnOnce(&Transaction<'_>) -> Result<T, E>) -> Result<T, E> {
        self.transact(false, work)
    }

    /// Writers take turns. Once this returns `Ok`, the change is on disk.
    pub fn write<T, E: From<StoreError>>(&self, work: impl FnOnce(&Transaction<'_>) -> Result<T, E>) -> Result<T, E> {
        self.transact(true, work)
    }

    fn transact<T, E: From<StoreError>>(
        &self,
        writes: bool,
        work: impl FnOnce(&Transaction<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        let engine = self.engine.lock();
        engine.transact(writes, |sql| work(&Transaction { sql, key_source: &self.keys, keyring: OnceCell::new() }))
    }
}

/// Unix seconds, as the store keeps time.
pub fn now() -> i64 {
    time::OffsetDateTime::now_utc().unix_timestamp()
}

/// A stored time in RFC 3339.
pub fn timestamp(seconds: i64) -> String {
    let moment = time::OffsetDateTime::from_unix_timestamp(seconds).ok();
    moment.and_then(|moment| moment.format(&time::format_description::well_known::Rfc3339).ok()).unwrap_or_default()
}
