//! The egress guard: a forward proxy and DNS filter that swaps placeholders for secrets.
//!
//! The modules are layers, and each uses only those below it:
//!
//! 1. `daemon` assembles the rest and attaches listeners. Above it is `load`, which turns policy files and
//!    presets into its configuration, and which gets the tokens that they name through `oauth`. On top, `agent` adds a
//!    coding agent's profile and set-up.
//! 2. `admin` puts sandboxes into the store, and `tenants` reads them from there.
//! 3. `door` and `dns` take a connection or a query, and find out its target.
//! 4. `tunnel` relays it unread, or `intercept` and `exchange` relay it request by request. `opening` tells them the
//!    protocol, and `ca` makes the certificates.
//! 5. `gate` knows whose a connection is and what it may do. It turns to `ask` for a person's answer, and to
//!    `upstream` for a vetted route.
//! 6. `profile` is a policy and its secrets, which `secret` swaps and scrubs.
//! 7. `audit` records what happened, and `refusal` says why something did not.
//!
//! `ssh` stands beside them, and lends the user's ssh agent.
#![forbid(unsafe_code)]
// Its items serve our own binaries, and may change in any release.
#![doc(hidden)]

mod admin;
pub mod agent;
mod ask;
mod audit;
mod ca;
mod client_hello;
mod daemon;
mod dns;
mod door;
mod exchange;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzzing;
mod gate;
mod intercept;
pub mod load;
mod oauth;
mod opening;
mod profile;
mod proxy_variables;
mod refusal;
mod secret;
mod ssh;
mod tenants;
mod tunnel;
mod upstream;

pub use admin::AdminOptions;
pub use ask::{AnswerSaver, Asker, Desk, Kept, Question};
pub use audit::{AuditSink, Record, Unswapped, Verdict, Via, keep_history};
pub use ca::{Authority, AuthorityError};
pub use daemon::{Config, Daemon};
pub use dns::filter::DnsAnswers;
pub use dns::synthetic::SYNTHETIC_RANGE;
pub use door::capture::Capture;
pub use profile::Profile;
pub use proxy_variables::proxy_variables;
pub use refusal::DenyStyle;
pub use secret::{
    Lease, Renewable, Renewables, Secret, SecretError, SecretOptions, SecretSpec, SecretValue, Source, SourceError,
    Withheld,
};
pub use ssh::{AgentLoan, AgentSocket};
pub use tenants::{Overlay, Placeholders, Tenancy};
pub use upstream::proxy::UpstreamProxy;

/// The earlier name of [`AnswerSaver`].
pub type Keeper = AnswerSaver;
