//! Copies all of one store into another, of either engine. Sealed rows stay sealed.

use crate::error::Result;
use crate::sql::{Row, Value};
use crate::transaction::Transaction;

/// Every table but those that only running daemons need. A test keeps this complete.
const LASTING: [&str; 15] = [
    "accounts",
    "decisions",
    "grants",
    "invites",
    "marks",
    "mutations",
    "network_rules",
    "password_resets",
    "proxyd_routes",
    "route_tokens",
    "sandboxes",
    "secrets",
    "sessions",
    "users",
    "vault",
];

/// A store's content at one moment.
pub struct Snapshot(Vec<(&'static str, Vec<Vec<Value>>)>);

impl Transaction<'_> {
    pub fn snapshot(&self) -> Result<Snapshot> {
        let mut tables = Vec::new();
        for table in LASTING {
            let rows = self.sql.query(&format!("SELECT * FROM {table}"), &[])?;
            tables.push((table, rows.into_iter().map(Row::into_values).collect()));
        }
        Ok(Snapshot(tables))
    }

    /// Replaces everything, and has running daemons read it all again. Returns the number of rows.
    pub fn replace_with(&self, snapshot: &Snapshot) -> Result<usize> {
        let mut count = 0;
        for (table, rows) in &snapshot.0 {
            self.sql.execute(&format!("DELETE FROM {table}"), &[])?;
            count += self.sql.insert(table, rows)?;
        }
        self.announce_everything()?;
        Ok(count)
    }

    /// Whether nobody has put anything in it.
    pub fn is_new(&self) -> Result<bool> {
        Ok(self.revision()? == 0)
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn no_table_is_forgotten() {
        let tables = "SELECT name FROM sqlite_schema WHERE type = 'table' AND name NOT IN ('changes', 'messages', 'buckets', 'runs') ORDER BY 1";
        let rows = crate::Store::in_memory()
            .unwrap()
            .read(|store| store.sql.query(tables, &[]))
            .unwrap();
        assert_eq!(
            Vec::from_iter(rows.into_iter().map(|mut row| row.text().unwrap())),
            super::LASTING
        );
    }
}
