//! Why a connection or request went no further. `reply` tells the client, and `advice` tells the operator what to
//! change.

pub(crate) mod advice;
pub(crate) mod aws;
mod for_agents;
mod reply;

use bytes::Bytes;
use crackbox_policy::Denial;
use crackbox_relay::UpstreamError;
use http::StatusCode;

/// How a denied client is told.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum DenyStyle {
    /// 403 and a line that says why.
    #[default]
    Explain,
    /// The connection is closed.
    Silent,
    /// 403 and words for a coding agent: to ask its user, and not to look for a way round.
    Agent,
}

/// A refusal in the client's own protocol, for a client that would not show our usual line.
#[derive(Debug)]
pub(crate) struct Answer {
    pub(crate) status: StatusCode,
    pub(crate) content_type: &'static str,
    pub(crate) body: Bytes,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Refusal {
    #[error(transparent)]
    Policy(#[from] Denial),
    /// The request is refused under a method other than the one on its first line.
    #[error("{1}, when the request is read as {0}")]
    TakenFor(&'static str, Denial),
    /// A body asks for more than `--repo` or `--push` allows.
    #[error("{0}")]
    Git(String, Option<Box<Answer>>),
    #[error("that is the proxy's own address")]
    OwnListener,
    #[error("the connection asked for {0} instead")]
    OtherHost(String),
    #[error("the connection does not say which host it wants")]
    NoHost,
    #[error("only TLS and HTTP pass on a port that no rule names")]
    UnnamedPort,
    #[error("only HTTP passes to a host with a secret or a method or path rule")]
    NotHttp,
    #[error("the request carries a credential other than the sandbox's own")]
    ForeignCredential,
    #[error(
        "the user name beside the key could be another credential; if it is yours, add the secret option user:NAME"
    )]
    UnknownUser,
    #[error("{0}")]
    Malformed(&'static str),
    /// The request is not to be signed with the real AWS keys.
    #[error("{0}")]
    Aws(String, aws::Dialect),
    #[error("no sandbox has this address or proxy credential")]
    Unidentified,
    #[error("the sandbox has too many connections or requests open")]
    Crowded,
    #[error("the permission for it was taken away")]
    Withdrawn,
    #[error("the login is kept outside the sandbox, where only a refresh of it can be asked for")]
    NotARefresh,

    // The rest are not denials: it was allowed, but did not work.
    #[error("cannot resolve it: {0}")]
    Unresolved(&'static str),
    #[error(transparent)]
    Upstream(#[from] UpstreamError),
    #[error("{0}")]
    Unscrubbable(&'static str),
    /// A credential could not be renewed.
    #[error("{0}")]
    NoValue(String),
    /// An agent's login cannot be renewed. Agents try again for minutes after a 502, so this is a 401.
    #[error("{0}")]
    LoggedOut(String),
}

impl Refusal {
    pub(crate) fn is_denial(&self) -> bool {
        !matches!(
            self,
            Self::Unresolved(_) | Self::Upstream(_) | Self::Unscrubbable(_) | Self::NoValue(_) | Self::LoggedOut(_)
        )
    }

    pub(crate) fn is_silent(&self, style: DenyStyle) -> bool {
        // Many clients send their credential only when asked for it.
        style == DenyStyle::Silent && self.is_denial() && !matches!(self, Self::Unidentified)
    }
}
