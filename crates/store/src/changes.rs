//! Change notices: each write names what it touched, so that a daemon reads only that again.

use std::collections::BTreeSet;
use std::io;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::Duration;

use crate::Transaction;
use crate::error::Result;

/// A reader that is further behind reads everything again.
const KEPT: i64 = 4096;
const POLL: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Topic {
    /// By folder.
    Rules,
    /// By scope.
    Secrets,
    /// By id.
    Sandboxes,
    /// By place.
    Routes,
    /// By subject: a user, their grants or their sessions.
    People,
    /// By hash.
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

/// A thread that looks for changes until this is dropped.
pub struct Follower(Option<(mpsc::Sender<()>, JoinHandle<()>)>);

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
        self.notices.as_ref().is_none_or(|notices| notices.contains(&(topic.name().into(), subject.into())))
    }

    pub fn touches_any(&self, topic: Topic) -> bool {
        self.subjects(topic).is_none_or(|subjects| !subjects.is_empty())
    }
}

impl Transaction<'_> {
    pub fn changes_since(&self, cursor: Cursor) -> Result<Changes> {
        let latest = self.revision()?;
        let Some(seen) = cursor.0.filter(|seen| (latest - KEPT..=latest).contains(seen)) else {
            return Ok(Changes { cursor: Cursor(Some(latest)), notices: None });
        };
        let rows = self.sql.query("SELECT topic, subject FROM changes WHERE revision > $1", &[seen.into()])?;
        let notices = rows.into_iter().map(|mut row| Ok((row.text()?, row.text()?))).collect::<Result<_>>()?;
        Ok(Changes { cursor: Cursor(Some(latest)), notices: Some(notices) })
    }

    /// Announces a change if `rows` were changed, and says whether any were.
    pub(crate) fn announce(&self, rows: usize, topic: Topic, subject: &str) -> Result<bool> {
        if rows > 0 {
            let revision = self.revision()? + 1;
            let notice = [revision.into(), topic.name().into(), subject.into()];
            self.sql.execute("INSERT INTO changes VALUES ($1, $2, $3)", &notice)?;
            self.sql.execute("DELETE FROM changes WHERE revision <= $1", &[(revision - KEPT).into()])?;
        }
        Ok(rows > 0)
    }

    fn revision(&self) -> Result<i64> {
        self.sql.one("SELECT coalesce(max(revision), 0) FROM changes", &[])?.integer()
    }
}

impl Follower {
    /// Calls `catch_up` ten times a second. A run of failures is reported once, and so is its end.
    pub fn start<E: std::fmt::Display>(
        mut catch_up: impl FnMut() -> Result<(), E> + Send + 'static,
    ) -> io::Result<Self> {
        let (stop, stopped) = mpsc::channel();
        let follow = move || {
            let mut failing = false;
            while stopped.recv_timeout(POLL) == Err(RecvTimeoutError::Timeout) {
                let outcome = catch_up();
                match (&outcome, failing) {
                    (Err(error), false) => tracing::warn!("going on with what was last read from the store: {error}"),
                    (Ok(()), true) => tracing::info!("the store can be read again"),
                    _ => {}
                }
                failing = outcome.is_err();
            }
        };
        Ok(Self(Some((stop, std::thread::Builder::new().name("store".into()).spawn(follow)?))))
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}
