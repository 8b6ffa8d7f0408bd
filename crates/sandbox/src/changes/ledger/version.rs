//! Tells cheaply whether a file or folder is still the one that it was, and whether it was written to.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use crate::file_times::changed_at;
use crate::tree;

/// A folder that is lent whole was small at the start. If the host fills it, later changes may go unseen inside.
const MAX_ENTRIES: usize = 4096;

/// The time of birth tells a file from an earlier one with its number.
pub(super) type Identity = (u64, u64, Option<SystemTime>);

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Version {
    pub(super) identity: Identity,
    /// That of the folder which it is in.
    pub(super) parent: Identity,
    /// The last change to it or to anything below it, and their size together.
    content: (SystemTime, u64),
}

impl Version {
    /// One that does not change with the content.
    pub(super) fn of_itself(path: &Path) -> Option<Self> {
        Some(Self {
            identity: identity(&tree::about(path)?),
            parent: parent_of(path)?,
            content: (SystemTime::UNIX_EPOCH, 0),
        })
    }

    pub(super) fn of(path: &Path) -> Option<Self> {
        let mut version = Self::of_itself(path)?;
        let mut entries = 0;
        tree::walk(path, &mut |_, about| {
            let (changed, bytes) = version.content;
            version.content = (changed.max(changed_at(about)), bytes.saturating_add(about.len()));
            entries += 1;
            entries < MAX_ENTRIES
        });
        Some(version)
    }
}

pub(super) fn parent_of(path: &Path) -> Option<Identity> {
    tree::about(path.parent()?).map(|about| identity(&about))
}

fn identity(about: &Metadata) -> Identity {
    (about.dev(), about.ino(), about.created().ok())
}
