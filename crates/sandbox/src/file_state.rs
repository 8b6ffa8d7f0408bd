//! What is at a path, in enough detail to tell later whether it is still the same.

use std::fs::{File, Metadata};
use std::io::Read;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use aws_lc_rs::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};

use crate::git::index;
use crate::stored_path::StoredPath;
use crate::unfollowed::open_regular;

/// A larger file is known by its size, time and number, so that nothing has to read it.
const MAX_HASHED: u64 = 1 << 20;
/// A file does not keep the bits that would make it run as its owner.
const FILE_BITS: u32 = 0o777;
const FOLDER_BITS: u32 = 0o3777;

/// It is stored with held changes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum State {
    Absent,
    File {
        mode: u32,
        /// It is the same for the same content, or at least for the same untouched file.
        mark: String,
    },
    Folder {
        mode: u32,
    },
    Link(StoredPath),
    Pipe {
        mode: u32,
    },
    /// A socket or a device.
    Special,
}

impl State {
    pub(crate) fn of(path: &Path) -> Self {
        let Ok(about) = path.symlink_metadata() else {
            return Self::Absent;
        };
        match Self::unmarked(path, &about) {
            Self::File { mode, .. } => Self::File {
                mode,
                mark: open_regular(path)
                    .ok()
                    .and_then(|(file, _)| content_mark(path, &file))
                    .unwrap_or_else(|| {
                        format!(
                            "{}:{}.{}:{}",
                            about.len(),
                            about.mtime(),
                            about.mtime_nsec(),
                            about.ino()
                        )
                    }),
            },
            other => other,
        }
    }

    /// As `of`, with an empty mark, for a file whose content is at hand anyway.
    pub(crate) fn unmarked(path: &Path, about: &Metadata) -> Self {
        let mode = about.mode() & FILE_BITS;
        if about.is_file() {
            let mark = String::new();
            Self::File { mode, mark }
        } else if about.is_dir() {
            let mode = about.mode() & FOLDER_BITS;
            Self::Folder { mode }
        } else if about.is_symlink() {
            Self::Link(StoredPath(path.read_link().unwrap_or_default()))
        } else if about.file_type().is_fifo() {
            Self::Pipe { mode }
        } else {
            Self::Special
        }
    }

    pub(crate) fn is_folder(&self) -> bool {
        matches!(self, Self::Folder { .. })
    }

    pub(crate) fn is_link(&self) -> bool {
        matches!(self, Self::Link(_))
    }
}

/// `None` for a file that is too large. `path` is only asked for its name.
///
/// Every `git status` may write git's index anew, so that is marked by what it stages and not by its bytes.
pub(crate) fn content_mark(path: &Path, file: &File) -> Option<String> {
    let may_be_index = path.ends_with("index");
    let most = if may_be_index { index::MAX_INDEX } else { MAX_HASHED };
    if file.metadata().ok()?.len() > most {
        return None;
    }
    let mut content = Vec::new();
    file.take(most).read_to_end(&mut content).ok()?;
    let staged = if may_be_index { index::staged(&content) } else { None };
    Some(hash_mark(&staged.unwrap_or(content)))
}

pub(crate) fn hash_mark(content: &[u8]) -> String {
    hex::encode(digest(&SHA256, content))
}
