//! `--protect` in a folder that is written directly: the listed files, each with the host's version and the command's.
//!
//! What is there at the start gets a copy mounted over it, which is *lent* to the command. What the command makes under a
//! new name is *taken*: it moves here, and is lent back. The ledger is on disk, so that a crash leaves nothing unknown.

mod closing;
mod place;
mod settings;
mod taking;
mod version;

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

pub(crate) use self::place::Lender;
use self::place::{PLACES, Place, Site, Standing, is_placeholder, is_temporary, project_of};
use self::version::Version;
use super::record::{self, Care};
use crate::autorun::{Catalog, Census, Found, GitFolders, Kind, Watchlist};
use crate::file_state::State;
use crate::stored_path::StoredPath;
use crate::tree;

const LEDGER: &str = "ledger.json";
/// Each is a mount, and a descriptor at the start. Files beyond these are only named at exit.
const MAX_PLACES: usize = 768;
/// New files beyond this many places are held at exit.
const MAX_PLACES_IN_ALL: usize = 4096;
/// Twice this is copied at the start, at most.
const MAX_COPIED: u64 = 64 << 20;
/// A listed folder within these bounds is lent whole, so that not even a new file in it reaches the host.
const MAX_FOLDER_ENTRIES: usize = 256;
const MAX_FOLDER_BYTES: u64 = 4 << 20;

/// A cover that was lifted for a rename stays off until that has happened, or for this long.
const RENAMING_TIME: Duration = Duration::from_millis(150);

pub(crate) struct Ledger {
    run: PathBuf,
    catalog: Catalog,
    stored: Stored,
    /// What was last written to disk.
    saved: BTreeMap<StoredPath, Place>,
    /// What the command is about to rename or remove: when that was said, and what was there then.
    moving: BTreeMap<PathBuf, (Instant, Option<Version>)>,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    watchlist: Watchlist,
    census: Census,
    places: BTreeMap<StoredPath, Place>,
    last_number: u32,
    /// The folders that were removed or made again to give the host its files back, each as the command left it.
    folders: BTreeMap<StoredPath, State>,
    /// Whether the host has its own files back.
    is_closed: bool,
}

impl Ledger {
    /// Copies what the census counted. `may_lend` says whether the command is to see a path as the host has it, writable.
    pub(crate) fn open(run: &Path, census: Census, catalog: Catalog, may_lend: &dyn Fn(&Path) -> bool) -> Result<Self> {
        tree::make_folder(&run.join(PLACES), 0o700)?;
        let mut wanted = BTreeMap::new();
        for root in &catalog.watchlist.roots {
            let anchor = StoredPath(if root.ends_with(".git") {
                root.0.clone()
            } else {
                root.join(".git")
            });
            let top = StoredPath(anchor.join("hooks"));
            if tree::is_folder(&top) {
                wanted.insert(
                    top.clone(),
                    Found {
                        kind: Kind::GitHook,
                        top,
                        anchor,
                    },
                );
            }
        }
        for (path, counted) in &census.files {
            wanted.insert(counted.found.top.clone(), counted.found.clone());
            wanted.insert(path.clone(), counted.found.clone());
        }
        let mut ledger = Self {
            run: run.into(),
            stored: Stored {
                watchlist: catalog.watchlist.clone(),
                census,
                places: BTreeMap::new(),
                last_number: 0,
                folders: BTreeMap::new(),
                is_closed: false,
            },
            catalog,
            saved: BTreeMap::new(),
            moving: BTreeMap::new(),
        };
        let mut room = MAX_COPIED;
        // If there are too many, git's own files and those near the top matter most.
        let mut wanted = Vec::from_iter(wanted);
        wanted.sort_by_key(|(path, found)| (matches!(found.kind, Kind::Listed(_)), path.iter().count()));
        for (path, found) in wanted {
            if ledger.stored.places.len() < MAX_PLACES && ledger.place_around(&path).is_none() && !is_placeholder(&path)
            {
                ledger
                    .copy_in(&path, found, may_lend(&path), &mut room)
                    .with_context(|| format!("cannot protect {}", path.display()))?;
            }
        }
        ledger.save()?;
        Ok(ledger)
    }

    pub(super) fn load(run: &Path) -> Result<Option<Self>> {
        let Some(stored) = record::load::<Stored>(&run.join(LEDGER))? else {
            return Ok(None);
        };
        Ok(Some(Self {
            run: run.into(),
            catalog: Catalog::new(stored.watchlist.clone())?,
            saved: stored.places.clone(),
            moving: BTreeMap::new(),
            stored,
        }))
    }

    pub(super) fn remove(run: &Path) -> Result<()> {
        tree::remove(&run.join(LEDGER))?;
        Ok(tree::remove(&run.join(PLACES))?)
    }

    pub(crate) fn watchlist(&self) -> &Watchlist {
        &self.stored.watchlist
    }

    /// Each path that must be covered before the command starts, and the copy that covers it.
    pub(crate) fn lent(&self) -> Vec<(PathBuf, PathBuf)> {
        let lent = self.stored.places.iter().filter(|(_, place)| place.is_lent);
        lent.map(|(path, place)| (path.0.clone(), place.copy(&self.run)))
            .collect()
    }

    /// Deals with whatever has happened to each known file.
    pub(crate) fn look_at_all(&mut self, lender: &mut dyn Lender) -> Result<()> {
        for path in Vec::from_iter(self.stored.places.keys().cloned()) {
            self.look(&path, Some(lender))?;
        }
        self.save_if_changed()
    }

    /// Deals with a file that has appeared or changed, and that the catalog finds.
    pub(crate) fn look_at(&mut self, path: &Path, lender: &mut dyn Lender) -> Result<()> {
        if let Some(known) = self.place_around(path) {
            self.look(&known, Some(lender))?;
        } else if self.stored.places.len() < MAX_PLACES_IN_ALL && !is_temporary(path) && self.add_if_dangerous(path) {
            self.look(path, Some(lender))?;
        }
        self.save_if_changed()
    }

    /// Lifts the covers at and below `path`, which the command is about to rename or remove. What it leaves is taken again.
    pub(crate) fn release(&mut self, path: &Path) -> Result<()> {
        let below = self
            .stored
            .places
            .iter()
            .filter(|(own, place)| own.starts_with(path) && place.is_lent);
        for own in Vec::from_iter(below.map(|(own, _)| own.clone())) {
            // After a crash from here on, what is at the path must not count as the host's.
            self.stored
                .places
                .entry(own.clone())
                .and_modify(|place| place.standing = Standing::Open);
            self.save()?;
            // If it fails, the command is told that the file is busy.
            if self.site(&own).is_some_and(|mut site| site.release().is_ok()) {
                self.split(&own)?;
            }
        }
        self.moving
            .insert(path.into(), (Instant::now(), Version::of_itself(path)));
        self.save_if_changed()
    }

    fn copy_in(&mut self, path: &Path, found: Found, may_lend: bool, room: &mut u64) -> Result<()> {
        let Some(about) = tree::about(path) else { return Ok(()) };
        let mut entries = 0;
        let mut bytes = 0;
        let mut has_second_name = false;
        let is_small = tree::walk(path, &mut |_, about| {
            entries += 1;
            bytes += about.len();
            has_second_name |= about.is_file() && about.nlink() > 1;
            entries <= MAX_FOLDER_ENTRIES
        });
        if bytes > *room || (about.is_dir() && !(may_lend && is_small && bytes <= MAX_FOLDER_BYTES)) {
            return Ok(());
        }
        *room -= bytes;
        let is_coverable = (about.is_file() || about.is_dir()) && found.kind != Kind::GitSteps;
        let mut place = self.new_place(found);
        if is_coverable && let Some(version) = Version::of(path) {
            // Through a hard link, the command can write to a file under a cover.
            place.standing = if has_second_name {
                Standing::Taken(version)
            } else {
                Standing::Guarded(version)
            };
            place.is_lent = may_lend;
            place.is_private = !may_lend;
        }
        match tree::copy(path, &place.base(&self.run)) {
            // What the user cannot read, the user's tools cannot run.
            Err(error)
                if matches!(
                    error.kind(),
                    std::io::ErrorKind::PermissionDenied | std::io::ErrorKind::NotFound
                ) =>
            {
                return Ok(());
            }
            copied => copied?,
        }
        if place.is_lent {
            tree::copy(&place.base(&self.run), &place.copy(&self.run))?;
        }
        self.stored.places.insert(path.into(), place);
        Ok(())
    }

    fn add_if_dangerous(&mut self, path: &Path) -> bool {
        let census = &self.stored.census;
        // Of a file that was counted and not copied there is no version to put back.
        if census.files.contains_key(path) || is_placeholder(path) {
            return false;
        }
        let git = GitFolders::on_host();
        let about = tree::about(path).filter(|about| !about.is_dir());
        let found = about.and_then(|about| self.catalog.find(path, about.is_symlink(), &git));
        let Some(found) = found.filter(|found| census.danger(path, found, &self.catalog, &git).is_some()) else {
            return false;
        };
        let place = self.new_place(found);
        if let Some(former) = self.base_before_the_move(path, &place) {
            // Without it, the file is held as a new one.
            let _ = tree::copy(&former, &place.base(&self.run));
        }
        self.stored.places.insert(path.into(), place);
        true
    }

    /// The host's version of a file whose whole project was renamed. The user's own file goes with it, and is not held.
    fn base_before_the_move(&self, path: &Path, new: &Place) -> Option<PathBuf> {
        let in_project = path.strip_prefix(project_of(&new.found)).ok()?;
        let mut former = self
            .stored
            .places
            .iter()
            .filter(|(_, old)| old.project.is_some() && old.project == new.project);
        former.find_map(|(own, old)| {
            let below = in_project
                .strip_prefix(own.strip_prefix(project_of(&old.found)).ok()?)
                .ok()?;
            let base = PathBuf::from_iter(old.base(&self.run).iter().chain(below));
            tree::about(&base).map(|_| base)
        })
    }

    /// Without a lender, nothing runs in the sandbox any more.
    fn look(&mut self, path: &Path, mut lender: Option<&mut (dyn Lender + '_)>) -> Result<()> {
        self.moving
            .retain(|own, (since, version)| since.elapsed() < RENAMING_TIME && Version::of_itself(own) == *version);
        if lender.is_some() && self.moving.keys().any(|own| path.starts_with(own)) {
            return Ok(());
        }
        let may_be_hosts = lender.as_mut().is_some_and(|lender| lender.can_tell_the_hosts_doing());
        let cannot = || format!("cannot hold back {}", path.display());
        let Some(mut site) = self.site(path) else { return Ok(()) };
        if site
            .follow_the_host(may_be_hosts, lender.as_deref_mut())
            .with_context(cannot)?
        {
            return Ok(());
        }
        for path in self.split(path)? {
            // The host's own version must be on record before anything is moved.
            self.save_if_changed()?;
            let Some(mut site) = self.site(&path) else { continue };
            site.take(lender.as_deref_mut()).with_context(cannot)?;
        }
        Ok(())
    }

    /// Turns the place of a folder into one for each of its files, and returns the paths that there are places for now.
    fn split(&mut self, path: &Path) -> Result<Vec<PathBuf>> {
        let Some(whole) = self
            .stored
            .places
            .get(path)
            .filter(|place| place.base(&self.run).is_dir())
            .cloned()
        else {
            return Ok(vec![path.into()]);
        };
        self.stored.places.remove(path);
        let mut names = BTreeSet::new();
        for version in whole.versions(&self.run).into_iter().chain([path.into()]) {
            tree::walk(&version, &mut |file, about| {
                names.extend(
                    file.strip_prefix(&version)
                        .ok()
                        .filter(|_| !about.is_dir())
                        .map(PathBuf::from),
                );
                true
            });
        }
        let mut paths = Vec::new();
        for name in names {
            let mut part = self.new_place(whole.found.clone());
            part.project = whole.project;
            for (from, to) in whole.versions(&self.run).iter().zip(part.versions(&self.run)) {
                if tree::about(&from.join(&name)).is_some_and(|about| !about.is_dir()) && !name.as_os_str().is_empty() {
                    tree::copy(&from.join(&name), &to)?;
                }
            }
            let own: PathBuf = path.iter().chain(&name).collect();
            self.stored.places.insert(own.as_path().into(), part);
            paths.push(own);
        }
        Ok(paths)
    }

    fn new_place(&mut self, found: Found) -> Place {
        self.stored.last_number += 1;
        Place::new(self.stored.last_number, found)
    }

    /// The place of this path, or that of a folder above which is lent whole.
    fn place_around(&self, path: &Path) -> Option<PathBuf> {
        let is_its = |own: &&Path| {
            let place = self.stored.places.get(*own);
            place.is_some_and(|place| *own == path || place.base(&self.run).is_dir())
        };
        path.ancestors().find(is_its).map(PathBuf::from)
    }

    fn site<'a>(&'a mut self, path: &'a Path) -> Option<Site<'a>> {
        Some(Site {
            path,
            place: self.stored.places.get_mut(path)?,
            run: &self.run,
            catalog: &self.catalog,
        })
    }

    fn save_if_changed(&mut self) -> Result<()> {
        if self.saved == self.stored.places {
            Ok(())
        } else {
            self.save()
        }
    }

    fn save(&mut self) -> Result<()> {
        self.saved = self.stored.places.clone();
        record::save(&self.run.join(LEDGER), &self.stored, Care::Quick)
    }
}
