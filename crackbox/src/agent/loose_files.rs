//! The rest of the user's set-up: instructions, commands, skills and memory. Each file is dealt with whole.
//!
//! A start must be short however much there is. So only the files directly in a folder are copied, and only while an
//! allowance lasts. Everything else is shown read-only, which costs the same whatever its size.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::disk::{Change, Content, Opened, PRIVATE_FILE, Redactor, Scratch};
use super::places::{expand, matches, without_links};
use crate::load::Opener;

/// The most files and folders that are brought along one by one, and the most bytes that are copied.
const MAX_ENTRIES: usize = 100;
const MAX_BYTES: u64 = 256 * 1024;
/// The most files and folders that are looked at after a run, and the most bytes of changes that are held.
const MAX_ENTRIES_AFTER: usize = 1000;
const MAX_BYTES_AFTER: usize = 64 << 20;

/// Its paths are the sandbox's, which are also the host's as the user knows them.
#[derive(Default)]
pub(super) struct LooseFiles {
    copies: BTreeMap<PathBuf, Copied>,
    /// What is shown read-only, each with where it really is.
    pub(super) shown: BTreeMap<PathBuf, PathBuf>,
    /// Where the things that were reached by a link really are.
    pub(super) linked: Vec<PathBuf>,
    /// What neither comes along nor goes back.
    pub(super) ignored: Vec<PathBuf>,
    /// The copies in which a credential was blanked.
    pub(super) blanked: Vec<PathBuf>,
    /// What could not come along, each with the reason.
    pub(super) left_out: Vec<(PathBuf, anyhow::Error)>,
    entries_used: usize,
    bytes_used: u64,
}

struct Copied {
    original: Content,
    given: Vec<u8>,
}

/// What it takes to bring a file along.
#[derive(Clone, Copy)]
pub(super) struct Porter<'a> {
    pub(super) scratch: &'a Scratch,
    pub(super) opener: &'a dyn Opener,
    pub(super) redactor: &'a dyn Redactor,
}

/// One of the ways to bring something along.
type Bring = fn(&mut LooseFiles, &Path, Opened, Porter<'_>) -> Result<()>;

impl LooseFiles {
    pub(super) fn copy(&mut self, pattern: &Path, porter: Porter<'_>) {
        for path in expand(pattern, Path::to_path_buf) {
            self.take(&path, Opened::at(&path, porter.opener), porter, Self::copy_top);
        }
    }

    pub(super) fn show(&mut self, pattern: &Path, porter: Porter<'_>) {
        for path in expand(pattern, Path::to_path_buf) {
            self.take(&path, Opened::at(&path, porter.opener), porter, Self::show_one);
        }
    }

    /// What the sandbox changed at or below `patterns`. What cannot be held is added to `dropped`, with the reason.
    pub(super) fn changes(
        &self,
        patterns: &[PathBuf],
        scratch: &Scratch,
        dropped: &mut Vec<(PathBuf, anyhow::Error)>,
    ) -> Vec<Change> {
        let mut changes = Vec::new();
        let mut room = MAX_BYTES_AFTER;
        for path in self.files_to_compare(patterns, scratch, dropped) {
            let held = self.change_of(&path, scratch).and_then(|change| {
                let size = change
                    .as_ref()
                    .and_then(|change| change.after.as_ref())
                    .map_or(0, Vec::len);
                room = room.checked_sub(size).context("more than 64 MiB were written")?;
                Ok(change)
            });
            match held {
                Ok(change) => changes.extend(change),
                Err(error) => dropped.push((path, error)),
            }
        }
        changes
    }

    fn take(&mut self, path: &Path, opened: Result<Option<Opened>>, porter: Porter<'_>, bring: Bring) {
        if self.is_apart(path) || self.copies.contains_key(path) {
            return;
        }
        let brought = match opened {
            Ok(Some(opened)) => {
                if opened.real != path {
                    self.linked.push(opened.real.clone());
                }
                bring(self, path, opened, porter)
            }
            Ok(None) => Ok(()),
            Err(error) => Err(error),
        };
        if let Err(error) = brought {
            self.ignored.push(path.into());
            self.left_out.push((path.into(), error));
        }
    }

    fn copy_top(&mut self, path: &Path, opened: Opened, porter: Porter<'_>) -> Result<()> {
        if !opened.about.is_dir() {
            return self.copy_file(path, opened, porter);
        }
        let room = MAX_ENTRIES.saturating_sub(self.entries_used);
        let entries: Vec<_> = path.read_dir()?.flatten().take(room + 1).collect();
        if entries.len() > room {
            return self.show_one(path, opened, porter);
        }
        porter.scratch.make_folder(path)?;
        for entry in entries {
            self.take(
                &entry.path(),
                opened.entry(&entry, porter.opener),
                porter,
                Self::copy_file,
            );
        }
        Ok(())
    }

    /// Shows it instead, if it is a folder or the allowance is spent.
    fn copy_file(&mut self, path: &Path, opened: Opened, porter: Porter<'_>) -> Result<()> {
        self.entries_used += 1;
        if !opened.about.is_file() || self.bytes_used + opened.about.len() > MAX_BYTES {
            return self.show_one(path, opened, porter);
        }
        self.bytes_used += opened.about.len();
        let original = Content::of(opened.file)?;
        let given = porter.redactor.redact(path, &original.bytes);
        let given = given.context("it holds a credential")?;
        if given != original.bytes && given != porter.redactor.mask(&original.bytes) {
            self.blanked.push(path.into());
        }
        porter.scratch.write(path, &given, original.mode)?;
        self.copies.insert(path.into(), Copied { original, given });
        Ok(())
    }

    /// It is shown where it really is, so a path that leads there by a link needs one in the sandbox too.
    fn show_one(&mut self, path: &Path, opened: Opened, porter: Porter<'_>) -> Result<()> {
        if opened.real != path {
            porter.scratch.link(path, &opened.real)?;
        } else if opened.about.is_dir() {
            porter.scratch.make_folder(path)?;
        } else {
            porter.scratch.write(path, b"", PRIVATE_FILE)?;
        }
        self.shown.insert(path.into(), opened.real);
        Ok(())
    }

    fn is_apart(&self, path: &Path) -> bool {
        let is_ignored = self.ignored.iter().any(|ignored| path.starts_with(ignored));
        is_ignored || path.ancestors().any(|above| self.shown.contains_key(above))
    }

    /// All but folders that the sandbox has at or below `patterns`, or was given there.
    fn files_to_compare(
        &self,
        patterns: &[PathBuf],
        scratch: &Scratch,
        dropped: &mut Vec<(PathBuf, anyhow::Error)>,
    ) -> BTreeSet<PathBuf> {
        let mut files = BTreeSet::new();
        let mut room = MAX_ENTRIES_AFTER;
        for pattern in patterns {
            let is_matched = |path: &&PathBuf| path.ancestors().any(|above| matches(pattern, above));
            files.extend(self.copies.keys().filter(is_matched).cloned());
            let mut waiting = expand(pattern, |folder| scratch.place_of(folder));
            while let Some(path) = waiting.pop() {
                let place = scratch.place_of(&path);
                if self.is_apart(&path) || place.symlink_metadata().is_err() {
                    continue;
                }
                if room == 0 {
                    let error = anyhow::anyhow!("it has more than {MAX_ENTRIES_AFTER} files");
                    dropped.push((pattern.clone(), error));
                    break;
                }
                room -= 1;
                if place.is_dir() && scratch.is_free_of_links(&path) {
                    let entries = place.read_dir().into_iter().flatten().flatten().take(room + 1);
                    waiting.extend(entries.map(|entry| path.join(entry.file_name())));
                } else {
                    files.insert(path);
                }
            }
        }
        files
    }

    fn change_of(&self, path: &Path, scratch: &Scratch) -> Result<Option<Change>> {
        let copy = self.copies.get(path);
        let left = scratch.read(path)?;
        if left.as_ref().map(|left| &left.bytes) == copy.map(|copy| &copy.given) {
            return Ok(None);
        }
        let mode = left.as_ref().map_or(PRIVATE_FILE, |left| left.mode);
        let after = left.map(|left| match copy {
            Some(copy) => copy.with_credentials(left.bytes),
            None => left.bytes,
        });
        Ok(Some(Change {
            path: without_links(path),
            before: copy.map(|copy| copy.original.bytes.clone()),
            after,
            mode,
        }))
    }
}

impl Copied {
    /// Each line that lost a credential, and is still as the sandbox got it, becomes the user's own again.
    fn with_credentials(&self, left: Vec<u8>) -> Vec<u8> {
        let lines = |text| <[u8]>::split(text, |byte| *byte == b'\n');
        let pairs = lines(&self.given).zip(lines(&self.original.bytes));
        let mut blanked: Vec<_> = pairs.filter(|(given, own)| given != own).collect();
        if blanked.is_empty() || lines(&self.given).count() != lines(&self.original.bytes).count() {
            return left;
        }
        let mut restored = Vec::new();
        for line in lines(&left) {
            match blanked.iter().position(|(given, _)| *given == line) {
                Some(index) => restored.push(blanked.remove(index).1),
                None => restored.push(line),
            }
        }
        restored.join(&b'\n')
    }
}
