//! The end of a protected run: the host gets its own files back, and the command's versions become changes.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, Result};
use rustix::fs::OFlags;

use super::Ledger;
use super::place::{Site, Standing, is_placeholder};
use super::version::Version;
use crate::autorun::{GitFolders, Kind};
use crate::changes::record::{Change, Changes, RESERVE};
use crate::file_state::State;
use crate::stored_path::StoredPath;
use crate::tree;

/// Each round opens up the folders that the command shut, and finds those that it shut inside them.
const MAX_SWEEPS: usize = 8;
const MAX_TOLD: usize = 16;

/// One file that cannot be dealt with must not leave the others on the host.
type Failures = BTreeMap<PathBuf, anyhow::Error>;
type Folders = BTreeMap<StoredPath, State>;

impl Ledger {
    /// To be called when nothing runs in the sandbox any more. Returns what the user must be told.
    pub(crate) fn close(&mut self, may_have_shed_mounts: bool) -> Vec<String> {
        if self.stored.is_closed {
            return Vec::new();
        }
        let _ = tree::remove(&self.run.join(RESERVE));
        let mut left = self.stored.census.differences(&self.catalog);
        for _ in 0..MAX_SWEEPS {
            let shut = left
                .unlisted
                .iter()
                .filter_map(|folder| Some((folder, tree::about(folder)?)));
            let opened =
                shut.filter(|(folder, about)| tree::names(folder).is_err() && tree::open_up(folder, about).is_ok());
            if opened.count() == 0 {
                break;
            }
            left = self.stored.census.differences(&self.catalog);
        }
        let mut failures = Failures::new();
        self.look_at_known(may_have_shed_mounts, &mut failures);
        for path in left.files.keys() {
            if self.place_around(path).is_none() && self.add_if_dangerous(path) {
                note(&mut failures, path, self.look(path, None));
            }
        }
        self.give_back(&mut failures);
        // What changed under a cover that lay from start to end is the host's own doing.
        let git = GitFolders::on_host();
        left.files.retain(|path, (found, reason)| {
            let place = self.place_around(path).map(|own| &self.stored.places[&*own]);
            let danger = self.stored.census.danger(path, found, &self.catalog, &git);
            let is_left = tree::about(path).is_some() && !is_placeholder(path) && danger.is_some();
            *reason = danger.unwrap_or_default();
            is_left && (failures.contains_key(path) || place.is_none_or(|place| place.was_replaced))
        });
        let mut problems = Vec::from_iter(failures.values().take(MAX_TOLD).map(|error| format!("{error:#}")));
        problems.extend(left.problems(
            "these changed during the run and were not held back. Unless you changed them yourself, read them:",
        ));
        problems
    }

    /// After a crash that nobody saw, a file is taken only if the command is known to have had it.
    pub(in crate::changes) fn close_known(&mut self) -> Result<()> {
        if self.stored.is_closed {
            return Ok(());
        }
        for path in Vec::from_iter(self.stored.places.keys().cloned()) {
            let Some(mut site) = self.site(&path) else { continue };
            if site.place.standing != Standing::Open && !is_placeholder(&path) {
                site.follow_the_host_since_the_crash()?;
            }
        }
        let mut failures = Failures::new();
        self.look_at_known(false, &mut failures);
        self.give_back(&mut failures);
        failures.into_values().next().map_or(Ok(()), Err)
    }

    pub(in crate::changes) fn changes(&mut self) -> Result<Changes> {
        let mut changes = Changes::new();
        for path in Vec::from_iter(self.stored.places.keys().cloned()) {
            if let Some(site) = self.site(&path) {
                site.add_changes(&mut changes)
                    .with_context(|| format!("cannot read the command's version of {}", path.display()))?;
            }
        }
        for (folder, left) in &self.stored.folders {
            let now = tree::state(folder);
            // A file or a link of the command's may have had the name.
            let is_replaced = !left.is_folder() && changes.contains_key(folder);
            if now != *left && !is_replaced {
                let after = left.clone();
                changes.insert(
                    folder.clone(),
                    Change {
                        after,
                        ..Change::removal(Some(now))
                    },
                );
            }
        }
        Ok(changes)
    }

    fn look_at_known(&mut self, may_have_shed_mounts: bool, failures: &mut Failures) {
        for path in Vec::from_iter(self.stored.places.keys().cloned()) {
            let Some(mut site) = self.site(&path) else { continue };
            match site.follow_the_host(!may_have_shed_mounts, None) {
                Ok(false) => note(failures, &path, self.look(&path, None)),
                followed => note(failures, &path, followed.map(drop)),
            }
        }
    }

    fn give_back(&mut self, failures: &mut Failures) {
        let run = self.run.clone();
        note(failures, &run, self.save());
        // Children come first, since a folder may have taken the place of a file.
        let paths = Vec::from_iter(self.stored.places.keys().rev().cloned());
        let started = self.stored.census.taken;
        let mut folders = std::mem::take(&mut self.stored.folders);
        for path in &paths {
            let Some(site) = self.site(path) else { continue };
            if let Some(error) = failures.remove(&path.0) {
                failures.insert(path.0.clone(), site.set_aside(error));
            } else {
                let cleared = site
                    .clear(started, &mut folders)
                    .with_context(|| format!("cannot hold back {}", path.display()));
                note(failures, path, cleared);
            }
        }
        for path in &paths {
            if let Some(site) = self.site(path) {
                let restored = site
                    .restore(&mut folders)
                    .with_context(|| format!("cannot put {} back", path.display()));
                note(failures, path, restored);
            }
        }
        self.stored.folders = folders;
        self.stored.is_closed = true;
        note(failures, &run, self.save());
    }
}

fn note(failures: &mut Failures, path: &Path, outcome: Result<()>) {
    if let Err(error) = outcome {
        failures.entry(path.into()).or_insert(error);
    }
}

impl Site<'_> {
    /// The user has had the folder to themselves for any length of time.
    fn follow_the_host_since_the_crash(&mut self) -> Result<()> {
        let [base, _, origin] = self.place.versions(self.run);
        if !tree::are_alike(self.path, &base) && tree::about(&base).is_some() && tree::about(&origin).is_none() {
            tree::copy(&base, &origin)?;
        }
        self.trust_the_host()?;
        self.place.standing = Version::of(self.path).map_or(Standing::Open, Standing::Guarded);
        Ok(())
    }

    /// A file that could not be taken, as when the data folder is full, gets a name that no tool reads. So nothing is lost.
    fn set_aside(&self, error: anyhow::Error) -> anyhow::Error {
        let aside = self
            .path
            .with_added_extension(format!("untrusted-{}", hex::encode(rand::random::<[u8; 4]>())));
        if self.place.standing == Standing::Open && tree::rename(self.path, &aside).is_ok() {
            return anyhow::anyhow!("{error:#}; it is now {}", aside.display());
        }
        error
    }

    /// Removes the command's file or our placeholder, and the listed folders that were made only for it.
    fn clear(&self, started: SystemTime, folders: &mut Folders) -> Result<()> {
        let [base, copy, _] = self.place.versions(self.run);
        if matches!(self.place.standing, Standing::Guarded(_)) {
            return Ok(());
        }
        let Some(about) = tree::about(self.path) else {
            return Ok(());
        };
        if tree::are_alike(self.path, &base) {
            // An open file that is as it was has no version of its own.
            if tree::about(&copy).is_none() {
                tree::copy(&base, &copy)?;
            }
            return Ok(());
        }
        if about.is_dir() {
            if tree::about(&base).is_some() {
                remove_if_bare(self.path, folders);
            }
            return Ok(());
        }
        tree::remove_entry(self.path)?;
        let anchor = &self.place.found.anchor;
        for folder in self.path.ancestors().skip(1).take_while(|folder| *folder != anchor.0) {
            let is_new = tree::about(folder).is_some_and(|about| about.created().is_ok_and(|born| born >= started));
            if !is_new || !remove_if_bare(folder, folders) {
                break;
            }
        }
        Ok(())
    }

    /// A file goes with its project, if the command removed that.
    fn restore(&self, folders: &mut Folders) -> Result<()> {
        let base = self.place.base(self.run);
        if tree::about(self.path).is_none() && tree::about(&base).is_some() && tree::is_folder(&self.place.found.anchor)
        {
            for missing in self
                .path
                .ancestors()
                .skip(1)
                .take_while(|folder| folder.symlink_metadata().is_err())
            {
                folders.entry(missing.into()).or_insert(State::Absent);
            }
            match tree::make_way(self.path).and_then(|()| tree::copy(&base, self.path)) {
                // An ordinary file has taken the name of its folder.
                Err(error) if error.kind() == std::io::ErrorKind::NotADirectory => {}
                copied => copied?,
            }
        }
        Ok(())
    }

    fn add_changes(&self, changes: &mut Changes) -> Result<()> {
        let copy = self.place.copy(self.run);
        let is_untouched = matches!(self.place.standing, Standing::Guarded(_)) && !self.place.is_lent;
        let has_gone = tree::about(&copy).is_none() && tree::about(self.path).is_none();
        if is_untouched || has_gone {
            return Ok(());
        }
        tree::about(&copy)
            .map(|about| tree::open_up(&copy, &about))
            .transpose()?;
        if self.place.found.kind == Kind::GitSettings
            && let Some(text) = self.held_settings()
            && let before @ State::File { mode, .. } = tree::state(self.path)
        {
            if text != crate::git::read_small_file(&self.place.base(self.run)) {
                changes.insert(
                    self.path.into(),
                    Change::to_file(self.run, Some(before), &mut &text[..], mode)?,
                );
            }
            return Ok(());
        }
        compare(
            self.run,
            &self.place.origin_or_base(self.run),
            &copy,
            self.path,
            changes,
        )
    }
}

/// Removes a folder if it has no file in it at any depth, and returns whether it did.
fn remove_if_bare(folder: &Path, folders: &mut Folders) -> bool {
    let mut found = Vec::new();
    let is_bare = tree::walk(folder, &mut |path, about| {
        found.push((path.into(), State::unmarked(path, about)));
        about.is_dir()
    });
    let is_removed = is_bare && tree::remove(folder).is_ok();
    if is_removed {
        folders.extend(found);
    }
    is_removed
}

/// Adds the changes that lead from `origin` to `copy`, as changes to `host`.
fn compare(run: &Path, origin: &Path, copy: &Path, host: &Path, changes: &mut Changes) -> Result<()> {
    let about = tree::about(copy);
    if tree::are_alike(origin, copy) {
        return Ok(());
    }
    about.as_ref().map(|about| tree::open_up(copy, about)).transpose()?;
    let folders = [origin, copy].into_iter().filter(|version| tree::is_folder(version));
    for name in BTreeSet::from_iter(folders.flat_map(tree::names).flatten()) {
        compare(run, &origin.join(&name), &copy.join(&name), &host.join(&name), changes)?;
    }
    // The mark of a large file fits only that very file.
    let is_as_on_host = tree::are_alike(host, origin) || (tree::about(origin).is_none() && tree::is_folder(host));
    let before = tree::state(if is_as_on_host { host } else { origin });
    let change = match about.map_or(State::Absent, |about| State::unmarked(copy, &about)) {
        State::File { mode, .. } => Change::to_file(run, Some(before), &mut tree::open(copy, OFlags::RDONLY)?.0, mode)?,
        after @ State::Folder { .. } if after == before => return Ok(()),
        State::Special | State::Pipe { .. } => return Ok(()),
        after => Change {
            after,
            ..Change::removal(Some(before))
        },
    };
    changes.insert(host.into(), change);
    Ok(())
}
