//! `--protect` where every write was held: at the end, applies all but what a tool would run.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::Result;

use super::apply::apply;
use super::conflicts;
use super::held::Held;
use super::record::{Change, Changes};
use crate::autorun::{Catalog, GitFolders, Kind, divide};
use crate::file_state::State;
use crate::git::read_small_file;
use crate::stored_path::StoredPath;

pub(super) fn land_ordinary_work(held: &mut Held) -> Result<()> {
    let catalog = Catalog::new(held.record.watchlist.clone())?;
    let staying = staying(&held.changes, &catalog);
    let mut ordinary = held.changes.clone();
    ordinary.retain(|path, _| !staying.contains(path));
    let mut divided = Vec::new();
    for path in &staying {
        if let Some(safe_part) = safe_part(held, path, &catalog)? {
            ordinary.insert(path.clone(), safe_part);
            divided.push(path);
        }
    }
    conflicts::check(&held.run, &ordinary, false)?;
    held.begin_applying()?;
    apply(&held.run, &ordinary)?;
    held.changes.retain(|path, _| staying.contains(path));
    for path in divided {
        held.changes
            .entry(path.clone())
            .and_modify(|rest| rest.before = Some(State::of(path)));
    }
    held.save()
}

fn staying(changes: &Changes, catalog: &Catalog) -> BTreeSet<StoredPath> {
    let git = GitFolders::on_host();
    let is_removed = |path: &Path| changes.get(path).is_some_and(|change| change.after == State::Absent);
    let is_dangerous = |path: &Path| changes.get(path).is_some_and(|change| change.danger.is_some());
    let held_names = BTreeSet::from_iter(
        changes
            .keys()
            .filter(|path| is_dangerous(path))
            .map(|path| path.file_name()),
    );
    let mut staying = BTreeSet::new();
    for (path, change) in changes {
        let found = catalog.find(path, change.after.is_link(), &git);
        // A hook or a setting may be a guard, so its removal waits too, unless its whole project goes and is not just renamed.
        let removes_a_guard = is_removed(path)
            && found.as_ref().is_some_and(|found| {
                matches!(found.kind, Kind::Listed(_) | Kind::GitHook | Kind::GitSettings)
                    && (!is_removed(&found.anchor) || held_names.contains(&path.file_name()))
            });
        if !removes_a_guard && !path.ancestors().any(is_dangerous) {
            continue;
        }
        staying.insert(path.clone());
        let is_listed = |folder: &Path| {
            found
                .as_ref()
                .is_some_and(|found| matches!(found.kind, Kind::Listed(_)) && folder.starts_with(&found.top.0))
        };
        for folder in path.ancestors().skip(1) {
            if changes
                .get(folder)
                .is_some_and(|own| !own.after.is_folder() || is_listed(folder))
            {
                staying.insert(folder.into());
            }
        }
    }
    staying
}

/// For a file of git's settings, the change to its keys that are safe.
fn safe_part(held: &Held, path: &Path, catalog: &Catalog) -> Result<Option<Change>> {
    let change = &held.changes[path];
    let git = GitFolders::with_more(|path| held.changes.contains_key(path));
    let is_settings = catalog
        .find(path, false, &git)
        .is_some_and(|found| found.kind == Kind::GitSettings);
    let State::File { mode, .. } = change.after else {
        return Ok(None);
    };
    let before = read_small_file(path);
    let after = read_small_file(&change.content(&held.run));
    if !is_settings || after.is_empty() {
        return Ok(None);
    }
    let safe_text = divide(&before, &after, path, &catalog.watchlist).safe_text;
    if safe_text == before {
        return Ok(None);
    }
    Change::to_file(&held.run, change.before.clone(), &mut &safe_text[..], mode).map(Some)
}
