//! Who changed what, and what sandboxes were allowed and denied. Each keeps only its newest rows.

use crate::clock::now;
use crate::error::Result;
use crate::sql::{Row, Value};
use crate::transaction::Transaction;

/// How many rows each of the two tables keeps.
const KEPT: i64 = 100_000;
const MAX_DETAIL: usize = 4096;
/// The most-blocked hosts are counted among this many of the newest denials.
const COUNTED_DENIALS: i64 = 10_000;

pub struct Mutation {
    pub id: i64,
    pub at: i64,
    pub actor: String,
    pub via: String,
    pub operation: String,
    pub detail: String,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Decision {
    /// The store gives each decision its id, and ignores this one when adding.
    pub id: i64,
    pub at: i64,
    pub sandbox: String,
    pub folder: Option<String>,
    pub via: String,
    pub host: String,
    pub port: u16,
    pub verdict: String,
    /// The rule, or why it was denied.
    pub why: String,
    /// The allow rule that would pass it, if one would.
    pub mend: String,
    /// The user that the sandbox ran for, or empty.
    pub user: String,
    /// The names of the secrets that were swapped in.
    pub secrets: Vec<String>,
}

impl Transaction<'_> {
    /// `detail` must hold no secret.
    pub fn record(&self, actor: &str, via: &str, operation: &str, detail: &str) -> Result<()> {
        let detail = &detail[..detail.floor_char_boundary(MAX_DETAIL)];
        let id = self.make_room("mutations", 1)?;
        let row = [
            id.into(),
            now().into(),
            actor.into(),
            via.into(),
            operation.into(),
            detail.into(),
        ];
        self.sql
            .execute("INSERT INTO mutations VALUES ($1, $2, $3, $4, $5, $6)", &row)?;
        Ok(())
    }

    /// The newest first.
    pub fn mutations(&self, before: i64, most: u32) -> Result<Vec<Mutation>> {
        let rows = self.sql.query(
            "SELECT * FROM mutations WHERE id < $1 ORDER BY id DESC LIMIT $2",
            &[before.into(), most.into()],
        )?;
        let mutation = |mut row: Row| {
            Ok(Mutation {
                id: row.integer()?,
                at: row.integer()?,
                actor: row.text()?,
                via: row.text()?,
                operation: row.text()?,
                detail: row.text()?,
            })
        };
        rows.into_iter().map(mutation).collect()
    }

    pub fn add_decisions(&self, decisions: &[Decision]) -> Result<()> {
        let first_id = self.make_room("decisions", decisions.len())?;
        let rows: Vec<_> = (first_id..)
            .zip(decisions)
            .map(|(id, decision)| decision_row(id, decision))
            .collect();
        self.sql.insert("decisions", &rows)?;
        Ok(())
    }

    /// The newest first.
    pub fn decisions(&self, before: i64, only_denials: bool, most: u32) -> Result<Vec<Decision>> {
        let filter = if only_denials { "AND verdict = 'deny'" } else { "" };
        let statement = format!("SELECT * FROM decisions WHERE id < $1 {filter} ORDER BY id DESC LIMIT $2");
        let mut rows = self.sql.query(&statement, &[before.into(), most.into()])?;
        rows.iter_mut().map(read_decision).collect()
    }

    /// The oldest first.
    pub fn decisions_after(&self, id: i64, most: u32) -> Result<Vec<Decision>> {
        let statement = "SELECT * FROM decisions WHERE id > $1 ORDER BY id LIMIT $2";
        let mut rows = self.sql.query(statement, &[id.into(), most.into()])?;
        rows.iter_mut().map(read_decision).collect()
    }

    /// For each folder, host and port: its last denial, and how many there were.
    pub fn most_denied(&self, most: u32) -> Result<Vec<(Decision, i64)>> {
        let statement = "SELECT decisions.*, times FROM decisions JOIN (
                             SELECT max(id) AS last, count(*) AS times
                             FROM (SELECT * FROM decisions WHERE verdict = 'deny' ORDER BY id DESC LIMIT $1) AS newest
                             GROUP BY folder, host, port ORDER BY times DESC, last DESC LIMIT $2
                         ) AS counted ON id = last ORDER BY times DESC, id DESC";
        let mut rows = self.sql.query(statement, &[COUNTED_DENIALS.into(), most.into()])?;
        rows.iter_mut()
            .map(|row| Ok((read_decision(row)?, row.integer()?)))
            .collect()
    }

    /// Deletes the oldest rows, so that `rows` more will fit, and returns the next id.
    fn make_room(&self, table: &str, rows: usize) -> Result<i64> {
        let last = self
            .sql
            .one(&format!("SELECT coalesce(max(id), 0) FROM {table}"), &[])?
            .integer()?;
        self.sql.execute(
            &format!("DELETE FROM {table} WHERE id <= $1"),
            &[(last + rows as i64 - KEPT).into()],
        )?;
        Ok(last + 1)
    }
}

fn decision_row(id: i64, decision: &Decision) -> Vec<Value> {
    vec![
        id.into(),
        decision.at.into(),
        decision.sandbox.as_str().into(),
        decision.folder.as_deref().into(),
        decision.via.as_str().into(),
        decision.host.as_str().into(),
        i64::from(decision.port).into(),
        decision.verdict.as_str().into(),
        decision.why.as_str().into(),
        decision.mend.as_str().into(),
        decision.user.as_str().into(),
        decision.secrets.join(" ").into(),
    ]
}

fn read_decision(row: &mut Row) -> Result<Decision> {
    Ok(Decision {
        id: row.integer()?,
        at: row.integer()?,
        sandbox: row.text()?,
        folder: row.text().ok(),
        via: row.text()?,
        host: row.text()?,
        port: row.integer()? as u16,
        verdict: row.text()?,
        why: row.text()?,
        mend: row.text()?,
        user: row.text()?,
        secrets: row.text()?.split_whitespace().map(String::from).collect(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_newest_decisions_are_kept() {
        let one = Decision {
            id: 0,
            at: 0,
            sandbox: "s".into(),
            folder: None,
            via: "dns".into(),
            host: "a.test".into(),
            port: 53,
            verdict: "deny".into(),
            why: String::new(),
            mend: String::new(),
            user: String::new(),
            secrets: Vec::new(),
        };
        let store = crate::Store::in_memory().unwrap();
        let many = vec![one; 50_001];
        for _ in 0..2 {
            store.write(|store| store.add_decisions(&many)).unwrap();
        }
        let oldest = store.read(|store| store.decisions(5, false, 9)).unwrap();
        assert_eq!(Vec::from_iter(oldest.iter().map(|decision| decision.id)), [4, 3]);
    }
}
