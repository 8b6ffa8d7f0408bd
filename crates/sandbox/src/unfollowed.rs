//! Opens paths that a sandbox may have changed, without following a link.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::os::fd::OwnedFd;
use std::path::Path;

use rustix::fs::{Mode, OFlags};

/// Opens a regular file that a sandbox may have made, so not a link, and not a pipe that would keep us waiting.
pub(crate) fn open_regular(path: &Path) -> io::Result<(File, fs::Metadata)> {
    regular(rustix::fs::open(path, OFlags::RDONLY | CAREFULLY, Mode::empty())?)
}

/// With these, opening neither follows the last link nor waits.
pub(crate) const CAREFULLY: OFlags = OFlags::NOFOLLOW
    .union(OFlags::NONBLOCK)
    .union(OFlags::NOCTTY)
    .union(OFlags::CLOEXEC);

pub(crate) fn regular(opened: OwnedFd) -> io::Result<(File, fs::Metadata)> {
    let file = File::from(opened);
    let about = file.metadata()?;
    if !about.is_file() {
        return Err(io::ErrorKind::InvalidInput.into());
    }
    Ok((file, about))
}

/// Fails if any step of the path is a link, which a sandbox could have put there since the path was resolved.
#[cfg(target_os = "linux")]
pub(crate) fn open_without_links(path: &Path, flags: OFlags) -> io::Result<OwnedFd> {
    use rustix::fs::{CWD, ResolveFlags, openat2};
    Ok(openat2(
        CWD,
        path,
        flags | OFlags::CLOEXEC,
        Mode::empty(),
        ResolveFlags::NO_SYMLINKS,
    )?)
}

/// The folder that `path` is in, reached without links, and its name there.
#[cfg(target_os = "linux")]
pub(crate) fn in_folder(path: &Path) -> io::Result<(OwnedFd, OsString)> {
    let (folder, name) = path.parent().zip(path.file_name()).ok_or(io::ErrorKind::InvalidInput)?;
    Ok((
        open_without_links(folder, OFlags::PATH | OFlags::DIRECTORY)?,
        name.into(),
    ))
}

/// The folder that `path` is in, reached without links, and its name there.
#[cfg(not(target_os = "linux"))]
pub(crate) fn in_folder(path: &Path) -> io::Result<(OwnedFd, OsString)> {
    let (steps, name) = path.parent().zip(path.file_name()).ok_or(io::ErrorKind::InvalidInput)?;
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | CAREFULLY;
    let mut folder = rustix::fs::open("/", flags, Mode::empty())?;
    for step in steps {
        folder = rustix::fs::openat(&folder, step, flags, Mode::empty())?;
    }
    Ok((folder, name.into()))
}
