//! The outcomes of a decision. Each step's proof is what the next step demands.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

use crate::address::AddressClass;
use crate::host::Target;
use crate::rule::Rule;

/// Why something passed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Grant {
    Rule(Arc<Rule>),
    /// No rule allows it, and the mode is `report`.
    Unlisted,
}

/// Why something was refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Denial {
    #[error("not on the allowlist")]
    Unlisted,
    #[error("no rule allows this method and path")]
    UnlistedRequest,
    #[error("matches the deny rule {0}")]
    Rule(Arc<Rule>),
    #[error("the path has a dot segment or an encoding that servers read differently")]
    AmbiguousPath,
    /// The host is narrowed to some repositories, and the request goes beyond what they allow.
    #[error("{0}")]
    Repository(&'static str),
    #[error("its address {0} is {1}")]
    Address(IpAddr, AddressClass),
    #[error("it has no address")]
    NoAddress,
}

/// Proof that a target passed by name. Only an admitted name may be resolved.
#[derive(Clone, Debug)]
pub struct Admission {
    pub(crate) target: Target,
    pub(crate) grant: Grant,
    pub(crate) per_request: bool,
    pub(crate) any_protocol: bool,
}

/// Proof that these addresses may be dialled for this target.
#[derive(Clone, Debug)]
pub struct Permit {
    pub(crate) target: Target,
    pub(crate) addresses: Vec<IpAddr>,
}

impl Admission {
    pub fn target(&self) -> &Target {
        &self.target
    }

    pub fn grant(&self) -> &Grant {
        &self.grant
    }

    /// Whether method or path rules apply, so that no request may pass unread.
    pub fn is_per_request(&self) -> bool {
        self.per_request
    }

    /// Whether a rule names the port, which lets protocols other than TLS and HTTP through.
    pub fn allows_any_protocol(&self) -> bool {
        self.any_protocol
    }
}

impl Permit {
    /// A permit for a server that the operator configured, such as an upstream proxy. Never for a client's target.
    pub fn danger_unvetted(target: Target, addresses: Vec<IpAddr>) -> Self {
        Self { target, addresses }
    }

    pub fn target(&self) -> &Target {
        &self.target
    }

    pub fn addresses(&self) -> &[IpAddr] {
        &self.addresses
    }
}

impl fmt::Display for Grant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Rule(rule) => rule.fmt(f),
            Self::Unlisted => f.write_str("unlisted, passed by report mode"),
        }
    }
}
