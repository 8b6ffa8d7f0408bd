//! Route tokens: links that lead to one chat or drop-box. Only their hashes are kept.

use crate::changes::Topic;
use crate::clock::now;
use crate::error::{Result, StoreError};
use crate::sql::Row;
use crate::transaction::Transaction;

const MAX_OF_AN_OWNER: i64 = 10_000;

#[derive(Clone, PartialEq, Eq)]
pub struct RouteToken {
    pub token_hash: String,
    pub jid: String,
    pub folder: String,
    pub owner_folder: String,
    pub created_at: i64,
    pub expires_at: Option<i64>,
    /// The issuer's instructions for whoever reads the link's messages. It may be empty.
    pub context: String,
}

#[derive(Clone, Copy)]
pub enum TokenFilter<'a> {
    All,
    Hash(&'a str),
    Jid(&'a str),
    Owner(&'a str),
}

impl Transaction<'_> {
    /// Returns whether it was new. It clears away its owner's expired ones.
    pub fn add_token(&self, token: &RouteToken) -> Result<bool> {
        let RouteToken {
            token_hash,
            jid,
            folder,
            owner_folder,
            created_at,
            expires_at,
            context,
        } = token;
        let ended = "SELECT token_hash FROM route_tokens WHERE owner_folder = $1 AND expires_at <= $2";
        for mut row in self.sql.query(ended, &[owner_folder.into(), now().into()])? {
            self.delete_token(&row.text()?)?;
        }
        let count = "SELECT count(*) FROM route_tokens WHERE owner_folder = $1";
        let owned = self.sql.one(count, &[owner_folder.into()])?.integer()?;
        if owned >= MAX_OF_AN_OWNER {
            return Err(StoreError::Invalid(format!(
                "a folder owns at most {MAX_OF_AN_OWNER} tokens; revoke some"
            )));
        }
        let row = [
            token_hash.into(),
            jid.into(),
            folder.into(),
            owner_folder.into(),
            (*created_at).into(),
            (*expires_at).into(),
            context.into(),
        ];
        let added = self.sql.execute(
            "INSERT INTO route_tokens VALUES ($1, $2, $3, $4, $5, $6, $7) ON CONFLICT DO NOTHING",
            &row,
        )?;
        self.announce(added, Topic::Tokens, token_hash)
    }

    /// Gives a stored token the context of `token`, if it has none.
    pub fn add_token_context(&self, token: &RouteToken) -> Result<()> {
        let statement = "UPDATE route_tokens SET context = $2 WHERE token_hash = $1 AND context = '' AND $2 <> ''";
        let changed = self
            .sql
            .execute(statement, &[(&token.token_hash).into(), (&token.context).into()])?;
        self.announce(changed, Topic::Tokens, &token.token_hash)?;
        Ok(())
    }

    pub fn delete_token(&self, hash: &str) -> Result<bool> {
        let deleted = self
            .sql
            .execute("DELETE FROM route_tokens WHERE token_hash = $1", &[hash.into()])?;
        self.announce(deleted, Topic::Tokens, hash)
    }

    /// Those that have not expired, in the order of their hashes.
    pub fn tokens(&self, filter: TokenFilter<'_>) -> Result<Vec<RouteToken>> {
        let (column, value) = match filter {
            // The empty text equals itself in every row.
            TokenFilter::All => ("CAST('' AS TEXT)", ""),
            TokenFilter::Hash(hash) => ("token_hash", hash),
            TokenFilter::Jid(jid) => ("jid", jid),
            TokenFilter::Owner(folder) => ("owner_folder", folder),
        };
        let statement = format!(
            "SELECT * FROM route_tokens WHERE {column} = $1 AND (expires_at IS NULL OR expires_at > $2) ORDER BY token_hash"
        );
        let token = |mut row: Row| {
            Ok(RouteToken {
                token_hash: row.text()?,
                jid: row.text()?,
                folder: row.text()?,
                owner_folder: row.text()?,
                created_at: row.integer()?,
                expires_at: row.integer().ok(),
                context: row.text()?,
            })
        };
        let rows = self.sql.query(&statement, &[value.into(), now().into()])?;
        rows.into_iter().map(token).collect()
    }
}
