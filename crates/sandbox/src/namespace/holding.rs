//! The mounts that hold a command's writes back: an overlay on a whole folder, or a copy over one file.

use std::ffi::{CString, OsString};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;

use anyhow::{Context, Result};
use rustix::fs::OFlags;
use rustix::mount::{MountFlags, mount};

use super::layers::INERT;
use super::mount_calls::{attach, copy, is_out_of_reach, locate};
use crate::changes::Layer;
use crate::unfollowed::open_without_links;

pub(super) fn lay_overlay(folder: &Path, layer: &Layer) -> Result<()> {
    let lay = || {
        let open = |path: &Path| open_without_links(path, OFlags::PATH | OFlags::DIRECTORY);
        let parts = [open(folder)?, open(layer.upper.as_ref())?, open(layer.work.as_ref())?];
        // They are given by descriptor, since a path may hold the commas and colons that part the options.
        let [lower, upper, work] = parts
            .each_ref()
            .map(|part| format!("/proc/self/fd/{}", part.as_raw_fd()));
        // Without `volatile`, the end of each run would wait for all of the disk's unwritten data.
        let options = CString::new(format!(
            "lowerdir={lower},upperdir={upper},workdir={work},userxattr,volatile"
        ))?;
        let flags = MountFlags::NOSUID | MountFlags::NODEV;
        io::Result::Ok(mount("overlay", folder, "overlay", flags, options.as_c_str())?)
    };
    lay().with_context(|| {
        format!(
            "--review cannot lay an overlay on {}. No other file system may be mounted below it, and the data folder \
             must be on a local disk or in memory; --data-dir names another, and --protect needs neither",
            folder.display()
        )
    })
}

/// The copies are in the data folder, so they are taken before that is hidden.
pub(super) fn take_loans(protected: &[(OsString, OsString)]) -> Result<Vec<(&Path, OwnedFd)>> {
    let mut loans = Vec::new();
    for (path, source) in protected {
        let tree =
            loan(source.as_ref()).with_context(|| format!("cannot protect {}; raise `ulimit -n`", path.display()))?;
        loans.push((Path::new(path), tree));
    }
    Ok(loans)
}

pub(super) fn lay_loans(loans: Vec<(&Path, OwnedFd)>) -> Result<()> {
    for (path, tree) in loans {
        match locate(path).and_then(|place| attach(&tree, &place)) {
            // The host has just replaced it, which the watcher will see.
            Err(error) if is_out_of_reach(&error) => {}
            attached => attached.with_context(|| format!("cannot protect {}", path.display()))?,
        }
    }
    Ok(())
}

/// A writable mount of `source`, ready to be attached.
pub(super) fn loan(source: &Path) -> io::Result<OwnedFd> {
    copy(&locate(source)?, INERT)
}
