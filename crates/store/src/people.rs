//! Users, the provider accounts that lead to them, and their grants.

use crate::changes::Topic;
use crate::error::Result;
use crate::secrets::Scope;
use crate::sql::Row;
use crate::transaction::Transaction;

pub struct User {
    pub sub: String,
    pub name: String,
    /// Empty if there is no password.
    pub password_hash: String,
    pub created_at: i64,
}

pub struct Grant {
    pub sub: String,
    pub scope: String,
    pub is_admin: bool,
    pub granted_by: String,
    pub granted_at: i64,
}

impl Transaction<'_> {
    pub fn put_user(&self, user: &User) -> Result<()> {
        let User {
            sub,
            name,
            password_hash,
            created_at,
        } = user;
        let outdated =
            "DELETE FROM password_resets WHERE sub IN (SELECT sub FROM users WHERE sub = $1 AND password_hash <> $2)";
        self.sql.execute(outdated, &[sub.into(), password_hash.into()])?;
        let statement =
            "INSERT INTO users VALUES ($1, $2, $3, $4) ON CONFLICT (sub) DO UPDATE SET name = $2, password_hash = $3";
        let row = [sub.into(), name.into(), password_hash.into(), (*created_at).into()];
        let changed = self.sql.execute(statement, &row)?;
        self.announce(changed, Topic::People, sub)?;
        Ok(())
    }

    pub fn user(&self, sub: &str) -> Result<Option<User>> {
        let row = self.sql.optional("SELECT * FROM users WHERE sub = $1", &[sub.into()])?;
        row.map(read_user).transpose()
    }

    pub fn users(&self, after: &str, most: u32) -> Result<Vec<User>> {
        let statement = "SELECT * FROM users WHERE sub > $1 ORDER BY sub LIMIT $2";
        let rows = self.sql.query(statement, &[after.into(), most.into()])?;
        rows.into_iter().map(read_user).collect()
    }

    /// A few of the users who have this name after their provider's, in any letter case.
    pub fn subjects_named(&self, name: &str) -> Result<Vec<String>> {
        let statement = "SELECT sub FROM users WHERE lower(sub) LIKE $1 ESCAPE '!' ORDER BY sub LIMIT 5";
        let literal = name
            .to_ascii_lowercase()
            .replace('!', "!!")
            .replace('%', "!%")
            .replace('_', "!_");
        let rows = self.sql.query(statement, &[format!("%:{literal}").into()])?;
        rows.into_iter().map(|mut row| row.text()).collect()
    }

    /// Whether the grant is held by someone who exists, and not only by subjects that have yet to sign in.
    pub fn has_user_with(&self, scope: &str) -> Result<bool> {
        let statement = "SELECT sub FROM grants JOIN users USING (sub) WHERE scope = $1 LIMIT 1";
        Ok(self.sql.optional(statement, &[scope.into()])?.is_some())
    }

    /// Also deletes their accounts, grants, sessions and secrets, which a later user of that name must not inherit.
    pub fn delete_user(&self, sub: &str) -> Result<bool> {
        let mut rows = 0;
        for table in ["users", "accounts", "grants", "sessions", "password_resets"] {
            let statement = format!("DELETE FROM {table} WHERE sub = $1");
            rows += self.sql.execute(&statement, &[sub.into()])?;
        }
        let scope = Scope::user(sub)?;
        for secret in self.secrets(Some(scope.as_str()))? {
            self.delete_secret(&scope, &secret.name)?;
        }
        self.announce(rows, Topic::People, sub)
    }

    pub fn link_account(&self, account: &str, sub: &str) -> Result<()> {
        let added = self
            .sql
            .execute("INSERT INTO accounts VALUES ($1, $2)", &[account.into(), sub.into()])?;
        self.announce(added, Topic::People, account)?;
        Ok(())
    }

    pub fn unlink_account(&self, account: &str, sub: &str) -> Result<bool> {
        let statement = "DELETE FROM accounts WHERE account = $1 AND sub = $2";
        let deleted = self.sql.execute(statement, &[account.into(), sub.into()])?;
        Ok(deleted > 0)
    }

    pub fn owner_of_account(&self, account: &str) -> Result<Option<String>> {
        let statement = "SELECT sub FROM accounts WHERE account = $1";
        let row = self.sql.optional(statement, &[account.into()])?;
        row.map(|mut row| row.text()).transpose()
    }

    pub fn accounts_of(&self, sub: &str) -> Result<Vec<String>> {
        let rows = self.sql.query(
            "SELECT account FROM accounts WHERE sub = $1 ORDER BY account",
            &[sub.into()],
        )?;
        rows.into_iter().map(|mut row| row.text()).collect()
    }

    pub fn put_grant(&self, grant: &Grant) -> Result<()> {
        let Grant {
            sub,
            scope,
            is_admin,
            granted_by,
            granted_at,
        } = grant;
        let statement = "INSERT INTO grants VALUES ($1, $2, $3, $4, $5) ON CONFLICT (sub, scope)
                         DO UPDATE SET is_admin = $3, granted_by = $4, granted_at = $5";
        let row = [
            sub.into(),
            scope.into(),
            i64::from(*is_admin).into(),
            granted_by.into(),
            (*granted_at).into(),
        ];
        let changed = self.sql.execute(statement, &row)?;
        self.announce(changed, Topic::People, sub)?;
        Ok(())
    }

    pub fn delete_grant(&self, sub: &str, scope: &str) -> Result<bool> {
        let deleted = self.sql.execute(
            "DELETE FROM grants WHERE sub = $1 AND scope = $2",
            &[sub.into(), scope.into()],
        )?;
        self.announce(deleted, Topic::People, sub)
    }

    pub fn grants_of(&self, sub: &str) -> Result<Vec<Grant>> {
        let statement = "SELECT * FROM grants WHERE sub = $1 ORDER BY scope";
        let rows = self.sql.query(statement, &[sub.into()])?;
        rows.into_iter().map(read_grant).collect()
    }

    /// A page of all grants. `after` is the subject and scope of the last grant of the page before.
    pub fn grants(&self, after: (&str, &str), most: u32) -> Result<Vec<Grant>> {
        let statement = "SELECT * FROM grants WHERE (sub, scope) > ($1, $2) ORDER BY sub, scope LIMIT $3";
        let (sub, scope) = after;
        let rows = self.sql.query(statement, &[sub.into(), scope.into(), most.into()])?;
        rows.into_iter().map(read_grant).collect()
    }
}

fn read_user(mut row: Row) -> Result<User> {
    Ok(User {
        sub: row.text()?,
        name: row.text()?,
        password_hash: row.text()?,
        created_at: row.integer()?,
    })
}

fn read_grant(mut row: Row) -> Result<Grant> {
    Ok(Grant {
        sub: row.text()?,
        scope: row.text()?,
        is_admin: row.integer()? != 0,
        granted_by: row.text()?,
        granted_at: row.integer()?,
    })
}
