//! Verifies the JWTs that other servers sign: a provider's ID tokens, and the bearer tokens of a trusted issuer.
//!
//! `server` is one issuer, whose `keys` are found by `discovery`. `tokens` judges a bearer token by its issuer's `terms`.

pub(crate) mod claims;
pub(crate) mod discovery;
mod keys;
pub(crate) mod resource;
pub(crate) mod server;
pub(crate) mod terms;
pub(crate) mod tokens;
