//! Links that let a user choose a new password. Each is known by the hash of its token, which is never stored.

use crate::clock::now;
use crate::error::Result;
use crate::transaction::Transaction;

impl Transaction<'_> {
    /// The user's earlier link stops working.
    pub fn put_password_reset(&self, sub: &str, id: &str, expires_at: i64) -> Result<()> {
        let statement =
            "INSERT INTO password_resets VALUES ($1, $2, $3) ON CONFLICT (sub) DO UPDATE SET id = $2, expires_at = $3";
        self.sql
            .execute(statement, &[sub.into(), id.into(), expires_at.into()])?;
        Ok(())
    }

    /// Whose link it is, unless it has ended. Any change of their password ends it.
    pub fn owner_of_password_reset(&self, id: &str) -> Result<Option<String>> {
        let statement = "SELECT sub FROM password_resets WHERE id = $1 AND expires_at > $2";
        let row = self.sql.optional(statement, &[id.into(), now().into()])?;
        row.map(|mut row| row.text()).transpose()
    }
}
