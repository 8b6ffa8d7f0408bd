//! Puts covers back in a sandbox's mount namespace, from a process outside it that has the right to.

use std::fs::File;
use std::io::{self, Seek};
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result};
use nix::sched::{CloneFlags, setns, unshare};
use rustix::fs::FileType;
use rustix::mount::{MountPropagationFlags, mount_change};

use super::holding;
use super::mount_calls::{READ_ONLY, attach, copy, is_out_of_reach, locate, tmpfs};
use super::staging::Staging;
use crate::view::Mount;
use crate::watch::Cover;

/// Every system has this folder. It is covered only in the remounter's own namespace.
const STAGING: &str = "/dev";

/// Its process must have a single thread.
pub(super) struct Remounter {
    sandbox: OwnedFd,
    /// Where stand-ins are made. Most runs never need it.
    own: Option<File>,
    staging: Staging,
}

impl Remounter {
    pub(super) fn new(sandbox: OwnedFd) -> Self {
        Self {
            sandbox,
            own: None,
            staging: Staging::new(STAGING),
        }
    }

    /// `covers` holds a list of [`Cover`] as JSON.
    pub(super) fn put_back(&mut self, mut covers: File) -> Result<()> {
        covers.rewind()?;
        let covers: Vec<Cover> = serde_json::from_str(&io::read_to_string(covers)?)?;
        for Cover { path, mount } in covers {
            self.cover(path.as_ref(), &mount)
                .with_context(|| format!("cannot cover {} again", path.display()))?;
        }
        Ok(())
    }

    /// Mounts the host's `source`, writable, at `path`. It is no error if the command has taken that away.
    pub(super) fn lend(&mut self, source: &Path, path: &Path) -> io::Result<()> {
        self.enter_own()?;
        let tree = holding::loan(source)?;
        self.enter_sandbox()?;
        match locate(path).and_then(|place| attach(&tree, &place)) {
            Err(error)
                if is_out_of_reach(&error) || matches!(error.raw_os_error(), Some(libc::ELOOP | libc::EINVAL)) =>
            {
                Ok(())
            }
            attached => attached,
        }
    }

    /// The device and the number of what the command sees at `path`.
    pub(super) fn identify(&mut self, path: &Path) -> Option<(u64, u64)> {
        self.enter_sandbox().ok()?;
        let about = File::from(locate(path).ok()?).metadata().ok()?;
        Some((about.dev(), about.ino()))
    }

    /// From then on, this process sees the files as the command does.
    pub(super) fn enter_sandbox(&mut self) -> io::Result<()> {
        // Its own namespace must be a copy of the host's, so it is made before that is left.
        if self.own.is_none() {
            self.enter_own()?;
        }
        Ok(setns(&self.sandbox, CloneFlags::CLONE_NEWNS)?)
    }

    fn cover(&mut self, path: &Path, mount: &Mount) -> io::Result<()> {
        self.enter_own()?;
        let stand_in = match mount {
            Mount::ReadOnly => None,
            _ => Some(self.staging.tree(mount)?),
        };
        self.enter_sandbox()?;
        let place = match locate(path) {
            Err(error) if is_out_of_reach(&error) || error.raw_os_error() == Some(libc::ELOOP) => return Ok(()),
            located => located?,
        };
        let tree = match stand_in {
            Some(tree) => tree,
            None => copy(&place, READ_ONLY)?,
        };
        let is_link = FileType::from_raw_mode(rustix::fs::fstat(&place)?.st_mode) == FileType::Symlink;
        // A link leads only to what the command sees anyway.
        if is_link && *mount != Mount::ReadOnly {
            return Ok(());
        }
        match attach(&tree, &place) {
            // It was replaced once more, and the watcher has heard of that too.
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            attached => attached,
        }
    }

    fn enter_own(&mut self) -> io::Result<()> {
        if let Some(own) = &self.own {
            return Ok(setns(own, CloneFlags::CLONE_NEWNS)?);
        }
        unshare(CloneFlags::CLONE_NEWNS)?;
        mount_change("/", MountPropagationFlags::PRIVATE | MountPropagationFlags::REC)?;
        // A stand-in stays in memory until the run ends, so the size bounds them.
        tmpfs(STAGING.as_ref(), c"mode=700,size=256m")?;
        self.own = Some(File::open("/proc/self/ns/mnt")?);
        Ok(())
    }
}

/// The whole job of the short-lived container that mends a Docker sandbox, whose processes it shares.
pub(super) fn mend_container(covers: &Path) -> Result<()> {
    let sandbox = File::open("/proc/1/ns/mnt").context("cannot reach the container's mounts")?;
    Remounter::new(sandbox.into()).put_back(File::open(covers)?)
}
