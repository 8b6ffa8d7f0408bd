//! The folders that the command can write to and that end with the run. All are in memory.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::OwnedFd;
use std::path::Path;

use rustix::fs::{fstat, fstatfs};
use rustix::mount::{MountFlags, mount_remount};

use crate::namespace::layout::Layout;
use crate::namespace::mount_calls::locate;
use crate::view::Mount;

/// About what the kernel spends on a file, however empty.
const BYTES_PER_FILE: u64 = 1024;

/// One descriptor for each of their file systems. What is written to a cache lands in that of `/dev`.
#[derive(Default)]
pub(super) struct PrivateFolders {
    file_systems: Vec<OwnedFd>,
    /// What the view itself has put there.
    at_start: u64,
}

impl PrivateFolders {
    /// Finds them in the finished view, and has the kernel keep each from growing by more than `room`.
    pub(super) fn bound(layout: &Layout, room: u64) -> io::Result<Self> {
        let private = layout
            .entries
            .iter()
            .filter(|(_, mount)| matches!(mount, Mount::Private | Mount::Scratch));
        let mut paths: Vec<&Path> = private.map(|(path, _)| path.as_ref()).collect();
        if layout.entries.iter().all(|(path, _)| path != "/dev/shm") {
            paths.push("/dev/shm".as_ref());
        }
        let mut file_systems = BTreeMap::new();
        for path in paths {
            // A cache that has no place is done without.
            let Ok(folder) = locate(path) else { continue };
            let about = fstatfs(&folder)?;
            if about.f_type != libc::TMPFS_MAGIC as rustix::fs::FsWord {
                continue;
            }
            let size = (about.f_blocks - about.f_bfree) * about.f_bsize as u64 + room;
            match mount_remount(path, MountFlags::NOSUID | MountFlags::NODEV, format!("size={size}")) {
                // It is the host's, or a mere folder in another of ours.
                Err(rustix::io::Errno::PERM | rustix::io::Errno::INVAL) => continue,
                resized => resized?,
            }
            file_systems.insert(fstat(&folder)?.st_dev, folder);
        }
        let mut folders = Self {
            file_systems: file_systems.into_values().collect(),
            at_start: 0,
        };
        folders.at_start = folders.written()?;
        Ok(folders)
    }

    /// The bytes that the command has put in all of them.
    pub(super) fn written(&self) -> io::Result<u64> {
        let mut total = 0;
        for file_system in &self.file_systems {
            let about = fstatfs(file_system)?;
            total += (about.f_blocks - about.f_bfree) * about.f_bsize as u64;
            total += (about.f_files - about.f_ffree) * BYTES_PER_FILE;
        }
        Ok(total.saturating_sub(self.at_start))
    }
}
