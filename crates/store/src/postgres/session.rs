//! Blocking calls with a deadline, over the asynchronous client, which runs on a thread of its own.

use std::error::Error;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use bytes::BytesMut;
use futures_util::TryStreamExt;
use tokio::sync::oneshot;
use tokio_postgres::error::Severity;
use tokio_postgres::types::{FromSql, IsNull, ToSql, Type, to_sql_checked};
use tokio_postgres::{AsyncMessage, Client};

use super::address::Attempt;
use crate::bell::Bell;
use crate::sql::{Row, Value};

type BoxError = Box<dyn Error + Send + Sync>;

/// The thread that runs the asynchronous client. It ends when this is dropped.
pub(super) struct Driver {
    runtime: tokio::runtime::Handle,
    _stop: oneshot::Sender<()>,
}

pub(super) struct Session {
    client: Arc<Client>,
    connection: tokio::task::AbortHandle,
}

pub(super) struct Fault {
    pub(super) why: String,
    /// Whether the connection is of no more use.
    pub(super) is_broken: bool,
}

impl Driver {
    pub(super) fn start() -> std::io::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let (_stop, stopped) = oneshot::channel();
        let handle = runtime.handle().clone();
        std::thread::Builder::new()
            .name("postgres".into())
            .spawn(move || runtime.block_on(stopped))?;
        Ok(Self { runtime: handle, _stop })
    }

    /// `bell` is rung at each notice, and when the connection ends.
    pub(super) fn connect(&self, attempt: &Attempt, bell: Arc<Bell>) -> Result<Session, String> {
        let config = attempt.config.clone();
        let tls = attempt.tls.clone();
        let connected = self.wait(attempt.limit, async move { config.connect(tls).await });
        let (client, mut connection) = connected.map_err(|fault| match &attempt.remark {
            Some(remark) => format!("{}; {remark}", fault.why),
            None => fault.why,
        })?;
        let listen = async move {
            while let Some(Ok(message)) = std::future::poll_fn(|cx| connection.poll_message(cx)).await {
                if let AsyncMessage::Notification(_) = message {
                    bell.ring();
                }
            }
            // The connection has ended. A follower that wakes now makes a new one.
            bell.ring();
        };
        Ok(Session {
            client: client.into(),
            connection: self.runtime.spawn(listen).abort_handle(),
        })
    }

    fn wait<T: Send + 'static>(
        &self,
        limit: Duration,
        work: impl Future<Output = Result<T, tokio_postgres::Error>> + Send + 'static,
    ) -> Result<T, Fault> {
        let (done, outcome) = mpsc::sync_channel(1);
        let task = self.runtime.spawn(async move {
            let _ = done.send(work.await);
        });
        let Ok(answer) = outcome.recv_timeout(limit) else {
            task.abort();
            return Err(Fault::broken("it does not answer; check the server and the way to it"));
        };
        Ok(answer?)
    }
}

impl Session {
    pub(super) fn batch(&self, driver: &Driver, script: &str, limit: Duration) -> Result<(), Fault> {
        let script = script.to_owned();
        let client = self.client.clone();
        driver.wait(limit, async move { client.batch_execute(&script).await })
    }

    /// Returns the rows, and how many were changed. The statement has no name, since a pooler may give the next
    /// transaction to a server process that has never heard of it.
    pub(super) fn run(
        &self,
        driver: &Driver,
        text: &str,
        parameters: &[Value],
        limit: Duration,
    ) -> Result<(Vec<Row>, usize), Fault> {
        let text = text.to_owned();
        let client = self.client.clone();
        let parameters = Vec::from_iter(parameters.iter().map(|value| (value.clone(), type_of(value))));
        driver.wait(limit, async move {
            let mut stream = Box::pin(client.query_typed_raw(&text, parameters).await?);
            let mut rows = Vec::new();
            while let Some(row) = stream.try_next().await? {
                let columns: Result<Vec<Value>, _> = (0..row.len()).map(|index| row.try_get(index)).collect();
                rows.push(Row::new(columns?));
            }
            Ok((rows, stream.rows_affected().unwrap_or(0) as usize))
        })
    }
}

/// The server infers an unknown type from the statement, so that text takes the order of the column it meets.
fn type_of(value: &Value) -> Type {
    match value {
        Value::Null | Value::Text(_) => Type::UNKNOWN,
        Value::Integer(_) => Type::INT8,
        Value::Bytes(_) => Type::BYTEA,
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.connection.abort();
    }
}

impl Fault {
    pub(super) fn broken(why: &str) -> Self {
        Self {
            why: why.into(),
            is_broken: true,
        }
    }
}

impl From<tokio_postgres::Error> for Fault {
    /// The server's detail can quote a row, so only its message is kept.
    fn from(error: tokio_postgres::Error) -> Self {
        match (error.as_db_error(), error.source()) {
            (Some(said), _) => Self {
                why: said.message().into(),
                is_broken: said.parsed_severity() != Some(Severity::Error),
            },
            (_, Some(cause)) => Self::broken(&format!("{error}: {cause}")),
            _ => Self::broken(&error.to_string()),
        }
    }
}

impl ToSql for Value {
    fn to_sql(&self, kind: &Type, out: &mut BytesMut) -> Result<IsNull, BoxError> {
        match self {
            Self::Null => Ok(IsNull::Yes),
            Self::Integer(number) => number.to_sql_checked(kind, out),
            // PostgreSQL's text cannot hold NUL, which a sandbox may put in a host's name.
            Self::Text(text) => text.replace('\0', "\u{fffd}").to_sql(kind, out),
            Self::Bytes(bytes) => bytes.to_sql_checked(kind, out),
        }
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    to_sql_checked!();
}

impl FromSql<'_> for Value {
    fn from_sql(kind: &Type, raw: &[u8]) -> Result<Self, BoxError> {
        Ok(match *kind {
            Type::INT8 => i64::from_sql(kind, raw)?.into(),
            Type::INT4 => i64::from(i32::from_sql(kind, raw)?).into(),
            Type::BYTEA => raw.to_vec().into(),
            _ => str::from_utf8(raw)?.into(),
        })
    }

    fn from_sql_null(_: &Type) -> Result<Self, BoxError> {
        Ok(Self::Null)
    }

    fn accepts(_: &Type) -> bool {
        true
    }
}

impl std::fmt::Debug for Value {
    /// Shows nothing, because the client logs its parameters.
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("…")
    }
}
