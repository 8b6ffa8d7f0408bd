//! Where a container engine listens.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

/// The default is Docker's standard socket.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Endpoint {
    /// As in `DOCKER_HOST`.
    pub address: String,
    /// The Docker context that gave the address, if one did.
    pub context: Option<String>,
    /// The folder with that context's `ca.pem`, `cert.pem` and `key.pem`, if it has one.
    pub tls_folder: Option<PathBuf>,
}

impl Endpoint {
    pub fn at(address: &str) -> Self {
        Self {
            address: address.into(),
            context: None,
            tls_folder: None,
        }
    }

    /// The path of its socket, unless it is reached over TCP.
    pub fn socket(&self) -> Option<&str> {
        self.address.strip_prefix("unix://")
    }
}

impl Default for Endpoint {
    fn default() -> Self {
        Self::at("unix:///var/run/docker.sock")
    }
}

impl std::fmt::Display for Endpoint {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{}", self.address.escape_debug())?;
        match &self.context {
            Some(name) => write!(out, " (the Docker context {name:?})"),
            None => Ok(()),
        }
    }
}
