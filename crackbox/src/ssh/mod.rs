//! Lends the user's ssh agent for logins to some hosts, and for nothing else.
//!
//! `socket` carries messages between the sandbox and the agent, and `session` decides which of them pass. It believes
//! ssh about the host only as far as `host_key` can prove it, with a key that `known_hosts` has for that host.

#[cfg(any(test, fuzzing))]
pub(crate) mod fuzzing;
mod host_key;
mod known_hosts;
mod session;
mod socket;
mod wire;

pub(crate) use self::known_hosts::KnownHosts;
pub(crate) use self::session::Destination;
pub use self::socket::{AgentLoan, AgentSocket};
