//! Writes changes to the host. Each step can be taken twice, so a job that was cut short is finished by starting it again.

use std::collections::BTreeSet;
use std::fs::{File, FileTimes};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use rustix::fs::OFlags;

use super::conflicts::{draft_name, is_done};
use super::record::{Change, Changes};
use crate::file_state::State;
use crate::tree::{self, OWNERS_RIGHTS};

/// Up to this many files are flushed to disk one by one. For more, one flush of the file system is quicker.
const MAX_FLUSHED_SINGLY: usize = 256;

/// When it returns, the changes are on disk, so their sources may go.
pub(super) fn apply(run: &Path, changes: &Changes) -> Result<()> {
    for (path, change) in changes.iter().filter(|(_, change)| change.source.is_some()) {
        let is_whole = tree::about(&change.content(run)).is_some_and(|about| about.len() == change.bytes);
        ensure!(
            is_whole,
            "the held content of {} is damaged, as after a power cut; discard that path, and apply the rest",
            path.display()
        );
    }
    let folders = BTreeSet::from_iter(changes.keys().filter_map(|path| path.parent()));
    for (path, _) in changes
        .iter()
        .filter(|(_, change)| change.before.as_ref().is_some_and(State::is_folder))
    {
        if let Some(about) = tree::about(path).filter(|about| about.is_dir()) {
            tree::open_up(path, &about).with_context(|| cannot_change(path))?;
        }
    }
    for folder in &folders {
        tree::remove_entry(&folder.join(draft_name(run))).with_context(|| cannot_change(folder))?;
    }

    // git's objects come ahead of the branches that name them, and removals last, so that a repository is sound throughout.
    let (removals, mut others): (Vec<_>, Vec<_>) =
        changes.iter().partition(|(_, change)| change.after == State::Absent);
    others.sort_by_key(|(path, change)| (!change.after.is_folder(), !path.iter().any(|name| name == "objects")));
    let flushes_singly = changes.len() <= MAX_FLUSHED_SINGLY;
    for (path, change) in &others {
        if !is_done(run, path, change) {
            write(run, path, change, flushes_singly).with_context(|| cannot_change(path))?;
        }
    }
    for (path, _) in removals.iter().rev() {
        tree::remove(path).with_context(|| cannot_change(path))?;
    }
    for (path, change) in others.iter().rev() {
        if let State::Folder { mode } = change.after {
            tree::set_mode(path, mode).with_context(|| cannot_change(path))?;
        }
    }
    flush(&folders, flushes_singly);
    Ok(())
}

fn write(run: &Path, path: &Path, change: &Change, flushes: bool) -> io::Result<()> {
    tree::make_way(path)?;
    let is_folder = tree::is_folder(path);
    if change.after.is_folder() {
        if !is_folder {
            tree::remove_entry(path)?;
            tree::make_folder(path, OWNERS_RIGHTS)?;
            give_to_owner(path, path.parent().and_then(tree::about));
        }
        return Ok(());
    }
    let draft = path.with_file_name(draft_name(run));
    match &change.after {
        State::File { mode, .. } => {
            let (mut source, about) = tree::open(&change.content(run), OFlags::RDONLY)?;
            let file = tree::create(&draft, &mut source, *mode)?;
            file.set_times(FileTimes::new().set_modified(about.modified()?))?;
            if flushes {
                file.sync_all()?;
            }
        }
        State::Link(target) => tree::make_link(target, &draft)?,
        State::Pipe { mode } => tree::make_pipe(&draft, *mode)?,
        _ => return Ok(()),
    }
    give_to_owner(&draft, tree::about(path).or_else(|| tree::about(path.parent()?)));
    if is_folder {
        tree::remove(path)?;
    }
    tree::rename(&draft, path)
}

/// root must not turn another user's files into its own.
fn give_to_owner(path: &Path, model: Option<std::fs::Metadata>) {
    if let Some(model) = model
        && rustix::process::geteuid().is_root()
        && let Ok((folder, name)) = crate::unfollowed::in_folder(path)
    {
        let owner = rustix::fs::Uid::from_raw(model.uid());
        let group = rustix::fs::Gid::from_raw(model.gid());
        let _ = rustix::fs::chownat(
            folder,
            name,
            Some(owner),
            Some(group),
            rustix::fs::AtFlags::SYMLINK_NOFOLLOW,
        );
    }
}

/// A folder that has gone or is shut cannot be flushed, and some file systems flush none.
fn flush(folders: &BTreeSet<&Path>, singly: bool) {
    let mut devices = BTreeSet::new();
    for folder in folders
        .iter()
        .filter(|folder| tree::is_folder(folder))
        .flat_map(File::open)
    {
        if singly {
            let _ = folder.sync_all();
        } else if folder.metadata().is_ok_and(|about| devices.insert(about.dev())) {
            #[cfg(target_os = "linux")]
            let _ = rustix::fs::syncfs(&folder);
            #[cfg(not(target_os = "linux"))]
            rustix::fs::sync();
        }
    }
}

fn cannot_change(path: &Path) -> String {
    format!(
        "cannot change {}; once that is mended, `apply` goes on from here",
        path.display()
    )
}
