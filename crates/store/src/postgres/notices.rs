//! Asks the server for notices of changes, unless a pooler would hand them to its other clients.

use std::sync::Arc;
use std::time::Duration;

use super::address::Attempt;
use super::session::{Driver, Fault, Session};

/// Other clients of a pooler can make one round look as if there were none, but hardly this many in a row.
const ROUNDS: usize = 6;

/// `attempt` is how `session` was made, and `limit` is for each statement.
pub(super) fn listen(driver: &Driver, session: &Session, attempt: &Attempt, limit: Duration) -> Result<(), Fault> {
    if has_own_process(driver, session, attempt, limit)? {
        return session.batch(driver, "LISTEN crackbox", limit);
    }
    tracing::info!("the database seems to be behind a pooler, so changes are found by polling");
    Ok(())
}

/// Whether one server process serves `session` and nobody else. A pooler in transaction mode gives out either the
/// process that was used last, which a second connection then gets too, or another one each time.
fn has_own_process(driver: &Driver, session: &Session, attempt: &Attempt, limit: Duration) -> Result<bool, Fault> {
    let process_of = |session: &Session| -> Result<Option<i64>, Fault> {
        let (mut rows, _) = session.run(driver, "SELECT pg_backend_pid()", &[], limit)?;
        Ok(rows.pop().and_then(|mut row| row.integer().ok()))
    };
    let own = process_of(session)?;
    let Ok(second) = driver.connect(attempt, Arc::default()) else {
        return Ok(false);
    };
    for _ in 0..ROUNDS {
        let is_apart = process_of(&second).is_ok_and(|other| other != own);
        if !is_apart || process_of(session)? != own || process_of(session)? != own {
            return Ok(false);
        }
    }
    Ok(true)
}
