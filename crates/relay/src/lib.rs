//! What both proxies share: workers, listeners, dialling, upstream pools, hop-by-hop rules and tunnels.
//!
//! Each worker is one thread with its own runtime and its own [`Pool`], so a request and the upstream connection
//! that carries it stay on one core.
#![forbid(unsafe_code)]
// Its items serve our own binaries, and may change in any release.
#![doc(hidden)]
// The quickest ways to move bytes are Linux's own.
#![cfg_attr(not(target_os = "linux"), allow(dead_code, unused_variables))]

mod alarm;
mod bind;
pub mod body;
mod cutter;
mod descriptors;
mod dial;
mod error;
mod fragment;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzzing;
pub mod headers;
mod idle;
mod kept;
mod listener;
mod pipe;
mod pool;
mod proxy_header;
mod queue;
mod quota;
mod replay;
mod scope;
mod secured_proxy;
mod self_signed;
pub mod server;
mod socket;
mod spelling;
pub mod text_file;
pub mod tls;
pub mod tunnel;
mod upstream;
mod workers;

pub use alarm::Alarm;
pub use bind::{bind, bind_owner_only};
pub use cutter::{Cut, Cutter, Guarded};
pub use descriptors::raise_descriptor_limit;
pub use dial::Route;
pub use error::UpstreamError;
pub use fragment::FRAGMENT_IN_TARGET;
pub use listener::Accepted;
pub use pool::{Origin, Pool};
pub use queue::{Queue, QueueWriter, Sink};
pub use quota::{Quota, Slot};
pub use scope::{Scope, ScopeOwner};
pub use socket::Socket;
pub use upstream::Transport;
pub use workers::{Worker, Workers};
