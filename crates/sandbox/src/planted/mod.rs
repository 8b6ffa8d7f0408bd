//! Keeps one run from aiming the next, by refusing paths that pass a link which a sandbox could have made.
//!
//! A link is suspect if it is in a folder that this run makes writable, or if it came into a folder after the `record`
//! says that an earlier sandbox could write there. Links elsewhere are the user's own, and are followed.

mod open;
mod outside;
mod record;
#[cfg(test)]
mod tests;

use std::io::ErrorKind;
use std::path::{Component, Path, PathBuf};

use anyhow::{Result, bail, ensure};

pub use self::open::Access;
pub use self::outside::own_helper;
use self::record::Record;

/// The kernel's own limit on the links in one path.
const MAX_LINKS: usize = 40;

/// Tells the links that a sandbox could have made from the user's own.
#[derive(Clone, Default)]
pub struct PlantedLinks {
    /// The folders that this run makes writable.
    writable: Vec<PathBuf>,
    record: Option<Record>,
}

/// Where a path leads, and how.
struct Way {
    /// It has no link in it, unless it is a descriptor.
    end: PathBuf,
    /// Whether `end` is the name in `/proc` of a file that is open already, as `/dev/stdout` is.
    is_descriptor: bool,
    suspects: Vec<SuspectLink>,
}

struct SuspectLink {
    path: PathBuf,
    target: PathBuf,
    /// The innermost folder from which a sandbox could have made it.
    folder: PathBuf,
}

impl PlantedLinks {
    /// `record` is a folder in crackbox's own data folder, which no sandbox sees.
    pub fn new(record: Option<PathBuf>) -> Self {
        Self {
            writable: Vec::new(),
            record: record.map(Record::at),
        }
    }

    /// Adds a folder, given without links, that this run makes writable. Every link in it is suspect.
    pub fn suspect(&mut self, folder: &Path) {
        self.writable.push(folder.into());
    }

    /// Notes, for later runs, that a sandbox could write to this folder from now on. It is given without links.
    pub(crate) fn remember(&self, folder: &Path) {
        if let Some(record) = &self.record {
            // A read-only home must not stop the run, and the folders that a later run writes to are suspect anyway.
            let _ = record.add(folder);
        }
    }

    /// Fails if the way to `path` passes a suspect link. `what` names the flag or variable that gave the path.
    pub fn refuse(&self, what: &str, path: &Path) -> Result<()> {
        self.follow(what, path)?.refuse_every_link(what)
    }

    /// Like [`refuse`](Self::refuse), but passes a link if the path ends inside the folder that makes it suspect.
    pub fn refuse_way_out(&self, what: &str, path: &Path) -> Result<()> {
        self.follow(what, path)?.refuse_way_out(what)
    }

    /// Takes `path` one name at a time, as the kernel would. What does not exist is taken as written.
    fn follow(&self, what: &str, path: &Path) -> Result<Way> {
        let mut way = Way {
            end: PathBuf::new(),
            is_descriptor: false,
            suspects: Vec::new(),
        };
        let mut links_passed = 0;
        // An empty path leads nowhere, and whoever uses it says so.
        let mut ahead = std::path::absolute(path).unwrap_or_default();
        loop {
            let mut components = ahead.components();
            let Some(next) = components.next() else { return Ok(way) };
            let rest = components.as_path().to_owned();
            if next == Component::ParentDir {
                way.end.pop();
            } else if next != Component::CurDir {
                way.end.push(next);
            }
            let Some(target) = self.link_at(what, &way.end)? else {
                ahead = rest;
                continue;
            };
            // Such a link's text, as in `pipe:[7]`, need not be a path.
            if rest.as_os_str().is_empty() && is_descriptor(&way.end) {
                way.is_descriptor = true;
                return Ok(way);
            }
            links_passed += 1;
            ensure!(
                links_passed <= MAX_LINKS,
                "{what} goes round in links at {}; remove that link",
                way.end.display()
            );
            ahead = target.join(rest);
            if let Some(folder) = self.suspect_folder_of(&way.end) {
                let path = way.end.clone();
                way.suspects.push(SuspectLink { path, target, folder });
            }
            way.end.pop();
        }
    }

    /// The text of the link at `path`, if there is one.
    fn link_at(&self, what: &str, path: &Path) -> Result<Option<PathBuf>> {
        let error = match path.read_link() {
            Ok(target) => return Ok(Some(target)),
            Err(error) => error,
        };
        let is_no_link = matches!(
            error.kind(),
            ErrorKind::InvalidInput | ErrorKind::NotFound | ErrorKind::NotADirectory
        );
        // A sandbox can shut a folder to us, and whoever mounts the path may still have the power to enter it.
        ensure!(
            is_no_link || self.suspect_folder_of(path).is_none(),
            "cannot tell whether {what} goes through a link at {}: {error}; check the folders on the way to it",
            path.display()
        );
        Ok(None)
    }

    /// The innermost folder from which a sandbox could have made what is at `path`, whose parent has no link in it.
    fn suspect_folder_of(&self, path: &Path) -> Option<PathBuf> {
        // The system makes these, even where a sandbox was given the whole tree.
        if path.starts_with("/proc") || path.parent() == Some(Path::new("/dev")) {
            return None;
        }
        let is_suspect = |folder: &&Path| {
            let is_writable = self.writable.iter().any(|writable| writable == folder);
            is_writable
                || self
                    .record
                    .as_ref()
                    .is_some_and(|record| record.could_have_made(folder, path))
        };
        path.ancestors().skip(1).find(is_suspect).map(PathBuf::from)
    }
}

impl Way {
    fn refuse_every_link(&self, what: &str) -> Result<()> {
        match self.suspects.first() {
            Some(link) => link.refuse(what),
            None => Ok(()),
        }
    }

    fn refuse_way_out(&self, what: &str) -> Result<()> {
        match self.suspects.iter().find(|link| !self.end.starts_with(&link.folder)) {
            Some(link) => link.refuse(what),
            None => Ok(()),
        }
    }
}

impl SuspectLink {
    fn refuse(&self, what: &str) -> Result<()> {
        bail!(
            "{what} goes through the link {}, which leads to {} and which a sandbox could have made; \
             remove the link, or if it is yours, use the path that it leads to",
            self.path.display(),
            self.target.display()
        )
    }
}

fn is_descriptor(link: &Path) -> bool {
    link.starts_with("/proc") && link.parent().is_some_and(|folder| folder.ends_with("fd"))
}
