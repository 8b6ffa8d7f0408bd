//! Walks folders for the files that a catalog finds.

use std::collections::{BTreeMap, VecDeque};
use std::ffi::OsStr;
use std::fs::{self, DirEntry};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::catalog::{Catalog, DEPENDENCY_FOLDERS, Found};
use super::git_places::GitFolders;
use crate::file_times::has_changed_since;

/// As many as the search for secrets lists.
const MAX_AT_START: usize = 200_000;
/// This many take a few seconds.
const MAX_AFTERWARDS: usize = 3_000_000;

#[derive(Clone, Copy)]
pub(crate) enum Reach {
    /// It leaves out dependencies and git's objects, which are endless, so that a run starts soon.
    Sources,
    /// It leaves out only folders that have no subfolder and have not changed since this time.
    Everything(SystemTime),
}

#[derive(Default)]
pub(crate) struct Scan {
    pub(crate) found: BTreeMap<PathBuf, Found>,
    /// The folders that were left out, or could not be listed.
    pub(crate) unlisted: Vec<PathBuf>,
    /// It is filled only by a scan of the sources.
    pub(crate) present: Present,
}

/// Every path that a scan met, as a hash.
#[derive(Clone, Default)]
pub(crate) struct Present {
    hashes: Vec<u64>,
    is_sorted: bool,
}

impl Present {
    pub(crate) fn had(&mut self, path: &Path) -> bool {
        if !std::mem::replace(&mut self.is_sorted, true) {
            self.hashes.sort_unstable();
        }
        let hash = path
            .parent()
            .zip(path.file_name())
            .map(|(folder, name)| hash_of((hash_of(folder), name)));
        hash.is_some_and(|hash| self.hashes.binary_search(&hash).is_ok())
    }
}

fn hash_of(value: impl Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(value)
}

struct Waiting {
    folder: PathBuf,
    /// Whether a match may have started above, so that any name in it can count.
    is_near: bool,
}

impl Scan {
    pub(crate) fn of_roots(catalog: &Catalog, reach: Reach) -> Self {
        let roots = catalog.watchlist.roots.iter().map(|root| root.0.clone());
        Self::run(catalog, roots, reach, |_| true)
    }

    /// Goes nearest first. `entering` is called before each folder is listed, and ends the scan by returning false.
    pub(crate) fn run(
        catalog: &Catalog,
        folders: impl IntoIterator<Item = PathBuf>,
        reach: Reach,
        mut entering: impl FnMut(&Path) -> bool,
    ) -> Self {
        let git = GitFolders::on_host();
        let mut scan = Self::default();
        let mut room = match reach {
            Reach::Sources => MAX_AT_START,
            Reach::Everything(_) => MAX_AFTERWARDS,
        };
        let mut waiting = VecDeque::from_iter(folders.into_iter().map(|folder| Waiting {
            is_near: folder.iter().any(|name| leads_near(catalog, name)),
            folder,
        }));
        while let Some(Waiting { folder, is_near }) = waiting.pop_front() {
            if !entering(&folder) {
                break;
            }
            let entries = match fs::read_dir(&folder) {
                Ok(entries) if room > 0 => entries,
                Err(error) if !may_hide_something(&error, &folder, reach) => continue,
                _ => {
                    scan.unlisted.push(folder);
                    continue;
                }
            };
            let folders_hash = hash_of(folder.as_path());
            for entry in entries.flatten() {
                room = room.saturating_sub(1);
                let Ok(kind) = entry.file_type() else { continue };
                let name = entry.file_name();
                if matches!(reach, Reach::Sources) {
                    scan.present.hashes.push(hash_of((folders_hash, name.as_os_str())));
                }
                if kind.is_dir() {
                    let is_near = is_near || leads_near(catalog, &name);
                    match reach {
                        Reach::Sources if is_dependency_folder(&entry.path()) => scan.unlisted.push(entry.path()),
                        Reach::Everything(since) if !is_near && is_unchanged_leaf(&entry, since) => {}
                        _ => waiting.push_back(Waiting {
                            folder: entry.path(),
                            is_near,
                        }),
                    }
                } else if (is_near || kind.is_symlink() || catalog.may_start_at(&name))
                    && let Some(found) = catalog.find(&entry.path(), kind.is_symlink(), &git)
                {
                    scan.found.insert(entry.path(), found);
                }
            }
        }
        scan
    }
}

pub(crate) fn is_dependency_folder(folder: &Path) -> bool {
    let is_named = |names: &[&str]| names.iter().any(|name| folder.ends_with(name));
    is_named(&DEPENDENCY_FOLDERS) || (is_named(&["objects", "lfs"]) && folder.with_file_name("refs").exists())
}

/// Below `.git`, a match needs another name that starts one.
fn leads_near(catalog: &Catalog, name: &OsStr) -> bool {
    name != ".git" && catalog.may_start_at(name)
}

/// Where a file system counts a folder's subfolders among its links, two means none. Others give one, or more.
fn is_unchanged_leaf(entry: &DirEntry, since: SystemTime) -> bool {
    entry
        .metadata()
        .is_ok_and(|about| about.nlink() == 2 && !has_changed_since(&about, since))
}

/// A folder that was shut before the run, such as a database's, is none of the command's doing.
fn may_hide_something(error: &io::Error, folder: &Path, reach: Reach) -> bool {
    match (error.kind(), reach) {
        (io::ErrorKind::NotFound | io::ErrorKind::NotADirectory, _) => false,
        (io::ErrorKind::PermissionDenied, Reach::Everything(since)) => !folder
            .symlink_metadata()
            .is_ok_and(|about| !has_changed_since(&about, since)),
        _ => true,
    }
}
