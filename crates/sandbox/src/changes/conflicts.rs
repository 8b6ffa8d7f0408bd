//! Finds the changes that would overwrite something which the host got meanwhile.

use std::fmt;
use std::path::{Path, PathBuf};

use super::record::{Change, Changes};
use crate::file_state::State;
use crate::notice::shown_from_here;
use crate::tree;

const MAX_NAMED: usize = 12;

/// The paths that changed on the host.
#[derive(Debug)]
pub struct Conflicts(Vec<PathBuf>);

impl std::error::Error for Conflicts {}

impl fmt::Display for Conflicts {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            formatter,
            "nothing was applied, since these changed on the host meanwhile:"
        )?;
        for path in self.0.iter().take(MAX_NAMED) {
            write!(formatter, "\n  {}", shown_from_here(path))?;
        }
        match self.0.len().saturating_sub(MAX_NAMED) {
            0 => Ok(()),
            more => write!(formatter, "\n  and {more} more"),
        }
    }
}

/// `is_resuming` says that an earlier `apply` may have stopped between removing a path and making it anew.
pub(super) fn check(run: &Path, changes: &Changes, is_resuming: bool) -> Result<(), Conflicts> {
    let conflicting = changes.keys().filter(|path| conflicts(run, changes, path, is_resuming));
    let paths = Vec::from_iter(conflicting.map(|path| path.0.clone()));
    if paths.is_empty() {
        Ok(())
    } else {
        Err(Conflicts(paths))
    }
}

pub(super) fn conflicts(run: &Path, changes: &Changes, path: &Path, is_resuming: bool) -> bool {
    let change = &changes[path];
    if is_done(run, path, change) {
        return false;
    }
    let now = tree::state(path);
    let is_as_before = match (&change.before, &now) {
        (_, State::Folder { .. }) if change.after.is_folder() => true,
        (Some(State::Folder { .. }), State::Folder { .. }) => has_nothing_else(run, path, changes),
        (Some(before), State::Absent) if is_resuming && before.is_folder() != change.after.is_folder() => true,
        (before, now) => before.as_ref() == Some(now),
    };
    !is_as_before || is_blocked(path, changes)
}

pub(super) fn is_done(run: &Path, path: &Path, change: &Change) -> bool {
    let now = tree::about(path).map_or(State::Absent, |about| State::unmarked(path, &about));
    now == change.after && (change.source.is_none() || tree::have_same_content(path, &change.content(run)))
}

/// A file is written under this name, in its folder, and then renamed. The next `apply` removes one that was left.
pub(super) fn draft_name(run: &Path) -> String {
    format!(".crackbox-applying-{}", run.file_name().unwrap_or_default().display())
}

fn has_nothing_else(run: &Path, folder: &Path, changes: &Changes) -> bool {
    let is_removed = |name| {
        let path = folder.join(&name);
        name == *draft_name(run)
            || changes.contains_key(&*path)
            || (tree::is_folder(&path) && has_nothing_else(run, &path, changes))
    };
    tree::names(folder).is_ok_and(|names| names.into_iter().all(is_removed))
}

/// Whether a link or a file stands where a folder above `path` must be.
fn is_blocked(path: &Path, changes: &Changes) -> bool {
    for folder in path.ancestors().skip(1).filter(|folder| folder.parent().is_some()) {
        match tree::about(folder) {
            Some(about) if about.is_dir() => return false,
            Some(_) => return !changes.get(folder).is_some_and(|change| change.after.is_folder()),
            None => {}
        }
    }
    false
}
