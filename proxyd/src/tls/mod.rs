//! Gives TLS listeners their certificates, which come from files or from an ACME CA.

pub(crate) mod acme;
mod certificates;
pub(crate) mod challenge;
mod client;
mod order;
mod state;
mod vault;

pub(crate) use self::certificates::{ALPN_ACME, Certificates};
