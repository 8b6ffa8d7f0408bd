//! The folder that Docker's client keeps its settings in.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use crackbox_relay::text_file;
use crackbox_sandbox::PlantedLinks;
use serde_json::Value;

use crate::links;

pub(super) const CONFIG_FILE: &str = "config.json";

/// The path of `name` in that folder.
pub(super) fn path_of(name: &str) -> Result<PathBuf> {
    let folder = match std::env::var_os("DOCKER_CONFIG").filter(|folder| !folder.is_empty()) {
        Some(folder) => PathBuf::from(folder),
        None => std::env::home_dir().unwrap_or_else(|| "/".into()).join(".docker"),
    };
    Ok(std::path::absolute(folder.join(name))?)
}

/// A file that is missing or empty reads as `null`.
pub(super) fn read_json(path: &Path) -> Result<Value> {
    if !path.is_file() {
        return Ok(Value::Null);
    }
    let text = text_file::read(path)?;
    parse(&text).with_context(|| format!("{} is not JSON", path.display()))
}

pub(super) fn parse(text: &str) -> Result<Value> {
    if text.trim().is_empty() {
        return Ok(Value::Null);
    }
    Ok(serde_json::from_str(text)?)
}

/// Suspects the project, and what sandboxes have written. The home is no project, and a container need not see it.
pub(super) fn planted() -> Result<PlantedLinks> {
    let home = std::env::home_dir().and_then(|home| home.canonicalize().ok());
    let working_folder = std::env::current_dir().unwrap_or_default();
    if home.is_some_and(|home| home.starts_with(working_folder)) {
        return Ok(links::remembered());
    }
    links::around_working_folder()
}
