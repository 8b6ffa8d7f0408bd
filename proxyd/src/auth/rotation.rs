//! Decides what a session's cookie is worth, now that each refresh may replace it.
//!
//! A cookie is the session's first token, and after a refresh also a dot and a second part. So every cookie that a
//! session ever had leads to it, and an old one is recognised although only two hashes are kept.

use crackbox_store::{Rotation, Session};

use crate::crypto::sha256_hex;

/// A cookie as a browser sent it.
pub(crate) struct SessionCookie<'a> {
    pub(crate) text: &'a str,
    pub(crate) session_id: String,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    Current,
    /// It was replaced a moment ago, and requests that carry it may still be on their way.
    InGrace,
    /// It was replaced earlier, so two parties have held this session.
    Reused,
}

impl<'a> SessionCookie<'a> {
    pub(crate) fn new(text: &'a str) -> Self {
        Self {
            text,
            session_id: sha256_hex(first_token(text).as_bytes()),
        }
    }

    /// `grace` is in seconds.
    pub(crate) fn standing(&self, session: &Session, now: i64, grace: u32) -> Standing {
        let Some(rotation) = &session.rotation else {
            let is_first = !self.text.contains('.');
            return if is_first { Standing::Current } else { Standing::Reused };
        };
        let hash = sha256_hex(self.text.as_bytes());
        if hash == rotation.cookie_hash {
            Standing::Current
        } else if hash == rotation.previous_hash && is_recent(rotation, now, grace) {
            Standing::InGrace
        } else {
            Standing::Reused
        }
    }

    /// The cookie that replaces this one. `secret_part` must be the same on every replica.
    pub(crate) fn followed_by(&self, secret_part: &str) -> String {
        format!("{}.{secret_part}", first_token(self.text))
    }
}

/// Whether the cookie before the current one still counts.
pub(crate) fn is_recent(rotation: &Rotation, now: i64, grace: u32) -> bool {
    now < rotation.at + i64::from(grace)
}

fn first_token(cookie: &str) -> &str {
    cookie.split_once('.').map_or(cookie, |(first, _)| first)
}
