//! Black-box tests: real programs against the built binaries, with every server on loopback or on a bridge of ours.
#![allow(clippy::unwrap_used)]

#[macro_use]
mod harness;

mod admin;
mod agent;
mod ask;
mod aws;
mod backup;
mod canary;
mod clients;
mod cluster;
mod crashes;
mod database;
mod dns;
mod dns_records;
mod docker_config;
mod docker_engines;
mod docker_job;
mod docker_network;
mod docker_sidecar;
mod docker_tenants;
mod dockerfile;
mod faults;
mod git;
mod held;
mod ingress;
mod keys;
mod learn;
mod limits;
mod lists;
mod live;
mod machines;
mod oauth;
mod policy;
mod proxy;
mod publish;
mod readings;
mod release;
mod replicas;
mod replies;
mod sandbox_files;
mod sandbox_job;
mod sandbox_links;
mod sandbox_network;
mod sandbox_secrets;
mod secret_sources;
mod secrets;
mod seeing;
mod server_names;
mod soak;
mod ssh;
mod store;
mod targets;
mod tunnels;
mod view;
