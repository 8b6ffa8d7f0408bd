//! What both proxies share: workers, listeners, dialling, upstream pools, hop-by-hop rules and tunnels.
//!
//! Each worker is one thread with its own runtime and its own [`Pool`], so a request and the upstream connection
//! that carries it stay on one core.
#![forbid(unsafe_code)]

pub mod body;
mod cutter;
mod dial;
pub mod headers;
mod io;
mod listener;
mod pipe;
mod pool;
mod queue;
mod quota;
pub mod server;
pub mod text_file;
pub mod tls;
pub mod tunnel;
mod upstream;
mod workers;

pub use cutter::Cutter;
pub use dial::Route;
pub use io::Prefixed;
pub use listener::{Accepted, bind, bind_owner_only, raise_descriptor_limit};
pub use pool::{Origin, OriginAddress, Pool};
pub use queue::{Queue, QueueWriter, Sink};
pub use quota::{Quota, Slot};
pub use upstream::{Transport, UpstreamError};
pub use workers::{Worker, Workers};
