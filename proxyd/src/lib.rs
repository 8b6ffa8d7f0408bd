//! The ingress guard: a reverse proxy that decides who may come in, and tells backends who it is.
//!
//! Backends need only [`verify`]. The other modules are layers, and none imports one above it:
//!
//! 1. `daemon` makes the parts and hands each the others that it needs.
//! 2. `listener` turns connections into requests, and `pipeline` takes each down its steps. Start reading there.
//! 3. `own_pages` are what proxyd answers itself: `login`, `control`, `dash` and `links`. `forward` relays the rest.
//! 4. `mirror` and `reload` keep the layers below up to date with the store and the configuration.
//! 5. `guard`, `auth` and `limit` decide whether a request may pass.
//! 6. `route` finds where it goes.
//! 7. `visit` and `config` are what is known of the request, and what the operator asked for.
//! 8. `issuer` and `authd` speak to the servers that sign tokens for us.
#![forbid(unsafe_code)]

mod auth;
mod authd;
mod backend;
mod bind;
mod blocking;
mod browser;
mod chats;
mod config;
mod control;
mod cookies;
mod cors;
mod crypto;
mod daemon;
mod dash;
mod error;
mod forward;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzzing;
mod guard;
mod identity;
mod issuer;
mod limit;
mod link_tokens;
mod links;
mod listener;
mod log;
mod login;
mod message;
mod metrics;
mod mirror;
mod own_pages;
mod path;
mod pipeline;
mod problem;
mod reload;
mod reply;
mod reserved_headers;
mod route;
mod stream;
mod tls;
mod trace;
mod users;
pub mod verify;
mod visit;

// These serve our own binaries, and may change in any release.
#[doc(hidden)]
pub use self::{
    config::{Settings, Variables},
    control::local::{Operator, routes_in_folder},
    daemon::Daemon,
    error::Error,
    identity::jwt::mint_login,
    identity::password::hash_password,
    reload::Loader,
};
