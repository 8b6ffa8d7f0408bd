//! A view, as a list of mounts and of what must be watched while the command runs.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::stand_in::StandIn;
use crate::survey::facts::{Place, Why};

#[derive(Clone, Debug, Default)]
pub(crate) struct View {
    /// A path is seen as the nearest entry at or above it says. There is always one for `/`.
    pub(crate) entries: BTreeMap<PathBuf, Entry>,
    /// Folders and links that the command cannot rename or remove, because they lead to something that is guarded.
    pub(crate) pins: BTreeSet<PathBuf>,
    pub(crate) watches: Vec<Watch>,
    /// The paths that the user opened by name, which are shown as they are.
    pub(crate) named: BTreeSet<PathBuf>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Entry {
    pub(crate) mount: Mount,
    pub(crate) why: Why,
}

/// How the command sees a path.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Mount {
    /// The host's file or folder, which the command can change.
    Writable,
    /// The host's file or folder, read-only.
    ReadOnly,
    /// The host's folder, under a layer that takes the command's writes and ends with the run.
    Scratch,
    /// A read-only folder of the sandbox's own, with those of the host's entries that have no entry in the view.
    /// Whatever the host later does to its own folder, nothing new appears in this one.
    Rebuilt,
    /// An empty, writable folder that ends with the run.
    Private,
    /// A file or folder from elsewhere on the host, which the command can change.
    Lent(PathBuf),
    Link(OsString),
    Copy(StandIn),
    /// An ordinary file in a writable folder of the sandbox's own. It is kept alike with the host's during the run.
    Savable(StandIn),
    EmptyFile,
    EmptyFolder,
    /// Left out of a rebuilt folder, should it appear before that is built.
    Absent,
}

/// A place where a mount alone is not enough, since the host or the command can take the file from under it.
#[derive(Clone, Debug)]
pub(crate) struct Watch {
    /// Its trail has only the steps that could be swapped.
    pub(crate) place: Place,
    pub(crate) duty: Duty,
    pub(crate) why: Why,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Duty {
    /// Whatever comes to be there is hidden.
    Hide,
    /// Whatever comes to be there is searched, and replaced if need be.
    Search,
    /// Whatever comes to be there is made read-only.
    Protect,
    /// What the command may have put there is taken away again.
    KeepTrue,
}

impl Mount {
    /// Whether what lies below it on the host is in sight.
    pub(crate) fn shows_host(&self) -> bool {
        matches!(
            self,
            Self::Writable | Self::ReadOnly | Self::Scratch | Self::Rebuilt | Self::Savable(_)
        )
    }
}

impl View {
    /// The entry that decides how `path` is seen, and where it is.
    pub(crate) fn nearest(&self, path: &Path) -> (&Path, &Mount) {
        let found = path.ancestors().find_map(|above| self.entries.get_key_value(above));
        found.map_or((Path::new("/"), &Mount::Private), |(at, entry)| (at, &entry.mount))
    }

    pub(crate) fn mount_of(&self, path: &Path) -> &Mount {
        self.nearest(path).1
    }

    /// How `path` would be seen without an entry of its own.
    pub(crate) fn mount_around(&self, path: &Path) -> &Mount {
        path.parent().map_or(&Mount::Private, |parent| self.mount_of(parent))
    }

    pub(crate) fn set(&mut self, path: &Path, mount: Mount, why: Why) {
        self.entries.insert(path.into(), Entry { mount, why });
    }

    pub(crate) fn writable_paths(&self) -> impl Iterator<Item = &PathBuf> {
        self.entries
            .iter()
            .filter(|(_, entry)| entry.mount == Mount::Writable)
            .map(|(path, _)| path)
    }
}
