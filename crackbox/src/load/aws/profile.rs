//! Reads a profile from `~/.aws/config` and `~/.aws/credentials`, as the AWS CLI does.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use anyhow::Result;
use zeroize::Zeroizing;

use crate::load::opener::{Opener, text_of};
use crate::load::sources::below_home;

/// The two files, and the profile that the environment chooses.
#[derive(Clone)]
pub(super) struct Files {
    pub(super) config: PathBuf,
    pub(super) credentials: PathBuf,
    pub(super) profile_name: String,
}

/// The keys and values of one profile in one file.
#[derive(Default)]
pub(super) struct Profile(HashMap<String, Zeroizing<String>>);

impl Files {
    pub(super) fn of_user() -> Self {
        let path = |name: &str, usual: &str| {
            let path = variable(name).unwrap_or_else(|| usual.into());
            below_home(&path).unwrap_or_else(|| path.into())
        };
        let profile_name = variable("AWS_PROFILE").or_else(|| variable("AWS_DEFAULT_PROFILE"));
        Self {
            config: path("AWS_CONFIG_FILE", "~/.aws/config"),
            credentials: path("AWS_SHARED_CREDENTIALS_FILE", "~/.aws/credentials"),
            profile_name: profile_name.unwrap_or_else(|| "default".into()),
        }
    }

    /// The profile as the file of credentials has it, and as the other one does. A missing file has none.
    pub(super) fn read(&self, name: &str, opener: &dyn Opener) -> Result<[Profile; 2]> {
        let is_named_in_config = |heading: &str| match heading.strip_prefix("profile ") {
            Some(own) => own.trim().trim_matches(['"', '\'']) == name,
            None => heading == "default" && name == "default",
        };
        Ok([
            Profile::read(&self.credentials, opener, |heading| heading == name)?,
            Profile::read(&self.config, opener, is_named_in_config)?,
        ])
    }
}

impl Profile {
    pub(super) fn get(&self, key: &str) -> Option<&str> {
        self.0.get(key).map(|value| value.as_str())
    }

    fn read(path: &Path, opener: &dyn Opener, is_wanted: impl Fn(&str) -> bool) -> Result<Self> {
        let mut profile = Self::default();
        if !path.exists() {
            return Ok(profile);
        }
        let text = Zeroizing::new(text_of(opener.open_secret("--aws", path), path)?);
        let mut is_inside = false;
        // Lines that are indented further than a key belong to that key, as the settings of `s3 =` do.
        let mut key_indent = usize::MAX;
        for whole_line in text.lines() {
            let line = whole_line.trim();
            let indent = whole_line.len() - whole_line.trim_start().len();
            if let Some((heading, _)) = line.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
                is_inside = is_wanted(heading.trim());
                key_indent = usize::MAX;
            } else if let Some((key, value)) = line.split_once('=')
                && is_inside
                && indent <= key_indent
                && !line.starts_with(['#', ';'])
            {
                let value = value.trim();
                key_indent = if value.is_empty() { indent } else { usize::MAX };
                if !value.is_empty() {
                    profile
                        .0
                        .insert(key.trim().to_ascii_lowercase(), Zeroizing::new(value.into()));
                }
            }
        }
        Ok(profile)
    }
}

/// An empty one counts as unset.
pub(super) fn variable(name: &str) -> Option<String> {
    let value = std::env::var(name).ok()?;
    Some(value.trim().to_owned()).filter(|value| !value.is_empty())
}
