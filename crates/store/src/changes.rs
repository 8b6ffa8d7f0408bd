//! Change notices: each write names what it touched, so that a daemon reads only that again.

use std::collections::BTreeSet;

use crate::error::Result;
use crate::transaction::Transaction;

/// How many notices are kept. A reader that is further behind reads everything again.
const KEPT: i64 = 4096;

/// The kind of thing that changed. Each notice also has a subject, which says which one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Topic {
    /// The subject is a folder.
    Rules,
    /// The subject is a scope.
    Secrets,
    /// The subject is a sandbox's id.
    Sandboxes,
    /// The subject is a route's place.
    Routes,
    /// The subject is a user, whose record, grants or sessions changed, or an account that was linked to one.
    People,
    /// The subject is a token's hash.
    Tokens,
}

/// How far a reader has got. The default one has read nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cursor(Option<i64>);

pub struct Changes {
    /// Where the reader is once it has applied these.
    pub cursor: Cursor,
    /// `None` if anything may have changed.
    notices: Option<BTreeSet<(String, String)>>,
}

impl Topic {
    fn name(self) -> &'static str {
        match self {
            Self::Rules => "rules",
            Self::Secrets => "secrets",
            Self::Sandboxes => "sandboxes",
            Self::Routes => "routes",
            Self::People => "people",
            Self::Tokens => "tokens",
        }
    }
}

impl Changes {
    /// What changed under `topic`; `None` if all of it must be read again.
    pub fn subjects(&self, topic: Topic) -> Option<Vec<&str>> {
        let under = self.notices.as_ref()?.iter().filter(|(name, _)| name == topic.name());
        Some(under.map(|(_, subject)| subject.as_str()).collect())
    }

    pub fn touches(&self, topic: Topic, subject: &str) -> bool {
        self.notices
            .as_ref()
            .is_none_or(|notices| notices.contains(&(topic.name().into(), subject.into())))
    }

    pub fn touches_any(&self, topic: Topic) -> bool {
        self.subjects(topic).is_none_or(|subjects| !subjects.is_empty())
    }
}

impl Transaction<'_> {
    pub fn changes_since(&self, cursor: Cursor) -> Result<Changes> {
        let latest = self.revision()?;
        let Some(seen) = cursor.0.filter(|seen| (latest - KEPT..=latest).contains(seen)) else {
            return Ok(Changes {
                cursor: Cursor(Some(latest)),
                notices: None,
            });
        };
        let rows = self
            .sql
            .query("SELECT topic, subject FROM changes WHERE revision > $1", &[seen.into()])?;
        let notices = rows
            .into_iter()
            .map(|mut row| Ok((row.text()?, row.text()?)))
            .collect::<Result<_>>()?;
        Ok(Changes {
            cursor: Cursor(Some(latest)),
            notices: Some(notices),
        })
    }

    /// Announces a change if `rows` were changed, and says whether any were.
    pub(crate) fn announce(&self, rows: usize, topic: Topic, subject: &str) -> Result<bool> {
        if rows > 0 {
            let revision = self.revision()? + 1;
            let notice = [revision.into(), topic.name().into(), subject.into()];
            self.sql.execute("INSERT INTO changes VALUES ($1, $2, $3)", &notice)?;
            self.sql
                .execute("DELETE FROM changes WHERE revision <= $1", &[(revision - KEPT).into()])?;
            self.has_news.set(true);
        }
        Ok(rows > 0)
    }

    /// Leaps so far ahead that every reader is too far behind.
    pub(crate) fn announce_everything(&self) -> Result<()> {
        self.has_news.set(true);
        let revision = self.revision()? + KEPT + 1;
        self.sql
            .execute("INSERT INTO changes VALUES ($1, '', '')", &[revision.into()])?;
        Ok(())
    }

    pub(crate) fn revision(&self) -> Result<i64> {
        self.sql
            .one("SELECT coalesce(max(revision), 0) FROM changes", &[])?
            .integer()
    }
}
