//! What lasts from one of a project's sandboxes to the next, and is never used outside one.

use std::fs::{self, File};
use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, Mode, OFlags, mkdirat, openat, unlinkat};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::disk::{PRIVATE_FILE, make_private_folder, replace_file};
use super::tree::{self, Edit};

/// Each start reads what is remembered, so a sandbox must not be able to make that much.
const MAX_REMEMBERED_BYTES: usize = 1 << 20;

/// A folder in crackbox's data folder, for one agent and one project.
pub(super) struct Kept(pub(super) PathBuf);

/// An edit that a sandbox made to a setting, and the value that the setting had without it.
#[derive(Serialize, Deserialize)]
struct Remembered {
    edit: Edit,
    was: Option<Value>,
}

impl Kept {
    /// The file or folder that is lent for what a profile calls `written`. It is made if it is new.
    pub(super) fn provide(&self, written: &str) -> io::Result<PathBuf> {
        let path = self.0.join("files").join(flat_name(written));
        if written.ends_with('/') {
            make_private_folder(&path)?;
        } else if !path.exists() {
            make_private_folder(&self.0.join("files"))?;
            File::options().append(true).create(true).open(&path)?;
        }
        Ok(path)
    }

    /// Makes again in `tree` what earlier sandboxes did to this file, except where the user has changed it since.
    pub(super) fn recall(&self, file_name: &str, tree: &mut Value) {
        let bytes = fs::read(self.memory_of(file_name)).unwrap_or_default();
        let mut all: Vec<Remembered> = serde_json::from_slice(&bytes).unwrap_or_default();
        all.retain(|one| tree::get(tree, &one.edit.path).filter(|value| !value.is_null()) == one.was.as_ref());
        for Remembered { edit, .. } in all {
            tree::set(tree, &edit.path, edit.value);
        }
    }

    /// `edits` are all that sets the sandbox's file apart from `base`, which is the user's.
    pub(super) fn remember(&self, file_name: &str, base: &Value, edits: Vec<Edit>) -> io::Result<()> {
        let with_earlier_value = |edit: Edit| Remembered {
            was: tree::get(base, &edit.path).cloned(),
            edit,
        };
        let bytes = serde_json::to_vec(&Vec::from_iter(edits.into_iter().map(with_earlier_value)))?;
        if bytes.len() > MAX_REMEMBERED_BYTES {
            return Err(io::Error::other("there is more than 1 MiB to remember"));
        }
        let path = self.memory_of(file_name);
        if fs::read(&path).unwrap_or_else(|_| b"[]".into()) == bytes {
            return Ok(());
        }
        replace_file(&path, &bytes, PRIVATE_FILE)
    }

    fn memory_of(&self, file_name: &str) -> PathBuf {
        self.0.join("settings").join(format!("{}.edits", flat_name(file_name)))
    }
}

/// Makes the folders of `way` in a kept folder. Sandboxes write there, so whatever else has one's name is removed.
pub(super) fn make_way(folder: &Path, way: &Path) -> io::Result<()> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let mut here = OwnedFd::from(File::open(folder)?);
    for name in way {
        // The first fails for a folder, and the second if there is one. Opening it tells whether all is well.
        let _ = unlinkat(&here, name, AtFlags::empty());
        let _ = mkdirat(&here, name, Mode::RWXU);
        here = openat(&here, name, flags, Mode::empty())?;
    }
    Ok(())
}

/// No kept file lies in another, so that a sandbox cannot change the way to one.
fn flat_name(written: &str) -> String {
    written.trim_end_matches('/').replace('%', "%25").replace('/', "%2F")
}
