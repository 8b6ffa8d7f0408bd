//! The sandboxes that are running with a proxy of their own. One that is killed drops out when it is no longer heard.

use crate::clock::now;
use crate::error::Result;
use crate::sql::Row;
use crate::transaction::Transaction;

#[derive(Clone)]
pub struct Run {
    pub id: String,
    pub name: String,
    pub folder: Option<String>,
    pub user: Option<String>,
    pub started_at: i64,
}

impl Run {
    /// How many seconds may pass between two calls of [`Transaction::put_run`].
    pub const HEARTBEAT: i64 = 10;
}

impl Transaction<'_> {
    pub fn put_run(&self, run: &Run) -> Result<()> {
        self.sql
            .execute("DELETE FROM runs WHERE seen_at < $1", &[silent_since().into()])?;
        let row = [
            (&run.id).into(),
            (&run.name).into(),
            run.folder.as_deref().into(),
            run.user.as_deref().into(),
            run.started_at.into(),
            now().into(),
        ];
        let statement =
            "INSERT INTO runs VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT (id) DO UPDATE SET name = $2, seen_at = $6";
        self.sql.execute(statement, &row)?;
        Ok(())
    }

    pub fn delete_run(&self, id: &str) -> Result<()> {
        self.sql.execute("DELETE FROM runs WHERE id = $1", &[id.into()])?;
        Ok(())
    }

    pub fn runs(&self) -> Result<Vec<Run>> {
        let statement = "SELECT * FROM runs WHERE seen_at >= $1";
        let run = |mut row: Row| {
            Ok(Run {
                id: row.text()?,
                name: row.text()?,
                folder: row.text().ok(),
                user: row.text().ok(),
                started_at: row.integer()?,
            })
        };
        let rows = self.sql.query(statement, &[silent_since().into()])?;
        rows.into_iter().map(run).collect()
    }
}

/// A run that was last heard before this has ended.
fn silent_since() -> i64 {
    now() - 3 * Run::HEARTBEAT
}
