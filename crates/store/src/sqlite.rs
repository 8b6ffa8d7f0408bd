//! The SQLite engine: an owner-only file in WAL mode, shared by any number of processes.

use std::fs::{self, DirBuilder, OpenOptions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rusqlite::types::{Assign, ValueRef};
use rusqlite::{Connection, ErrorCode, OpenFlags, ToSql, TransactionBehavior, params_from_iter};

use crate::error::{Result, StoreError};
use crate::sql::{Row, Sql, Value};

/// A released migration never changes. The schema's version is the number applied.
const MIGRATIONS: [&str; 7] = [
    include_str!("../../../migrations/sqlite/0001_egress.sql"),
    include_str!("../../../migrations/sqlite/0002_ingress.sql"),
    include_str!("../../../migrations/sqlite/0003_people.sql"),
    include_str!("../../../migrations/sqlite/0004_route_tokens.sql"),
    include_str!("../../../migrations/sqlite/0005_replicas.sql"),
    include_str!("../../../migrations/sqlite/0006_rotation.sql"),
    include_str!("../../../migrations/sqlite/0007_activity.sql"),
];
/// "crbx", which tells our file from another program's.
const APPLICATION_ID: i32 = 0x6372_6278;
const LOCK_WAIT: Duration = Duration::from_secs(10);
const LOCK_POLL: Duration = Duration::from_millis(2);

pub(crate) struct Sqlite {
    connection: Connection,
    place: PathBuf,
}

impl Sqlite {
    pub(crate) fn open(path: &Path) -> Result<Self> {
        let refuse = |why: String| StoreError::Engine {
            place: path.into(),
            why,
        };
        create_private(path).map_err(|error| refuse(error.to_string()))?;
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let mut connection = Connection::open_with_flags(path, flags).map_err(|error| refuse(explain(&error)))?;
        // SQLite's own handler backs off so far that a busy writer can starve the others.
        connection
            .busy_handler(Some(wait_for_lock))
            .map_err(|error| refuse(explain(&error)))?;
        let engine = Self {
            connection,
            place: path.into(),
        };
        let version = engine.checked_version()?;
        keep_private(path).map_err(|error| refuse(error.to_string()))?;
        engine.enter_wal_mode()?;
        let settings = "PRAGMA synchronous = FULL; PRAGMA secure_delete = ON";
        engine.check(engine.connection.execute_batch(settings))?;
        if version < MIGRATIONS.len() {
            engine.migrate()?;
        }
        Ok(engine)
    }

    pub(crate) fn in_memory() -> Result<Self> {
        let place = PathBuf::from("the store in memory");
        let connection = Connection::open_in_memory().map_err(|error| StoreError::Engine {
            place: place.clone(),
            why: explain(&error),
        })?;
        let engine = Self { connection, place };
        engine.migrate()?;
        Ok(engine)
    }

    pub(crate) fn transact<T, E: From<StoreError>>(
        &self,
        writes: bool,
        work: impl FnOnce(&dyn Sql) -> Result<T, E>,
    ) -> Result<T, E> {
        let behavior = if writes {
            TransactionBehavior::Immediate
        } else {
            TransactionBehavior::Deferred
        };
        let transaction = self.check(rusqlite::Transaction::new_unchecked(&self.connection, behavior))?;
        if writes {
            // A later version may have migrated the file since we opened it.
            self.checked_version()?;
        }
        let outcome = work(self)?;
        self.check(transaction.commit())?;
        Ok(outcome)
    }

    /// The schema's version. It fails if the file is another program's, or a later version's.
    fn checked_version(&self) -> Result<usize> {
        let mut row = self.one(
            "SELECT user_version, application_id, (SELECT count(*) FROM sqlite_schema)
             FROM pragma_user_version, pragma_application_id",
            &[],
        )?;
        let found = row.integer()? as usize;
        let application = row.integer()?;
        let objects = row.integer()?;
        if found > MIGRATIONS.len() {
            return Err(StoreError::Newer {
                place: self.place.clone(),
                found,
                known: MIGRATIONS.len(),
            });
        }
        if objects > 0 && application != i64::from(APPLICATION_ID) {
            let why = "it is another program's database; move it away, and try `arizuko import` on it".into();
            return Err(StoreError::Engine {
                place: self.place.clone(),
                why,
            });
        }
        Ok(found)
    }

    fn migrate(&self) -> Result<()> {
        self.transact(true, |_| {
            for (index, script) in MIGRATIONS.iter().enumerate().skip(self.checked_version()?) {
                let stamp = format!(
                    "PRAGMA user_version = {}; PRAGMA application_id = {APPLICATION_ID}",
                    index + 1
                );
                self.check(self.connection.execute_batch(&format!("{script}\n{stamp}")))?;
            }
            Ok(())
        })
    }

    /// It retries by itself: when several processes switch at once, SQLite tells some "busy" without waiting.
    fn enter_wal_mode(&self) -> Result<()> {
        let start = Instant::now();
        loop {
            match self.connection.pragma_update(None, "journal_mode", "WAL") {
                Err(error) if is_busy(&error) && start.elapsed() < LOCK_WAIT => std::thread::sleep(LOCK_POLL),
                outcome => return self.check(outcome),
            }
        }
    }

    fn prepare(&self, statement: &str) -> rusqlite::Result<rusqlite::CachedStatement<'_>> {
        self.connection.prepare_cached(&statement.replace('$', "?"))
    }

    fn rows(&self, statement: &str, parameters: &[Value]) -> rusqlite::Result<Vec<Row>> {
        let mut prepared = self.prepare(statement)?;
        let width = prepared.column_count();
        let rows = prepared.query_map(params_from_iter(parameters), |row| {
            let mut columns = Vec::with_capacity(width);
            for index in 0..width {
                columns.push(Value::from(row.get_ref(index)?));
            }
            Ok(Row::new(columns))
        })?;
        rows.collect()
    }

    /// Turns SQLite's error into ours, which names the file and the mend.
    fn check<T>(&self, outcome: rusqlite::Result<T>) -> Result<T> {
        outcome.map_err(|error| StoreError::Engine {
            place: self.place.clone(),
            why: explain(&error),
        })
    }
}

impl Sql for Sqlite {
    fn query(&self, statement: &str, parameters: &[Value]) -> Result<Vec<Row>> {
        self.check(self.rows(statement, parameters))
    }

    fn execute(&self, statement: &str, parameters: &[Value]) -> Result<usize> {
        let mut prepared = self.check(self.prepare(statement))?;
        self.check(prepared.execute(params_from_iter(parameters)))
    }
}

impl ToSql for Value {
    fn to_sql(&self, to: Assign<'_>) -> rusqlite::Result<()> {
        match self {
            Self::Null => rusqlite::types::Null.to_sql(to),
            Self::Integer(number) => number.to_sql(to),
            Self::Text(text) => text.to_sql(to),
            Self::Bytes(bytes) => bytes.to_sql(to),
        }
    }
}

impl From<ValueRef<'_>> for Value {
    fn from(cell: ValueRef<'_>) -> Self {
        match cell {
            ValueRef::Integer(number) => Self::Integer(number),
            ValueRef::Text(text) => Self::Text(String::from_utf8_lossy(text).into_owned()),
            ValueRef::Blob(bytes) => Self::Bytes(bytes.into()),
            ValueRef::Null | ValueRef::Real(_) => Self::Null,
        }
    }
}

/// SQLite gives its other files this one's mode. An existing one is not opened: closing it would drop our locks.
fn create_private(path: &Path) -> io::Result<()> {
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(path.parent().unwrap_or(path))?;
    match OpenOptions::new().write(true).create_new(true).mode(0o600).open(path) {
        Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error),
        _ => Ok(()),
    }
}

/// A restored backup may have come with any mode.
fn keep_private(path: &Path) -> io::Result<()> {
    for suffix in ["", "-wal", "-shm"] {
        let file = with_suffix(path, suffix);
        if fs::metadata(&file).is_ok_and(|metadata| metadata.permissions().mode() & 0o077 != 0) {
            fs::set_permissions(file, fs::Permissions::from_mode(0o600))?;
        }
    }
    Ok(())
}

pub(crate) fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

fn wait_for_lock(tries: i32) -> bool {
    std::thread::sleep(LOCK_POLL);
    LOCK_POLL * tries.unsigned_abs() < LOCK_WAIT
}

fn is_busy(error: &rusqlite::Error) -> bool {
    error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy)
}

pub(crate) fn explain(error: &rusqlite::Error) -> String {
    let mend = match error.sqlite_error_code() {
        Some(ErrorCode::DatabaseBusy) => "another program has held it for 10 s; stop that one, and try again",
        Some(ErrorCode::DiskFull | ErrorCode::SystemIoFailure) => "check the disk and its free space, and try again",
        Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => "restore it from a backup",
        Some(ErrorCode::CannotOpen | ErrorCode::ReadOnly) => "run as the user who owns it",
        _ => return error.to_string(),
    };
    format!("{error}; {mend}")
}
