//! What one run adds to the built-in list.

use std::collections::BTreeSet;
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::stored_path::StoredPath;

/// It is stored with the run's held changes.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Watchlist {
    /// The folders in which files count.
    pub(crate) roots: Vec<StoredPath>,
    pub(crate) patterns: Vec<String>,
    /// Files and folders with ordinary names that one on the list leads to.
    pub(crate) called: BTreeSet<StoredPath>,
    /// Those that git's settings name by a path from the top of the work tree, and which so count in every work tree.
    #[serde(default)]
    pub(crate) called_in_work_trees: BTreeSet<StoredPath>,
}

impl Watchlist {
    pub(crate) fn root_of(&self, path: &Path) -> Option<&Path> {
        let around = self.roots.iter().filter(|root| path.starts_with(&root.0));
        around.min().map(|root| &**root)
    }
}
