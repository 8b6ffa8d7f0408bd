//! What the caller chooses about the containers of a run.

use ipnet::Ipv4Net;

use crate::spec::Roots;

/// The command's container. Each field means what the flag of that name does to `docker run`.
pub struct ContainerOptions {
    pub image: String,
    pub volumes: Vec<String>,
    pub workdir: Option<String>,
    pub user: Option<String>,
    /// Whether, without a `user`, the command runs as whoever owns the caller's files, and not as the image says.
    pub runs_as_caller: bool,
    pub interactive: bool,
    pub tty: bool,
    pub entrypoint: Option<String>,
    pub nano_cpus: Option<i64>,
    pub runtime: Option<String>,
    pub find_login: FindLogin,
}

/// The proxy's container.
pub struct SidecarOptions {
    /// The network by which it reaches origins.
    pub egress_network: String,
    /// Without one, an image is built from this executable.
    pub image: Option<String>,
    /// The range that internal networks are taken from.
    pub subnet: Option<Ipv4Net>,
    /// The system's roots, for an image that is built here.
    pub roots: Roots,
    pub find_login: FindLogin,
}

/// Gives the user's login to the registry of this name, if an image must be pulled from it.
pub type FindLogin = fn(&str) -> Option<RegistryLogin>;

pub struct RegistryLogin {
    pub server: String,
    pub user: String,
    pub password: String,
    pub identity_token: Option<String>,
}
