//! The listed files as they were before a run, to tell afterwards which were made or changed.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::called::with_called;
use super::catalog::{Catalog, Found};
use super::git_places::GitFolders;
use super::kind::Kind;
use super::scan::{Present, Reach, Scan};
use super::watchlist::Watchlist;
use crate::file_state::State;
use crate::file_times::has_changed_since;
use crate::git::read_small_file;
use crate::notice::shown_from_here;
use crate::stored_path::StoredPath;

const MAX_NAMED: usize = 200;
const MAX_NAMED_FOLDERS: usize = 8;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Census {
    pub(crate) taken: SystemTime,
    pub(crate) files: BTreeMap<StoredPath, Counted>,
    /// In these, a file's time must tell whether it is new.
    unlisted: BTreeSet<StoredPath>,
    #[serde(skip)]
    pub(crate) present: Present,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Counted {
    pub(crate) found: Found,
    state: State,
    /// The text of a file of git's settings. It may hold credentials, so it is never stored.
    #[serde(skip)]
    text: Vec<u8>,
}

/// What a run has left that a tool would run.
#[derive(Default)]
pub(crate) struct Differences {
    /// Each with the reason.
    pub(crate) files: BTreeMap<PathBuf, (Found, String)>,
    pub(crate) unlisted: Vec<PathBuf>,
}

impl Census {
    /// Also gives the catalog, which has learned from the files what else they lead to.
    pub(crate) fn take(watchlist: Watchlist) -> Result<(Self, Catalog)> {
        let first = Catalog::new(watchlist)?;
        let mut scan = Scan::of_roots(&first, Reach::Sources);
        let catalog = Catalog::new(with_called(&first, &scan))?;
        if !catalog.watchlist.called_in_work_trees.is_empty() {
            scan = Scan::of_roots(&catalog, Reach::Sources);
        }
        let git = GitFolders::on_host();
        for called in &catalog.watchlist.called {
            match called.symlink_metadata() {
                Ok(about) if about.is_dir() => {
                    let below = Scan::run(&catalog, [called.0.clone()], Reach::Sources, |_| true);
                    scan.found.extend(below.found);
                }
                Ok(about) => {
                    let found = catalog.find(called, about.is_symlink(), &git);
                    scan.found.extend(found.map(|found| (called.0.clone(), found)));
                }
                Err(_) => {}
            }
        }
        let mut files = BTreeMap::new();
        for (path, found) in scan.found {
            let text = match found.kind {
                Kind::GitSettings => read_small_file(&path),
                _ => Vec::new(),
            };
            let state = State::of(&path);
            files.insert(StoredPath(path), Counted { found, state, text });
        }
        let census = Self {
            taken: SystemTime::now(),
            files,
            present: scan.present,
            unlisted: scan.unlisted.into_iter().map(StoredPath).collect(),
        };
        Ok((census, catalog))
    }

    pub(crate) fn differences(&self, catalog: &Catalog) -> Differences {
        let mut scan = Scan::of_roots(catalog, Reach::Everything(self.taken));
        let git = GitFolders::on_host();
        // A write to a file leaves its folder unchanged, so the scan may have passed it by.
        for path in self.files.keys() {
            if let Ok(about) = path.symlink_metadata()
                && !about.is_dir()
                && let Some(found) = catalog.find(path, about.is_symlink(), &git)
            {
                scan.found.insert(path.0.clone(), found);
            }
        }
        let mut files = BTreeMap::new();
        for (path, found) in scan.found {
            if let Some(reason) = self.danger(&path, &found, catalog, &git) {
                files.insert(path, (found, reason));
            }
        }
        Differences {
            files,
            unlisted: scan.unlisted,
        }
    }

    /// Why what is at `path` now must not be let through, unless it may be or is as it was.
    pub(crate) fn danger(&self, path: &Path, found: &Found, catalog: &Catalog, git: &GitFolders<'_>) -> Option<String> {
        let before = match self.files.get(path) {
            Some(counted) if counted.state == State::of(path) => return None,
            Some(counted) => &counted.text[..],
            None if self.is_older(path, found) => return None,
            None => &[],
        };
        catalog.danger(&found.kind, path, path, before, git)
    }

    /// Whether a file that was not counted was there all the same, and meant the same to a tool.
    fn is_older(&self, path: &Path, found: &Found) -> bool {
        let is_old = |path: &Path| {
            path.symlink_metadata()
                .is_ok_and(|about| !has_changed_since(&about, self.taken))
        };
        path.ancestors().any(|above| self.unlisted.contains(above))
            && path
                .ancestors()
                .take_while(|above| above.starts_with(&found.anchor.0))
                .all(is_old)
    }
}

impl Differences {
    /// What the user must be told, if anything: `heading`, and a line for each file.
    pub(crate) fn problems(&self, heading: &str) -> Vec<String> {
        // A flood of other files must not push git's out of the list.
        let mut files = Vec::from_iter(&self.files);
        files.sort_by_key(|(path, (found, _))| (matches!(found.kind, Kind::Listed(_)), path.iter().count()));
        let named = files
            .iter()
            .map(|(path, (_, reason))| format!("{}: {}", shown_from_here(path), reason.replace('\n', "\\n")));
        let unlisted = self.unlisted.iter().map(|folder| shown_from_here(folder));
        let lists = [
            listed(heading, named.collect(), MAX_NAMED),
            listed(
                "these folders could not be searched for files that a tool would run:",
                unlisted.collect(),
                MAX_NAMED_FOLDERS,
            ),
        ];
        lists.into_iter().flatten().collect()
    }
}

fn listed(heading: &str, mut lines: Vec<String>, most: usize) -> Option<String> {
    let more = lines.len().saturating_sub(most);
    lines.truncate(most);
    if more > 0 {
        lines.push(format!("and {more} more"));
    }
    (!lines.is_empty()).then(|| format!("{heading}\n  {}", lines.join("\n  ")))
}
