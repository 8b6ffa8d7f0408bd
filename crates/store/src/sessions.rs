//! The sessions of signed-in users. Each is known by the hash of its first token. No token is stored.

use crate::changes::Topic;
use crate::clock::now;
use crate::error::Result;
use crate::sql::Row;
use crate::transaction::Transaction;

/// The most sessions that one user has. Beyond this, their oldest are ended.
const MAX_SESSIONS: u32 = 256;

#[derive(Clone)]
pub struct Session {
    pub id: String,
    pub sub: String,
    /// If it was handed on to another host, the id of the session that it ends with. Otherwise empty.
    pub parent: String,
    /// The host that it was handed on to, or empty.
    pub host: String,
    pub expires_at: i64,
    /// `None` while it has its first cookie, as a new session does.
    pub rotation: Option<Rotation>,
}

/// The last time that a session's cookie was replaced.
#[derive(Clone)]
pub struct Rotation {
    pub cookie_hash: String,
    pub previous_hash: String,
    pub at: i64,
}

/// Where a login came from, by which its user can tell their sessions apart.
pub struct Device {
    pub address: String,
    pub browser: String,
}

impl Transaction<'_> {
    pub fn add_session(&self, session: &Session) -> Result<()> {
        let Session {
            id,
            sub,
            parent,
            host,
            expires_at,
            ..
        } = session;
        self.sql
            .execute("DELETE FROM sessions WHERE expires_at <= $1", &[now().into()])?;
        let newest = "SELECT id FROM sessions WHERE sub = $1 ORDER BY expires_at DESC, parent LIMIT $2";
        let trim = format!("DELETE FROM sessions WHERE sub = $1 AND id NOT IN ({newest})");
        let ended = self.sql.execute(&trim, &[sub.into(), (MAX_SESSIONS - 1).into()])?;
        self.announce(ended, Topic::People, sub)?;
        let row = [id.into(), sub.into(), parent.into(), host.into(), (*expires_at).into()];
        self.sql.execute(
            "INSERT INTO sessions (id, sub, parent, host, expires_at) VALUES ($1, $2, $3, $4, $5)",
            &row,
        )?;
        Ok(())
    }

    /// The session with this id, unless it has ended.
    pub fn session(&self, id: &str) -> Result<Option<Session>> {
        let statement = "SELECT * FROM sessions WHERE id = $1 AND expires_at > $2";
        let row = self.sql.optional(statement, &[id.into(), now().into()])?;
        row.map(read_session).transpose()
    }

    pub fn note_device(&self, session_id: &str, device: &Device) -> Result<()> {
        let row = [session_id.into(), (&device.address).into(), (&device.browser).into()];
        self.sql
            .execute("UPDATE sessions SET address = $2, browser = $3 WHERE id = $1", &row)?;
        Ok(())
    }

    /// Those that have not ended, the newest first.
    pub fn sessions_of(&self, sub: &str) -> Result<Vec<(Session, Device)>> {
        let statement = "SELECT address, browser, sessions.* FROM sessions WHERE sub = $1 AND expires_at > $2
                         ORDER BY expires_at DESC, id";
        let with_device = |mut row: Row| {
            let device = Device {
                address: row.text()?,
                browser: row.text()?,
            };
            Ok((read_session(row)?, device))
        };
        let rows = self.sql.query(statement, &[sub.into(), now().into()])?;
        rows.into_iter().map(with_device).collect()
    }

    pub fn rotate_session(&self, session: &Session, rotation: &Rotation) -> Result<()> {
        let statement = "UPDATE sessions SET cookie_hash = $2, previous_hash = $3, rotated_at = $4 WHERE id = $1";
        let row = [
            (&session.id).into(),
            (&rotation.cookie_hash).into(),
            (&rotation.previous_hash).into(),
            rotation.at.into(),
        ];
        let changed = self.sql.execute(statement, &row)?;
        self.announce(changed, Topic::People, &session.sub)?;
        Ok(())
    }

    /// Ends the session `id` and those that were handed on from it. With no `id`, it ends all of the user's.
    pub fn end_sessions(&self, sub: &str, id: Option<&str>) -> Result<()> {
        let statement = "DELETE FROM sessions WHERE sub = $1 AND ($2 = '' OR id = $2 OR parent = $2)";
        let ended = self
            .sql
            .execute(statement, &[sub.into(), id.unwrap_or_default().into()])?;
        self.announce(ended, Topic::People, sub)?;
        Ok(())
    }
}

fn read_session(mut row: Row) -> Result<Session> {
    Ok(Session {
        id: row.text()?,
        sub: row.text()?,
        parent: row.text()?,
        host: row.text()?,
        expires_at: row.integer()?,
        rotation: read_rotation(&mut row)?,
    })
}

fn read_rotation(row: &mut Row) -> Result<Option<Rotation>> {
    let rotation = Rotation {
        cookie_hash: row.text()?,
        previous_hash: row.text()?,
        at: row.integer()?,
    };
    let has_happened = !rotation.cookie_hash.is_empty();
    Ok(has_happened.then_some(rotation))
}
