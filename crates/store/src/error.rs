//! What can go wrong, and the mend. No message holds a key or a value.

use std::path::PathBuf;

pub type Result<T, E = StoreError> = std::result::Result<T, E>;

#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StoreError {
    #[error("cannot use {place}: {why}")]
    Engine { place: PathBuf, why: String },
    #[error("{place} has schema {found}, but this version knows only up to {known}; upgrade crackbox")]
    Newer { place: PathBuf, found: usize, known: usize },
    #[error("the store has a row of an unexpected shape; restore it from a backup")]
    Shape,
    #[error("there is no key for the store's secrets; set AUTH_SECRET or SECRETS_KEY")]
    NoKey,
    #[error("cannot read the store's keys: {0}")]
    KeySource(String),
    #[error("wrong key: the store was sealed under another; restore AUTH_SECRET, or add the old key to SECRETS_KEY")]
    WrongKey,
    #[error("{0} was changed behind the store's back, so it is not used; set it again")]
    Tampered(String),
    #[error("{0}")]
    Invalid(String),
}
