//! The namespace sandbox, in three processes.
//!
//! The *supervisor* is `crackbox run` itself: it holds the secrets and runs the proxy, outside every namespace.
//! The *keeper* is a fresh exec that never sees a secret; it makes the namespaces and hands listening sockets out.
//! Its child, *init*, is PID 1 inside: it builds the file view, gives up its privileges and starts the command.

mod channel;
mod credential_files;
mod init;
mod job;
mod keeper;
mod mounts;
mod netlink;
mod network;
mod seccomp;
mod supervisor;
#[allow(unsafe_code)]
mod sys;
mod view;
mod wiring;

use std::ffi::OsString;

use serde::{Deserialize, Serialize};

pub(crate) use self::keeper::enter_if_keeper;
pub(crate) use self::supervisor::Supervisor;
pub(crate) use self::view::View;
pub(crate) use self::wiring::{PROXY_ADDRESS, Wiring};

/// Everything that the keeper and init are told. It holds placeholders, never a real value.
#[derive(Serialize, Deserialize)]
pub(crate) struct Spec {
    pub(crate) command: Vec<OsString>,
    pub(crate) variables: Vec<(OsString, OsString)>,
    pub(crate) view: View,
    pub(crate) wiring: Wiring,
}
