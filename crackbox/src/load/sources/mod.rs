//! The files, commands and token endpoints that a secret's value is taken from, at the start and again later.

mod command;
mod file;
mod oauth;
mod refresher;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail, ensure};

pub use self::command::OutsideCommand;
pub(super) use self::file::{ChangeWatch, FileSource};
pub(super) use self::oauth::{CREDENTIAL_KEYS, OAuthTable};
pub(super) use self::refresher::Refresher;
pub use self::refresher::serve_as_refresh_helper;
use super::opener::Opener;
use super::settings::Settings;
use crate::oauth::Network;
use crate::secret::{Lease, SecretValue, Source, SourceError};

const FLAG: &str = "--secret-from";

/// Where a value is to be had, as the user wrote it.
#[derive(Clone)]
pub(super) enum Origin {
    File(PathBuf),
    Command(String),
}

/// What a source needs of the rest of its policy.
pub(super) struct Surroundings<'a> {
    pub(super) settings: &'a Settings,
    pub(super) network: &'a Network,
}

/// A command whose output is a key.
struct CommandSource {
    command: OutsideCommand,
    ttl: Option<Duration>,
}

impl Origin {
    /// Reads `file:PATH` or `command:LINE`. The text may be a key that was given by mistake, so no error quotes it.
    pub(super) fn parse(text: &str) -> Result<Self> {
        let (kind, rest) = text.split_once(':').unwrap_or_default();
        let rest = rest.trim();
        let origin = match kind.trim().to_ascii_lowercase().as_str() {
            "file" => Self::File(below_home(rest).unwrap_or_else(|| rest.into())),
            "command" => Self::Command(rest.into()),
            _ => bail!("write NAME=file:PATH or NAME=command:LINE"),
        };
        ensure!(
            !rest.is_empty(),
            "write a path after file:, or a command after command:"
        );
        Ok(origin)
    }

    pub(super) fn source(&self, opener: &Arc<dyn Opener>, ttl: Option<Duration>) -> Box<dyn Source> {
        match self {
            Self::File(path) => Box::new(FileSource::new(FLAG, path, opener)),
            Self::Command(line) => Box::new(CommandSource {
                command: OutsideCommand::new(line, opener),
                ttl,
            }),
        }
    }
}

impl Source for CommandSource {
    fn fetch(&self, _: Option<&SecretValue>) -> Result<Lease, SourceError> {
        let output = self.command.run()?;
        Ok(Lease::new(one_line(output, "its command's output")?, self.ttl))
    }
}

/// Where `path` leads if it starts with `~`. No shell expands that in the middle of a word.
pub(super) fn below_home(path: &str) -> Option<PathBuf> {
    let below = std::path::Path::new(path).strip_prefix("~").ok()?;
    Some(std::env::home_dir()?.join(below))
}

/// A value that cannot be sent is a failure of its source, which is then asked again.
fn one_line(value: SecretValue, what: &str) -> Result<SecretValue, SourceError> {
    if value.expose().is_empty() {
        return Err(SourceError::new(format!("{what} is empty")));
    }
    if !value.fits_in_header() {
        let fault = format!("{what} must be the key alone, on one line of at most 16 KiB");
        return Err(SourceError::new(fault));
    }
    Ok(value)
}
