//! A policy as it was written: keys and values in order, from files and flags alike, not yet checked.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::opener::{AnyFile, Opener};
use crate::{Renewables, SecretValue};

/// One value of a flag, or of the key of the same name.
#[derive(Clone, Serialize, Deserialize)]
pub struct Setting {
    pub key: String,
    pub value: String,
    /// `FILE:LINE`, if it is from a file.
    pub place: Option<String>,
}

pub struct Settings {
    /// If a key that takes one value is here twice, the last counts.
    pub list: Vec<Setting>,
    /// The files that the settings came from.
    pub files: Vec<PathBuf>,
    /// The last of those files that the user named, as opposed to one that another file included.
    pub main_file: Option<PathBuf>,
    /// Opens every file that the settings name for reading.
    pub opener: Arc<dyn Opener>,
    /// The sources that have been started. Every plan that is made from these settings shares them.
    pub renewables: Renewables,
    /// The values of secrets that were found along with the settings, and are in no variable.
    pub(crate) values: BTreeMap<String, SecretValue>,
}

impl Setting {
    /// A setting that is from no file, such as a flag.
    pub fn new(key: &str, value: impl Into<String>) -> Self {
        Self {
            key: key.into(),
            value: value.into(),
            place: None,
        }
    }

    /// Where an error should send the user: the file and line, or else the flag.
    pub fn origin(&self) -> String {
        match &self.place {
            Some(place) => place.clone(),
            None => format!("--{}", self.key),
        }
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self::new(Arc::new(AnyFile))
    }
}

impl Settings {
    /// Settings with nothing in them yet.
    pub fn new(opener: Arc<dyn Opener>) -> Self {
        Self {
            list: Vec::new(),
            files: Vec::new(),
            main_file: None,
            opener,
            renewables: Renewables::default(),
            values: BTreeMap::new(),
        }
    }

    /// The settings as JSON, for another process. They may hold long lists, so this is done in an optimised crate.
    pub fn to_json(&self) -> serde_json::Result<Vec<u8>> {
        serde_json::to_vec(&self.list)
    }

    /// Reads what [`to_json`](Self::to_json) wrote.
    pub fn from_json(json: &str) -> serde_json::Result<Self> {
        Ok(Self {
            list: serde_json::from_str(json)?,
            ..Self::default()
        })
    }

    /// Adds the values of one flag.
    pub fn add<T: AsRef<str>>(&mut self, key: &str, values: impl IntoIterator<Item = T>) {
        for value in values {
            self.list.push(Setting::new(key, value.as_ref()));
        }
    }
}

/// The elements of a value that commas or line ends separate. Rules have a splitter of their own, `split_rules`.
pub fn pieces(value: &str) -> impl Iterator<Item = &str> {
    value
        .split([',', '\n'])
        .map(str::trim)
        .filter(|piece| !piece.is_empty())
}
