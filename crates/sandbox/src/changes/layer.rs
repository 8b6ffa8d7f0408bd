//! Reads the upper layer of an overlay as a list of changes. It looks at the host only where the layer has something.

use std::collections::BTreeMap;
use std::fs::{File, Metadata};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, Result};

use super::record::{Change, Changes};
use crate::autorun::Present;
use crate::file_state::{State, content_mark};
use crate::file_times::changed_at;
use crate::tree::{self, OWNERS_RIGHTS};

/// What was known of the host at the start for no cost. After a crash it is empty.
#[derive(Default)]
pub(super) struct AtStart {
    /// Each repository's index, by its path. git replaces that file and never writes into it.
    pub(super) indexes: BTreeMap<PathBuf, File>,
    pub(super) present: Present,
}

pub(super) struct Reader<'a> {
    pub(super) run: &'a Path,
    pub(super) started: SystemTime,
    pub(super) at_start: &'a mut AtStart,
    pub(super) changes: Changes,
}

pub(super) fn upper(run: &Path, number: usize) -> PathBuf {
    run.join(format!("layers/{number}/upper"))
}

impl Reader<'_> {
    /// `replaces` says that a folder above was made anew, so that nothing of the host's showed through.
    pub(super) fn read(&mut self, held: &Path, host: &Path, replaces: bool) -> Result<()> {
        let cannot = || format!("cannot read what was written to {}", host.display());
        let about = held.symlink_metadata().with_context(cannot)?;
        if is_whiteout(&about) {
            return self.remove(host);
        }
        let after = State::unmarked(held, &about);
        // A socket means nothing once its server has gone.
        if after == State::Special {
            return Ok(());
        }
        tree::open_up(held, &about).with_context(cannot)?;
        let now = tree::about(host).map_or(State::Absent, |about| State::unmarked(host, &about));
        let replaces = replaces || !about.is_dir() || is_opaque(held);
        if now.is_folder() && replaces {
            for name in tree::names(host).with_context(cannot)? {
                if !about.is_dir() || held.join(&name).symlink_metadata().is_err() {
                    self.remove(&host.join(name))?;
                }
            }
        }
        let is_unchanged = now == after
            && match now {
                State::File { .. } => tree::have_same_content(host, held),
                // One that `apply` must open up is listed, so that it is shut again.
                State::Folder { mode } => mode & OWNERS_RIGHTS == OWNERS_RIGHTS,
                _ => true,
            };
        if !is_unchanged {
            let change = Change {
                after,
                source: about
                    .is_file()
                    .then(|| held.strip_prefix(self.run).unwrap_or(held).into()),
                bytes: if about.is_file() { about.len() } else { 0 },
                ..Change::removal(self.before(host))
            };
            self.changes.insert(host.into(), change);
        }
        if about.is_dir() {
            for name in tree::names(held).with_context(cannot)? {
                self.read(&held.join(&name), &host.join(&name), replaces)?;
            }
        }
        Ok(())
    }

    fn remove(&mut self, host: &Path) -> Result<()> {
        let Some(about) = tree::about(host) else { return Ok(()) };
        if about.is_dir() {
            for name in tree::names(host).with_context(|| format!("cannot list {}", host.display()))? {
                self.remove(&host.join(name))?;
            }
        }
        let removal = Change::removal(self.before(host));
        self.changes.insert(host.into(), removal);
        Ok(())
    }

    /// The host's file is what the command started from, unless it has changed since. So the tree is never read at the start.
    fn before(&mut self, host: &Path) -> Option<State> {
        let Some(about) = tree::about(host) else {
            return (!self.at_start.present.had(host)).then_some(State::Absent);
        };
        let now = State::of(host);
        if about.is_dir() || changed_at(&about) <= self.started {
            return Some(now);
        }
        let mark = content_mark(host, self.at_start.indexes.get(host)?)?;
        matches!(&now, State::File { mark: own, .. } if *own == mark).then_some(now)
    }
}

/// The mark of a name that was removed.
fn is_whiteout(about: &Metadata) -> bool {
    about.file_type().is_char_device() && about.rdev() == 0
}

fn is_opaque(folder: &Path) -> bool {
    let mut value = [0; 1];
    rustix::fs::getxattr(folder, "user.overlay.opaque", &mut value).is_ok() && value == *b"y"
}
