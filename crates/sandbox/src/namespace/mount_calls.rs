//! The few mount operations that a view is built from.
//!
//! Another sandbox may be changing the same folders, so a path from the plan is opened without following any link.

use std::ffi::CStr;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;

use rustix::fs::OFlags;
pub(super) use rustix::mount::MountAttrFlags as Limits;
use rustix::mount::{MountFlags, MoveMountFlags, OpenTreeFlags, mount, move_mount, open_tree};

use crate::sys;
use crate::unfollowed::open_without_links;

pub(super) const READ_ONLY: Limits = Limits::MOUNT_ATTR_RDONLY;
/// Makes `open_tree` copy the mounts at a path, and of a link the link itself.
pub(super) const AS_COPY: OpenTreeFlags = OpenTreeFlags::OPEN_TREE_CLONE
    .union(OpenTreeFlags::OPEN_TREE_CLOEXEC)
    .union(OpenTreeFlags::AT_RECURSIVE)
    .union(OpenTreeFlags::AT_SYMLINK_NOFOLLOW);

pub(super) fn tmpfs(path: &Path, options: &CStr) -> io::Result<()> {
    Ok(mount(
        "tmpfs",
        path,
        "tmpfs",
        MountFlags::NOSUID | MountFlags::NODEV,
        options,
    )?)
}

/// What is at `path` itself, even if that is a link.
pub(super) fn locate(path: &Path) -> io::Result<OwnedFd> {
    open_without_links(path, OFlags::PATH | OFlags::NOFOLLOW)
}

/// Whether the error says that there is nothing for the command to reach.
pub(super) fn is_out_of_reach(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::ENOENT | libc::ENOTDIR | libc::EACCES))
}

/// A copy of the mounts at `place` that is not attached anywhere yet.
pub(super) fn copy(place: &OwnedFd, limits: Limits) -> io::Result<OwnedFd> {
    let tree = open_tree(place, "", AS_COPY | OpenTreeFlags::AT_EMPTY_PATH)?;
    if !limits.is_empty() {
        sys::restrict_mount(tree.as_fd(), c"", limits, true)?;
    }
    Ok(tree)
}

pub(super) fn attach(tree: &OwnedFd, place: &OwnedFd) -> io::Result<()> {
    let by_descriptors = MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH | MoveMountFlags::MOVE_MOUNT_T_EMPTY_PATH;
    Ok(move_mount(tree, "", place, "", by_descriptors)?)
}

/// Mounts what is at `path` on itself.
pub(super) fn remount(path: &Path, limits: Limits) -> io::Result<()> {
    let place = locate(path)?;
    attach(&copy(&place, limits)?, &place)
}
