//! Takes a secret's value from the environment.

use std::io;
use std::path::PathBuf;

use anyhow::Result;
use tracing::warn;

use super::opener::{Opener, text_of};
use crate::SecretValue;

/// The value of the variable `name`, or else of the file that `name_FILE` names, as Docker's secrets are given.
///
/// A file that cannot be read gives a warning and no value. One that `opener` refuses is an error.
pub fn secret_from_environment(name: &str, opener: &dyn Opener) -> Result<Option<SecretValue>> {
    let text = match std::env::var(name) {
        Ok(text) if !text.trim().is_empty() => Some(text),
        _ => read_secret_file(name, opener)?,
    };
    let value = text.as_deref().map(SecretValue::new);
    Ok(value.filter(|value| !value.expose().is_empty()))
}

/// The file that the variable `name_FILE` names.
pub(super) fn secret_file(name: &str) -> Option<PathBuf> {
    std::env::var_os(format!("{name}_FILE")).map(PathBuf::from)
}

fn read_secret_file(name: &str, opener: &dyn Opener) -> Result<Option<String>> {
    let Some(path) = secret_file(name) else { return Ok(None) };
    let variable = format!("{name}_FILE");
    let text = match text_of(opener.open_secret(&variable, &path), &path) {
        Ok(text) => text,
        Err(error) if error.is::<io::Error>() => {
            warn!("{error:#}");
            return Ok(None);
        }
        Err(refusal) => return Err(refusal),
    };
    if text.trim().is_empty() {
        warn!("the file that {variable} names is empty; put the value in it");
    }
    Ok(Some(text))
}
