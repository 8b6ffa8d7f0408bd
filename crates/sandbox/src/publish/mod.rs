//! Published ports: listens on the host, and carries each connection to a server in the sandbox.
//!
//! A back end supplies only the way to dial inside. Nothing here lets the sandbox open a connection of its own.

mod bind;
mod dial;
mod forward;
pub(crate) mod multiplex;

pub(crate) use self::bind::HostPorts;
pub(crate) use self::dial::dial_server;
pub(crate) use self::forward::forward;
