//! Holds on to a file, folder or link, and brings it back to its name.
//!
//! The command may be changing the same folders meanwhile, so no step here follows a link.

use std::ffi::OsStr;
use std::fs::{self, File, Metadata};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;

use crate::tree;
use crate::unfollowed::{in_folder, open_regular, open_without_links};

/// A file's content outlives its name for as long as this is held.
pub(super) struct Original {
    handle: File,
    about: Metadata,
}

pub(super) enum Restored {
    /// It had only been moved.
    Itself,
    Copy,
}

impl Original {
    pub(super) fn hold(path: &Path) -> Option<Self> {
        let handle = File::from(open_without_links(path, OFlags::PATH | OFlags::NOFOLLOW).ok()?);
        Some(Self {
            about: handle.metadata().ok()?,
            handle,
        })
    }

    pub(super) fn is_folder(&self) -> bool {
        self.about.is_dir()
    }

    pub(super) fn is_at(&self, path: &Path) -> bool {
        path.symlink_metadata()
            .is_ok_and(|now| now.dev() == self.about.dev() && now.ino() == self.about.ino())
    }

    /// Whether what is at `path` would serve as well. A folder's content counts only `with_content`.
    pub(super) fn has_its_like_at(&self, path: &Path, with_content: bool) -> bool {
        if self.about.is_symlink() {
            return path
                .read_link()
                .is_ok_and(|target| self.link_text().is_ok_and(|own| own == target));
        }
        if self.about.is_dir() {
            let is_folder = path.symlink_metadata().is_ok_and(|now| now.is_dir());
            // A folder could be removed only while it was empty.
            return is_folder && (!with_content || path.read_dir().is_ok_and(|mut all| all.next().is_none()));
        }
        // Through a second name, the next run's command could write to it.
        let Some((file, _)) = open_regular(path).ok().filter(|(_, now)| now.nlink() == 1) else {
            return false;
        };
        File::open(self.own_path())
            .and_then(|own| tree::read_alike(&own, &file))
            .unwrap_or(false)
    }

    /// Its name now, unless that has been removed.
    pub(super) fn moved_to(&self) -> Option<PathBuf> {
        fs::read_link(self.own_path()).ok().filter(|path| self.is_at(path))
    }

    /// Nothing may be at `path`.
    pub(super) fn bring_back(&self, path: &Path) -> io::Result<Restored> {
        let (folder, name) = in_folder(path)?;
        if let Some(moved) = self.moved_to() {
            let (other_folder, other_name) = in_folder(&moved)?;
            rustix::fs::renameat(other_folder, other_name, folder, name)?;
            return Ok(Restored::Itself);
        }
        let mode = self.about.mode() & 0o777;
        if self.about.is_dir() {
            rustix::fs::mkdirat(folder, name, Mode::from_raw_mode(mode))?;
        } else if self.about.is_symlink() {
            rustix::fs::symlinkat(self.link_text()?, folder, name)?;
        } else {
            let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
            let mut copy = File::from(rustix::fs::openat(folder, name, flags, Mode::RUSR | Mode::WUSR)?);
            io::copy(&mut File::open(self.own_path())?, &mut copy)?;
            copy.set_permissions(fs::Permissions::from_mode(mode))?;
        }
        Ok(Restored::Copy)
    }

    fn own_path(&self) -> PathBuf {
        format!("/proc/self/fd/{}", self.handle.as_raw_fd()).into()
    }

    fn link_text(&self) -> io::Result<PathBuf> {
        let text = rustix::fs::readlinkat(&self.handle, "", Vec::new())?;
        Ok(<OsStr as std::os::unix::ffi::OsStrExt>::from_bytes(text.as_bytes()).into())
    }
}

/// Gives whatever is at `path` a name that no tool reads, and returns that.
pub(super) fn set_aside(path: &Path) -> io::Result<Option<PathBuf>> {
    let (folder, name) = in_folder(path)?;
    // The command could shut the folder, to keep its file in place.
    let about = rustix::fs::fstat(&folder)?;
    if about.st_mode & 0o700 != 0o700 {
        let mode = fs::Permissions::from_mode(about.st_mode & 0o7777 | 0o700);
        let _ = fs::set_permissions(format!("/proc/self/fd/{}", folder.as_raw_fd()), mode);
    }
    let mut new_name = name.clone();
    new_name.push(format!(".untrusted-{}", hex::encode(rand::random::<[u8; 4]>())));
    match rustix::fs::renameat(&folder, name, &folder, &new_name) {
        Ok(()) => Ok(Some(path.with_file_name(new_name))),
        Err(Errno::NOENT) => Ok(None),
        Err(error) => Err(error.into()),
    }
}
