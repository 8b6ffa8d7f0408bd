//! The user's set-up as one sandbox has it: what it is given, and what comes back.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};

use super::disk::{Change, PRIVATE_FILE, Redactor, Scratch};
use super::kept::{self, Kept};
use super::loose_files::{LooseFiles, Porter};
use super::places::{Places, expand, without_links};
use super::set_up::SetUp;
use super::settings_file::SettingsFile;
use super::tree::KeyPath;
use crate::load::Opener;

pub struct Layout {
    /// Each path that the sandbox has in place of the host's, with the file or folder to mount there, writable.
    pub lent: Vec<(PathBuf, PathBuf)>,
    /// The paths of the host to show read-only.
    pub shown: Vec<PathBuf>,
    /// The parts of the set-up that a link leads to, and which the sandbox may therefore meet by another way.
    pub linked: Vec<PathBuf>,
    /// Where the agent's own folder really is.
    real_folder: Option<PathBuf>,
    /// The settings and files whose credential was blanked, for the user to read.
    pub withheld: Vec<String>,
    /// What could not come along and why, likewise.
    pub left_out: Vec<String>,
    set_up: SetUp,
    loose_files: LooseFiles,
    scratch: Scratch,
    kept: Kept,
    opener: Arc<dyn Opener>,
}

/// What the agent did to its set-up.
#[derive(Default)]
pub struct Outcome {
    pub held: Vec<Change>,
    /// The harmless settings that were written to the user's files, for the user to read.
    pub saved: Vec<String>,
    /// The changes that could not be held and why, likewise.
    pub dropped: Vec<String>,
}

impl Layout {
    /// Fills `scratch`, an empty folder that ends with the run. `kept` lasts, and is this agent's in this project.
    ///
    /// Nothing at or below a `hidden` path comes along.
    pub fn new(
        set_up: SetUp,
        scratch: &Path,
        kept: &Path,
        hidden: &[PathBuf],
        opener: Arc<dyn Opener>,
        redactor: &dyn Redactor,
    ) -> Result<Self> {
        let mut layout = Self {
            lent: Vec::new(),
            shown: Vec::new(),
            linked: Vec::new(),
            real_folder: None,
            withheld: Vec::new(),
            left_out: Vec::new(),
            set_up,
            loose_files: LooseFiles::default(),
            scratch: Scratch(without_links(scratch)),
            kept: Kept(without_links(kept)),
            opener,
        };
        layout.loose_files.ignored.extend_from_slice(hidden);
        layout.bring_settings(redactor)?;
        layout.bring_loose_files(redactor)?;
        layout.lend_all().context("cannot make the agent's folder")?;
        Ok(layout)
    }

    /// Where the sandbox finds the host's file `path`, if that is in the agent's folder.
    pub fn in_own_folder(&self, path: &Path) -> Option<PathBuf> {
        let folder = self.set_up.places.folder.as_ref()?;
        let is_inside = without_links(path.parent()?) == without_links(folder);
        is_inside.then_some(folder.join(path.file_name()?))
    }

    /// Gives the sandbox one more file in the agent's folder, which is never carried back.
    pub fn put(&self, path: &Path, content: &[u8]) -> Result<()> {
        Ok(self.scratch.write(path, content, PRIVATE_FILE)?)
    }

    /// The part of the user's set-up that the sandbox would write to as its project, if there is one.
    pub fn part_in_project(&self) -> Option<PathBuf> {
        let places = &self.set_up.places;
        let project = &places.project.working_folder;
        // A folder in the project that is reached without a link is covered by the sandbox's own.
        let is_uncovered = |real: &&PathBuf| real.starts_with(project) && places.folder.as_ref() != Some(*real);
        let around = self
            .real_folder
            .iter()
            .chain(&self.linked)
            .find(|part| project.starts_with(part));
        around.or(self.real_folder.as_ref().filter(is_uncovered)).cloned()
    }

    /// Where the user's own conversations really are, if that is not where the sandbox has its own.
    pub fn conversations_by_another_way(&self) -> Vec<PathBuf> {
        let SetUp {
            description, places, ..
        } = &self.set_up;
        let known = places.locate_all(&description.keep).unwrap_or_default();
        let real = known
            .iter()
            .filter_map(|path| path.canonicalize().ok().filter(|real| real != path));
        real.filter(|real| real.starts_with(&places.project.top)).collect()
    }

    pub fn home(&self) -> &Path {
        &self.set_up.places.home
    }

    /// Gives the sandbox a home of its own too, with a place in it for each of these folders to be mounted at.
    pub fn lend_home(&mut self, mounted: &[PathBuf]) -> Result<()> {
        let home = self.set_up.places.home.clone();
        for folder in mounted.iter().chain(&self.shown).chain([&home]) {
            if folder.is_dir() {
                self.scratch.make_folder(folder)?;
            } else if let Some(parent) = folder.parent() {
                self.scratch.make_folder(parent)?;
            }
        }
        self.lent.push((home.clone(), self.scratch.place_of(&home)));
        Ok(())
    }

    /// To be called when the sandbox has ended. It saves the harmless settings, and changes nothing else of the user's.
    pub fn conclude(self) -> Outcome {
        let SetUp {
            description,
            places,
            settings_files,
        } = &self.set_up;
        let mut outcome = Outcome::default();
        let mut dropped = Vec::new();
        for file in settings_files {
            match file.conclude(&self.scratch, &self.kept, &*self.opener) {
                Ok((saved, held)) => {
                    outcome.held.extend(held);
                    outcome.saved.extend(keys_in(&saved, &places.shown(&file.path_on_host)));
                }
                Err(error) => dropped.push((file.path_on_host.clone(), error)),
            }
        }
        // The same paths were found at the start.
        let patterns = places.locate_all(&description.copy).unwrap_or_default();
        let changes = self.loose_files.changes(&patterns, &self.scratch, &mut dropped);
        outcome.held.extend(changes);
        outcome.dropped = with_reasons(&dropped, places);
        outcome
    }

    fn bring_settings(&mut self, redactor: &dyn Redactor) -> Result<()> {
        for file in &mut self.set_up.settings_files {
            let blanked = file.write_copy(&self.scratch, &self.kept, redactor)?;
            let shown = self.set_up.places.shown(&file.path_on_host);
            self.withheld.extend(keys_in(&blanked, &shown));
            self.loose_files.ignored.push(file.path.clone());
        }
        Ok(())
    }

    fn bring_loose_files(&mut self, redactor: &dyn Redactor) -> Result<()> {
        let SetUp {
            description,
            places,
            settings_files,
        } = &self.set_up;
        let porter = Porter {
            scratch: &self.scratch,
            opener: &*self.opener,
            redactor,
        };
        let files = &mut self.loose_files;
        files.ignored.extend(places.locate_all(&description.ignore)?);
        for pattern in places.locate_all(&description.show)? {
            files.show(&pattern, porter);
        }
        for pattern in places.locate_all(&[&description.borrow[..], &description.copy].concat())? {
            files.copy(&pattern, porter);
        }
        self.withheld
            .extend(files.blanked.iter().map(|path| places.shown(path)));
        self.left_out = with_reasons(&files.left_out, places);
        self.shown = files.shown.values().cloned().collect();
        for folder in settings_files.iter().flat_map(SettingsFile::folders) {
            // A link on the way could have been aimed by a sandbox, and the sandbox would not have it.
            if without_links(folder) == folder && !places.home.starts_with(folder) {
                self.shown.push(folder.into());
            }
        }
        self.linked = files.linked.clone();
        self.real_folder = places.folder.as_deref().map(without_links);
        for path in settings_files.iter().map(|file| &file.path_on_host) {
            self.linked.extend(path.canonicalize().ok().filter(|real| real != path));
        }
        Ok(())
    }

    fn lend_all(&mut self) -> Result<()> {
        let SetUp {
            description,
            places,
            settings_files,
        } = &self.set_up;
        let scratch = &self.scratch;
        let mut own = Vec::from_iter(places.folder.clone());
        if let Some(folder) = &places.folder {
            scratch.make_folder(folder)?;
        }
        let copied = places.locate_all(&description.copy)?;
        for written in &description.keep {
            let path = places.locate(written)?;
            let source = self.kept.provide(written)?;
            if source.is_dir() {
                scratch.make_folder(&path)?;
            } else {
                scratch.write(&path, b"", PRIVATE_FILE)?;
            }
            // An agent's memory may lie among its conversations, and must be held back all the same.
            for inner in &copied {
                if let Ok(way) = inner.strip_prefix(&path) {
                    kept::make_way(&source, way)?;
                    scratch.make_folder(inner)?;
                    own.push(inner.clone());
                }
            }
            self.lent.push((path, source));
        }
        // Without a folder to write to, the agent's first file there would be lost with its home.
        for written in description.copy.iter().filter(|written| written.ends_with('/')) {
            let path = places.locate(written)?;
            if path.symlink_metadata().is_err() {
                scratch.make_folder(&path)?;
            }
        }
        // What lies outside the agent's folder is lent piece by piece.
        let mut brought = Vec::from_iter(settings_files.iter().map(|file| file.path.clone()));
        for pattern in copied.iter().chain(&places.locate_all(&description.borrow)?) {
            brought.extend(expand(pattern, |folder| scratch.place_of(folder)));
        }
        brought.sort();
        for path in brought {
            let is_in_lent = own.iter().any(|lent| path.starts_with(lent));
            if !is_in_lent && scratch.place_of(&path).exists() {
                own.push(path);
            }
        }
        for path in own.into_iter().filter(|path| !self.shown.contains(path)) {
            if scratch.is_free_of_links(&path) {
                self.lent.push((path.clone(), scratch.place_of(&path)));
            } else {
                let shown = places.shown(&path);
                self.left_out
                    .push(format!("{shown} (it is a link to more than can be copied)"));
            }
        }
        Ok(())
    }
}

/// `a, b in FILE`, if there are any keys.
fn keys_in(paths: &[KeyPath], file: &str) -> Option<String> {
    let keys = Vec::from_iter(paths.iter().map(|path| path.join("."))).join(", ");
    (!keys.is_empty()).then(|| format!("{keys} in {file}"))
}

fn with_reasons(failures: &[(PathBuf, anyhow::Error)], places: &Places) -> Vec<String> {
    let explained = |(path, error): &(PathBuf, anyhow::Error)| format!("{} ({error:#})", places.shown(path));
    failures.iter().map(explained).collect()
}
