//! A file that holds a key, and is read again when it changes.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::one_line;
use crate::load::environment::secret_file;
use crate::load::opener::{Opener, text_of};
use crate::secret::{Lease, SecretValue, Source, SourceError};

/// A file that is rewritten in place is empty for a moment, so it is read this often, with a pause between.
const ATTEMPTS: usize = 5;
const PAUSE: Duration = Duration::from_millis(40);

pub(in crate::load) struct FileSource {
    /// The flag or variable that named it.
    what: String,
    path: PathBuf,
    opener: Arc<dyn Opener>,
    watch: ChangeWatch,
    last: Mutex<Option<SecretValue>>,
    /// Whether the last value is kept while the file cannot be read.
    outlives_file: bool,
}

/// Tells whether a file is still as it was last read.
#[derive(Default)]
pub(in crate::load) struct ChangeWatch(Mutex<Option<Stamp>>);

/// A file's device, number, size, and time of last change in seconds and nanoseconds.
type Stamp = (u64, u64, u64, i64, i64);

impl FileSource {
    pub(in crate::load) fn new(what: &str, path: &Path, opener: &Arc<dyn Opener>) -> Self {
        Self {
            what: what.into(),
            path: path.into(),
            opener: opener.clone(),
            watch: ChangeWatch::default(),
            last: Mutex::default(),
            outlives_file: false,
        }
    }

    /// The file that `name_FILE` names, if that is where `first` came from. People remove such a file once it is read.
    pub(in crate::load) fn of_variable(name: &str, first: &SecretValue, opener: &Arc<dyn Opener>) -> Option<Self> {
        let is_from_variable = std::env::var(name).is_ok_and(|text| !text.trim().is_empty());
        let path = secret_file(name).filter(|path| path.is_file() && !is_from_variable)?;
        Some(Self {
            last: Mutex::new(Some(first.clone())),
            outlives_file: true,
            ..Self::new(&format!("{name}_FILE"), &path, opener)
        })
    }

    fn read(&self) -> Result<SecretValue, SourceError> {
        self.watch.note(&self.path);
        let opened = self.opener.open_secret(&self.what, &self.path);
        let text = text_of(opened, &self.path).map_err(|error| SourceError::new(format!("{error:#}")))?;
        one_line(SecretValue::new(&text), &self.path.display().to_string())
    }
}

impl Source for FileSource {
    fn fetch(&self, _: Option<&SecretValue>) -> Result<Lease, SourceError> {
        let last = self.last.lock().clone();
        // A pipe, as from `<(command)`, can be read only once.
        let is_pipe = self.path.metadata().is_ok_and(|about| !about.is_file());
        if let Some(last) = &last
            && is_pipe
        {
            self.watch.note(&self.path);
            return Ok(Lease::new(last.clone(), None));
        }
        let mut value = self.read();
        for _ in 1..ATTEMPTS {
            if value.is_err() && last.is_some() {
                std::thread::sleep(PAUSE);
                value = self.read();
            }
        }
        let value = match last {
            Some(last) if self.outlives_file => value.unwrap_or(last),
            _ => value?,
        };
        *self.last.lock() = Some(value.clone());
        Ok(Lease::new(value, None))
    }

    fn has_changed(&self) -> Option<bool> {
        Some(self.watch.has_changed(&self.path))
    }
}

impl ChangeWatch {
    /// To be called before the file is read, so that a change during the reading is seen.
    pub(in crate::load) fn note(&self, path: &Path) {
        *self.0.lock() = stamp(path);
    }

    pub(in crate::load) fn has_changed(&self, path: &Path) -> bool {
        stamp(path) != *self.0.lock()
    }
}

fn stamp(path: &Path) -> Option<Stamp> {
    let about = path.metadata().ok().filter(Metadata::is_file)?;
    Some((about.dev(), about.ino(), about.len(), about.ctime(), about.ctime_nsec()))
}
