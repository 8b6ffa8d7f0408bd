//! The PostgreSQL engine: one connection, made again whenever it breaks. Writers take turns by an advisory lock, so
//! revisions commit in order, and each write that others should follow ends with a NOTIFY.
//!
//! Nothing but LISTEN outlives a transaction, so all else works through a pooler in transaction mode.

mod address;
mod notices;
mod parameters;
mod password_file;
mod session;
mod tls;

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::time::{Duration, Instant};

use self::address::{Address, Attempt};
pub(crate) use self::parameters::Variables;
use self::session::{Driver, Session};
use crate::bell::Bell;
use crate::error::{Result, StoreError};
use crate::sql::{Row, Sql, Value};

/// A released migration never changes. The schema's version is the number applied.
const MIGRATIONS: [&str; 3] = [
    include_str!("../../../../migrations/postgres/0001_schema.sql"),
    include_str!("../../../../migrations/postgres/0002_rotation.sql"),
    include_str!("../../../../migrations/postgres/0003_activity.sql"),
];
/// Our own schema keeps our tables from those of whatever else uses the database.
const SETTINGS: &str = "SET LOCAL search_path = crackbox; SET LOCAL lock_timeout = '10s';
    SET LOCAL statement_timeout = '14s'; SET LOCAL idle_in_transaction_session_timeout = '20s';
    SET LOCAL client_min_messages = warning";
/// The lock's number is "crbx" in ASCII.
const TAKE_TURN: &str = "SELECT pg_advisory_xact_lock(1668440696)";
/// The time limit for BEGIN and the like, which wait for no other client.
const QUICK: Duration = Duration::from_secs(3);
/// The time limit for everything else, a little longer than the server's own `statement_timeout`.
const SLOW: Duration = Duration::from_secs(15);
/// After a failure to connect, transactions fail at once for this long.
const REST: Duration = Duration::from_millis(500);

pub(crate) struct Postgres {
    session: RefCell<Option<Session>>,
    /// How `session` was made, until it has been asked for notices.
    unlistened: RefCell<Option<Attempt>>,
    last_failure: RefCell<Option<(Instant, StoreError)>>,
    /// After a failed statement, the server turns COMMIT into ROLLBACK with no error.
    is_spoiled: Cell<bool>,
    address: Address,
    bell: Arc<Bell>,
    driver: Driver,
}

impl Postgres {
    pub(crate) fn open(url: &str, variables: &Variables, bell: Arc<Bell>) -> Result<Self> {
        let address =
            Address::parse(url, variables).map_err(|why| StoreError::Invalid(format!("DATABASE_URL: {why}")))?;
        let driver = Driver::start().map_err(|error| address.failure(&error))?;
        let engine = Self {
            session: RefCell::new(None),
            unlistened: RefCell::new(None),
            last_failure: RefCell::new(None),
            is_spoiled: Cell::new(false),
            address,
            bell,
            driver,
        };
        if engine.within(false, || engine.checked_version())? < MIGRATIONS.len() {
            engine.within(true, || engine.migrate())?;
        }
        Ok(engine)
    }

    pub(crate) fn transact<T, E: From<StoreError>>(
        &self,
        writes: bool,
        work: impl FnOnce(&dyn Sql) -> Result<T, E>,
    ) -> Result<T, E> {
        self.within(writes, || {
            if writes {
                // A later version may have migrated it since we connected.
                self.checked_version()?;
            }
            work(self)
        })
    }

    /// Runs `work` between BEGIN and COMMIT, whatever the schema's version.
    fn within<T, E: From<StoreError>>(&self, writes: bool, work: impl FnOnce() -> Result<T, E>) -> Result<T, E> {
        self.begin(if writes {
            "BEGIN ISOLATION LEVEL READ COMMITTED"
        } else {
            "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"
        })?;
        let mut roll_back = RollBack {
            engine: self,
            is_needed: true,
        };
        if writes {
            self.batch(TAKE_TURN, SLOW)?;
        }
        let outcome = work()?;
        if self.is_spoiled.get() {
            let failure = self.address.failure(&"a statement failed, so nothing was changed");
            return Err(failure.into());
        }
        roll_back.is_needed = false;
        self.batch("COMMIT", SLOW)?;
        Ok(outcome)
    }

    fn begin(&self, begin: &str) -> Result<()> {
        let statement = &format!("{begin}; {SETTINGS}");
        let try_once = || self.listen_if_awaited().and_then(|()| self.batch(statement, QUICK));
        // The server may have been restarted since the last transaction.
        if try_once().is_err() {
            self.connect()?;
            try_once()?;
        }
        self.is_spoiled.set(false);
        Ok(())
    }

    fn connect(&self) -> Result<()> {
        if let Some((failed_at, error)) = &*self.last_failure.borrow()
            && failed_at.elapsed() < REST
        {
            return Err(error.clone());
        }
        if let Err(error) = self.start_session() {
            self.last_failure.replace(Some((Instant::now(), error.clone())));
            return Err(error);
        }
        self.last_failure.replace(None);
        // Notices may have been missed while there was no connection.
        self.bell.ring();
        Ok(())
    }

    /// Connects to the first server that takes us, or fails as the last one did.
    fn start_session(&self) -> Result<()> {
        let mut last_failure = String::new();
        for attempt in self.address.attempts().map_err(|why| self.address.failure(&why))? {
            match self.driver.connect(&attempt, self.bell.clone()) {
                Ok(session) => {
                    self.session.replace(Some(session));
                    self.unlistened.replace(Some(attempt));
                    return Ok(());
                }
                Err(why) => last_failure = why,
            }
        }
        Err(self.address.failure(&last_failure))
    }

    fn listen_if_awaited(&self) -> Result<()> {
        let Some(attempt) = self.unlistened.borrow_mut().take_if(|_| self.bell.is_awaited()) else {
            return Ok(());
        };
        self.call(|session| notices::listen(&self.driver, session, &attempt, QUICK))
    }

    /// The schema's version. It fails if that is later than any that we know.
    fn checked_version(&self) -> Result<usize> {
        let exists = "SELECT count(*) FROM pg_tables WHERE schemaname = 'crackbox' AND tablename = 'migrations'";
        if self.one(exists, &[])?.integer()? == 0 {
            return Ok(0);
        }
        let found = self.one("SELECT count(*) FROM migrations", &[])?.integer()? as usize;
        let known = MIGRATIONS.len();
        if found > known {
            Err(StoreError::Newer {
                place: self.address.place.clone(),
                found,
                known,
            })
        } else {
            Ok(found)
        }
    }

    fn migrate(&self) -> Result<()> {
        let applied = self.checked_version()?;
        // Asked first, since even IF NOT EXISTS needs the right to make one.
        let schema = self.optional("SELECT 1 FROM pg_namespace WHERE nspname = 'crackbox'", &[])?;
        if schema.is_none() {
            self.batch("CREATE SCHEMA crackbox", SLOW)?;
        }
        self.batch(
            "CREATE TABLE IF NOT EXISTS migrations (version BIGINT PRIMARY KEY)",
            SLOW,
        )?;
        for (script, version) in MIGRATIONS.into_iter().zip(1_i64..).skip(applied) {
            self.batch(script, SLOW)?;
            self.execute("INSERT INTO migrations VALUES ($1)", &[version.into()])?;
        }
        Ok(())
    }

    fn batch(&self, script: &str, limit: Duration) -> Result<()> {
        self.call(|session| session.batch(&self.driver, script, limit))
    }

    fn call<T>(&self, work: impl FnOnce(&Session) -> Result<T, session::Fault>) -> Result<T> {
        let mut session = self.session.borrow_mut();
        let outcome = match session.as_ref() {
            Some(session) => work(session),
            None => Err(session::Fault::broken("the connection was lost")),
        };
        let fault = match outcome {
            Ok(value) => return Ok(value),
            Err(fault) => fault,
        };
        self.is_spoiled.set(true);
        if fault.is_broken {
            *session = None;
        }
        Err(self.address.failure(&fault.why))
    }
}

impl Sql for Postgres {
    fn query(&self, statement: &str, parameters: &[Value]) -> Result<Vec<Row>> {
        let (rows, _changed) = self.call(|session| session.run(&self.driver, statement, parameters, SLOW))?;
        Ok(rows)
    }

    fn execute(&self, statement: &str, parameters: &[Value]) -> Result<usize> {
        let (_rows, changed) = self.call(|session| session.run(&self.driver, statement, parameters, SLOW))?;
        Ok(changed)
    }

    fn notify(&self) -> Result<()> {
        self.batch("NOTIFY crackbox", SLOW)
    }
}

/// Ends a transaction that failed or panicked.
struct RollBack<'a> {
    engine: &'a Postgres,
    is_needed: bool,
}

impl Drop for RollBack<'_> {
    fn drop(&mut self) {
        if self.is_needed {
            let _ = self.engine.batch("ROLLBACK", QUICK);
        }
    }
}
