//! The format of an audit line.

use std::fmt;

use serde::{Deserialize, Serialize};
use time::OffsetDateTime;

/// One audit line.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Record {
    #[serde(with = "time::serde::rfc3339")]
    pub ts: OffsetDateTime,
    pub sandbox: String,
    /// The folder whose stored rules the sandbox has. The global folder is the empty string.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub folder: Option<String>,
    /// The user that a registered sandbox runs for. It is for the dashboard, and is not written.
    #[serde(skip)]
    pub(super) user: Option<String>,
    pub via: Via,
    pub host: String,
    pub port: u16,
    pub verdict: Verdict,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rule: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// The flag that would have let it pass.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mend: Option<String>,
    /// Why an allowed request failed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub method: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub path: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub status: Option<u16>,
    pub bytes_sent: u64,
    pub bytes_received: u64,
    pub duration_ms: u64,
    /// The names of the secrets swapped in.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub secrets: Vec<String>,
    /// The names of the secrets whose placeholder left unswapped.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unswapped: Vec<String>,
    /// Where those placeholders were, and what would have them swapped.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unswapped_in: Vec<Unswapped>,
    /// The names of the secrets that the origin echoed.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub scrubbed: Vec<String>,
}

/// One place of a request in which a placeholder left as it was. `Display` says it all in one line.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Unswapped {
    pub secret: String,
    /// In words, such as `the body, over plain HTTP`.
    pub place: String,
    /// The options that would have it swapped there, if any would.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mend: Option<String>,
    /// What else must change, or should be thought of first.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
}

/// The way by which a connection or query came in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Via {
    Connect,
    Http,
    Socks,
    Capture,
    Dns,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Allow,
    Deny,
}

impl fmt::Display for Unswapped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} in {}", self.secret, self.place)?;
        if let Some(note) = &self.note {
            write!(f, "; {note}")?;
        }
        if let Some(mend) = &self.mend {
            write!(f, "; try {mend}")?;
        }
        Ok(())
    }
}

impl Via {
    pub(crate) fn as_str(self) -> &'static str {
        match self {
            Self::Connect => "connect",
            Self::Http => "http",
            Self::Socks => "socks",
            Self::Capture => "capture",
            Self::Dns => "dns",
        }
    }
}

impl Verdict {
    pub(crate) fn as_str(self) -> &'static str {
        match self {
            Self::Allow => "allow",
            Self::Deny => "deny",
        }
    }
}

impl Record {
    /// A denial as of now, until something says otherwise.
    pub(super) fn new(sandbox: String, via: Via, host: String, port: u16) -> Self {
        Self {
            ts: OffsetDateTime::now_utc(),
            sandbox,
            folder: None,
            user: None,
            via,
            host,
            port,
            verdict: Verdict::Deny,
            rule: None,
            reason: None,
            mend: None,
            error: None,
            method: None,
            path: None,
            status: None,
            bytes_sent: 0,
            bytes_received: 0,
            duration_ms: 0,
            secrets: Vec::new(),
            unswapped: Vec::new(),
            unswapped_in: Vec::new(),
            scrubbed: Vec::new(),
        }
    }
}
