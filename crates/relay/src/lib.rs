//! What both proxies share: workers, listeners, dialling, upstream pools, hop-by-hop rules and tunnels.
//!
//! Each worker is one thread with its own runtime and its own [`Pool`], so a request and the upstream connection
//! that carries it stay on one core.
#![forbid(unsafe_code)]

pub mod body;
mod dial;
pub mod headers;
mod io;
mod listener;
mod pipe;
mod pool;
pub mod server;
pub mod tls;
pub mod tunnel;
mod upstream;
mod workers;

pub use dial::Route;
pub use io::Prefixed;
pub use listener::{Accepted, Slot, bind, raise_descriptor_limit};
pub use pool::{Origin, Pool};
pub use upstream::{Transport, UpstreamError};
pub use workers::{Worker, Workers};
