//! Opens a store on either engine, and runs transactions on it one at a time.

use std::cell::{Cell, OnceCell};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::bell::Bell;
use crate::error::{Result, StoreError};
use crate::keyring::{KeySource, random_key};
use crate::postgres::{Postgres, Variables};
use crate::sql::Sql;
use crate::sqlite::Sqlite;
use crate::transaction::Transaction;

/// The database's name in a data folder.
pub const FILE_NAME: &str = "crackbox.db";

pub struct Store {
    engine: Mutex<Engine>,
    keys: KeySource,
    /// Set where the engine gives notice of changes.
    pub(crate) bell: Option<Arc<Bell>>,
    is_reachable: AtomicBool,
}

enum Engine {
    Sqlite(Sqlite),
    Postgres(Box<Postgres>),
}

impl Store {
    /// The store in `folder`, made or migrated as needed.
    pub fn open(folder: &Path, keys: KeySource) -> Result<Self> {
        let engine = Sqlite::open(&folder.join(FILE_NAME))?;
        Ok(Self::new(Engine::Sqlite(engine), keys, None))
    }

    /// The store in a PostgreSQL database, made or migrated as needed.
    pub fn connect(url: &str, keys: KeySource) -> Result<Self> {
        let variables = std::env::vars_os()
            .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?.into())));
        Self::connect_with(url, &variables.collect(), keys)
    }

    /// As `connect`, with libpq's variables taken from `variables` and not from the environment.
    pub fn connect_with(url: &str, variables: &Variables, keys: KeySource) -> Result<Self> {
        let bell = Arc::<Bell>::default();
        let engine = Postgres::open(url, variables, bell.clone())?;
        Ok(Self::new(Engine::Postgres(Box::new(engine)), keys, Some(bell)))
    }

    /// A store that ends with the process.
    pub fn in_memory() -> Result<Self> {
        Ok(Self::new(Engine::Sqlite(Sqlite::in_memory()?), random_key(), None))
    }

    /// Whether it may have replicas on other machines.
    pub fn is_shared(&self) -> bool {
        self.bell.is_some()
    }

    /// Whether the last transaction could begin.
    pub fn is_reachable(&self) -> bool {
        self.is_reachable.load(Relaxed)
    }

    pub fn read<T, E: From<StoreError>>(&self, work: impl FnOnce(&Transaction<'_>) -> Result<T, E>) -> Result<T, E> {
        self.transact(false, work)
    }

    /// Writers take turns. Once this returns `Ok`, the change is on disk.
    pub fn write<T, E: From<StoreError>>(&self, work: impl FnOnce(&Transaction<'_>) -> Result<T, E>) -> Result<T, E> {
        self.transact(true, work)
    }

    fn new(engine: Engine, keys: KeySource, bell: Option<Arc<Bell>>) -> Self {
        Self {
            engine: Mutex::new(engine),
            keys,
            bell,
            is_reachable: AtomicBool::new(true),
        }
    }

    fn transact<T, E: From<StoreError>>(
        &self,
        writes: bool,
        work: impl FnOnce(&Transaction<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        let engine = self.engine.lock();
        let mut has_begun = false;
        let run = |sql: &dyn Sql| {
            has_begun = true;
            let transaction = Transaction {
                sql,
                key_source: &self.keys,
                keyring: OnceCell::new(),
                has_news: Cell::new(false),
            };
            let outcome = work(&transaction)?;
            if transaction.has_news.get() {
                sql.notify()?;
            }
            Ok(outcome)
        };
        let outcome = match &*engine {
            Engine::Sqlite(engine) => engine.transact(writes, run),
            Engine::Postgres(engine) => engine.transact(writes, run),
        };
        self.is_reachable.store(has_begun, Relaxed);
        outcome
    }
}
