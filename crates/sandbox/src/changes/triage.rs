//! Says which of a run's changes a tool would run once they were applied.

use std::collections::BTreeSet;
use std::path::Path;

use super::record::Changes;
use crate::autorun::{Catalog, GitFolders, makes_a_git_folder};
use crate::file_state::State;
use crate::git::read_small_file;

/// In a folder that is not yet one of git's, these lie dormant.
const STEERING: [&str; 4] = ["commondir", "config", "config.worktree", "hooks"];

pub(super) fn name_dangers(run: &Path, changes: &mut Changes, catalog: &Catalog) {
    let present = changes.iter().filter(|(_, change)| change.after != State::Absent);
    let present = BTreeSet::from_iter(present.map(|(path, _)| path.clone()));
    let now = GitFolders::on_host();
    let then = GitFolders::with_more(|path| present.contains(path));
    for (path, change) in changes.iter_mut().filter(|(path, _)| present.contains(*path)) {
        let folder = path.parent().unwrap_or(path);
        let wakes_settings = path.file_name().is_some_and(makes_a_git_folder)
            && !now.includes(folder)
            && then.includes(folder)
            && STEERING.iter().any(|name| folder.join(name).symlink_metadata().is_ok());
        if wakes_settings {
            change.danger = Some("it makes git obey the settings and hooks beside it".into());
        } else if !change.after.is_folder()
            && let Some(found) = catalog.find(path, change.after.is_link(), &then)
        {
            let trusted = if now.includes(&found.anchor) {
                read_small_file(path)
            } else {
                Vec::new()
            };
            let danger = catalog.danger(&found.kind, path, &change.content(run), &trusted, &then);
            change.danger = danger.or(change.danger.take());
        }
    }
}
