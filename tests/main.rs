//! Black-box tests: real programs against the built binaries, with every server on loopback.
#![allow(clippy::unwrap_used)]

#[macro_use]
mod harness;

mod clients;
mod dns;
mod policy;
mod proxy;
mod sandbox_files;
mod sandbox_job;
mod sandbox_network;
mod sandbox_secrets;
mod secrets;
mod tunnels;
