//! The egress guard: a forward proxy and DNS filter that swaps placeholders for secrets.
//!
//! A connection comes in by a door (`door`, `dns`), which names its target. `gate` decides and finds the route.
//! `tunnel` then relays it unread, or `intercept` and `exchange` relay it request by request, and `audit` records it.
#![forbid(unsafe_code)]

mod audit;
mod ca;
mod client;
mod daemon;
mod dns;
mod door;
mod exchange;
mod gate;
mod intercept;
mod refusal;
mod resolver;
mod sandbox;
mod secret;
mod tunnel;
mod upstream_proxy;

pub use audit::{AuditSink, Record, Verdict, Via};
pub use ca::{Authority, AuthorityError};
pub use daemon::{Config, Daemon};
pub use dns::DnsAnswers;
pub use dns::synthetic::SYNTHETIC_RANGE;
pub use door::capture::Capture;
pub use refusal::DenyStyle;
pub use sandbox::Profile;
pub use secret::{Secret, SecretError, SecretOptions, SecretValue};
pub use upstream_proxy::UpstreamProxy;

/// Bytes from the system's generator, which does not fail once the process has started.
fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    aws_lc_rs::rand::fill(&mut bytes).expect("the system's random generator failed");
    bytes
}
