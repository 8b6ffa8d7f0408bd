//! The ingress guard: a reverse proxy that decides who may come in, and tells backends who it is.
//!
//! `listener` accepts, `dispatch` finds the `route`, `auth` identifies the caller, and `forward` relays. `control` has
//! the operations that change the store, and `app` follows it. `login` and `dash` are the pages; `links` and `dav` guard their prefixes.
//! Backends need only [`verify`].
#![forbid(unsafe_code)]

mod app;
mod auth;
mod backend;
mod common_limit;
mod config;
mod control;
mod daemon;
mod dash;
mod dav;
mod dispatch;
mod forward;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzzing;
mod limit;
mod links;
mod listener;
mod log;
mod login;
mod metrics;
mod own_paths;
mod owned;
mod reply;
mod route;
mod tls;
pub mod verify;
mod visitor;

use aws_lc_rs::digest::{SHA256, digest};

// These serve our own binaries, and may change in any release.
#[doc(hidden)]
pub use self::{
    auth::jwt::mint_login,
    auth::password::hash_password,
    config::{Settings, Variables},
    control::local::{Operator, routes_in_folder},
    daemon::{Daemon, Loader},
};

/// Says what is wrong, and where.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
#[doc(hidden)]
pub struct Error(String);

fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    aws_lc_rs::rand::fill(&mut bytes).expect("the system's random generator failed");
    bytes
}

/// 32 random bytes, as base64url.
fn random_token() -> String {
    base64::Engine::encode(&base64::prelude::BASE64_URL_SAFE_NO_PAD, random::<32>())
}

fn hex(bytes: &[u8]) -> String {
    bytes
        .iter()
        .flat_map(|byte| [byte >> 4, byte & 15])
        .filter_map(|digit| char::from_digit(digit.into(), 16))
        .collect()
}

fn sha256(bytes: &[u8]) -> String {
    hex(digest(&SHA256, bytes).as_ref())
}

/// Its time shows neither the content nor the length of either.
fn is_same_secret(one: &[u8], other: &[u8]) -> bool {
    aws_lc_rs::constant_time::verify_slices_are_equal(digest(&SHA256, one).as_ref(), digest(&SHA256, other).as_ref())
        .is_ok()
}
