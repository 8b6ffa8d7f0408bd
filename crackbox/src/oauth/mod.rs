//! An OAuth client, for `[oauth.NAME]` and for agents' logins. It runs on the user's machine, never in a sidecar.
//!
//! An `endpoint` gives tokens, over the `network` that the run's flags describe. A refresh token may be good for one use
//! only, so a `refresh` holds the `locks` of its `token_file`, and saves the new token before anything else.

mod endpoint;
mod json_layout;
pub(crate) mod jwt;
mod locks;
mod network;
mod refresh;
mod token_file;

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

pub(crate) use self::endpoint::{Endpoint, Grant};
pub(crate) use self::json_layout::{JsonLayout, set_at, text_at};
pub(crate) use self::locks::LockPaths;
pub(crate) use self::network::Network;
pub(crate) use self::refresh::{Refresh, Refreshed, Unsaved};
pub(crate) use self::token_file::{Format, TokenFile, read_json};
use crate::secret::{Lease, SecretValue, exposed};

/// A token is renewed this long before its end, as agents do, unless that is over half of its life.
const MARGIN: Duration = Duration::from_secs(5 * 60);

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct AccessToken {
    #[serde(with = "exposed")]
    pub(crate) value: SecretValue,
    pub(crate) expires_at: Option<SystemTime>,
    /// It is not known of one that was found in a file.
    issued_at: Option<SystemTime>,
}

/// Why there is no token. It quotes nothing that a server sent.
#[derive(Debug, Serialize, Deserialize, thiserror::Error)]
pub(crate) enum Fault {
    #[error("its refresh token is spent, revoked or too old (invalid_grant)")]
    GrantRefused,
    #[error("its file holds no token")]
    NoToken,
    /// The server turned the request down for another reason.
    #[error("{0}")]
    Refused(String),
    #[error("{0}")]
    Other(String),
}

impl AccessToken {
    pub(crate) fn lease(&self) -> Lease {
        let left = |time: SystemTime| time.duration_since(SystemTime::now()).unwrap_or_default();
        Lease {
            value: self.value.clone(),
            renew_in: self.renew_at().map(left),
            usable_for: self.expires_at.map(left).unwrap_or_default(),
        }
    }

    pub(crate) fn is_due(&self) -> bool {
        self.renew_at().is_some_and(|at| at <= SystemTime::now())
    }

    pub(crate) fn has_expired(&self) -> bool {
        self.expires_at.is_some_and(|at| at <= SystemTime::now())
    }

    fn renew_at(&self) -> Option<SystemTime> {
        let end = self.expires_at?;
        let life = self.issued_at.and_then(|start| end.duration_since(start).ok());
        let margin = life.map_or(MARGIN, |life| MARGIN.min(life / 2));
        Some(end.checked_sub(margin).unwrap_or(end))
    }
}

impl From<anyhow::Error> for Fault {
    fn from(error: anyhow::Error) -> Self {
        Self::Other(format!("{error:#}"))
    }
}
