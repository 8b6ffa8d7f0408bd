//! Lays the entries of a view, one on another, parents first.

use std::collections::BTreeMap;
use std::ffi::{CString, OsStr};
use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Context, Result};
use rustix::fs::{AtFlags, Dir, FileType, Mode, OFlags};
use rustix::io::Errno;
use rustix::mount::{MountFlags, MoveMountFlags, mount, move_mount, open_tree};

use super::mount_calls::{AS_COPY, Limits, READ_ONLY, attach, copy, is_out_of_reach, locate, remount, tmpfs};
use super::staging::{self, Staging};
use crate::sys;
use crate::unfollowed::open_without_links;
use crate::view::Mount;

pub(super) const INERT: Limits = Limits::MOUNT_ATTR_NOSUID.union(Limits::MOUNT_ATTR_NODEV);

pub(super) struct Layers<'a> {
    entries: BTreeMap<&'a Path, &'a Mount>,
    /// What each entry shows of the host, taken while that was neither read-only nor covered.
    sources: BTreeMap<&'a Path, OwnedFd>,
    /// Folders of our own that become read-only once all that is in them has its place.
    to_seal: Vec<OwnedFd>,
    with_savable_files: Vec<&'a Path>,
}

impl<'a> Layers<'a> {
    pub(super) fn take_sources(entries: BTreeMap<&'a Path, &'a Mount>) -> Result<Self> {
        let savable = entries.iter().filter(|(_, mount)| matches!(mount, Mount::Savable(_)));
        let mut layers = Self {
            with_savable_files: savable.filter_map(|(path, _)| path.parent()).collect(),
            entries,
            sources: BTreeMap::new(),
            to_seal: Vec::new(),
        };
        for (&path, &mount) in &layers.entries {
            let limits = if path.starts_with("/dev") {
                Limits::MOUNT_ATTR_NOSUID
            } else {
                INERT
            };
            let source = match mount {
                _ if path.parent().is_none() => continue,
                Mount::ReadOnly if layers.is_protected(path) => continue,
                Mount::Writable => tree_at(path, limits),
                Mount::Lent(source) => tree_at(source, limits),
                Mount::ReadOnly => tree_at(path, limits | READ_ONLY),
                Mount::Rebuilt => match open_without_links(path, OFlags::RDONLY | OFlags::DIRECTORY) {
                    // A folder with a socket in it often goes when its server does. If it is back in time, it is shown empty.
                    Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                    opened => opened,
                },
                Mount::Scratch => open_without_links(path, OFlags::PATH | OFlags::DIRECTORY),
                _ => continue,
            };
            layers.sources.insert(path, source.with_context(|| cannot_mount(path))?);
        }
        Ok(layers)
    }

    /// `is_laid` tells the entries that the caller has seen to.
    pub(super) fn lay(mut self, staging: &mut Staging, is_laid: impl Fn(&Path) -> bool) -> Result<()> {
        for (path, mount) in self.entries.clone() {
            if path.parent().is_some() && !is_laid(path) && *mount != Mount::Absent {
                self.lay_one(path, mount, staging).with_context(|| cannot_mount(path))?;
            }
        }
        for folder in self.to_seal {
            sys::restrict_mount(folder.as_fd(), c"", READ_ONLY, false)?;
        }
        Ok(())
    }

    fn lay_one(&mut self, path: &Path, mount: &Mount, staging: &mut Staging) -> io::Result<()> {
        if *mount == Mount::ReadOnly && self.is_protected(path) {
            return match remount(path, READ_ONLY) {
                // git on the host makes and removes such files all the time.
                Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
                protected => protected,
            };
        }
        if let Mount::Savable(file) = mount {
            fs::create_dir_all(path.parent().unwrap_or(path))?;
            // An agent's folder may have a copy of it.
            let _ = fs::remove_file(path);
            return file.write_to(path);
        }
        let source = self.sources.remove(path);
        let around = self.around(path);
        let is_in_rebuilt = matches!(around, Some(Mount::Rebuilt | Mount::EmptyFolder));
        let is_in_sealed = is_in_rebuilt && !path.parent().is_some_and(|parent| self.stays_writable(parent));
        let is_in_own = is_in_rebuilt || matches!(around, Some(Mount::Private | Mount::Scratch | Mount::Lent(_)));
        let place = match locate(path) {
            Ok(place) => place,
            Err(error) if *mount == Mount::Rebuilt && source.is_none() && is_out_of_reach(&error) => return Ok(()),
            Err(error) if error.kind() == io::ErrorKind::NotFound && (is_in_own || *mount == Mount::Private) => {
                let is_stand_in = !mount.shows_host() && !matches!(mount, Mount::Private | Mount::Lent(_));
                // In a folder that will be read-only, a stand-in needs no mount.
                let is_finished = (is_in_sealed && is_stand_in) || matches!(mount, Mount::Link(_));
                match make_place(path, mount, source.as_ref(), is_finished) {
                    // What is not there needs no cover, and a cache that has no place is done without.
                    Err(error) if !mount.shows_host() && is_refused(&error) => return Ok(()),
                    made => made?,
                }
                match source {
                    Some(source) if is_in_sealed && *mount == Mount::Rebuilt && !self.stays_writable(path) => {
                        return self.fill(path, &source);
                    }
                    _ if is_finished => return Ok(()),
                    _ => locate(path)?,
                }
            }
            Err(error) if is_out_of_reach(&error) && !mount.shows_host() => return Ok(()),
            Err(error) => return Err(error),
        };
        match (mount, source) {
            (Mount::Rebuilt, Some(source)) => {
                self.lay_sealed(path)?;
                self.fill(path, &source)
            }
            (Mount::Scratch, Some(source)) => lay_scratch(path, &source, &staging.next_path()),
            (_, Some(tree)) => attach(&tree, &place),
            (Mount::Private, _) => tmpfs(path, c"mode=700"),
            (Mount::EmptyFolder, _) => self.lay_sealed(path),
            _ => match attach(&staging.tree(mount)?, &place) {
                // The host has just replaced it, which the watcher will see.
                Err(error) if error.kind() == io::ErrorKind::NotFound && !is_in_own => Ok(()),
                attached => attached,
            },
        }
    }

    fn around(&self, path: &Path) -> Option<&'a Mount> {
        path.ancestors()
            .skip(1)
            .find_map(|above| self.entries.get(above).copied())
    }

    /// Whether it is in a writable folder, and so needs only to be mounted on itself.
    fn is_protected(&self, path: &Path) -> bool {
        self.around(path) == Some(&Mount::Writable)
    }

    fn lay_sealed(&mut self, path: &Path) -> io::Result<()> {
        tmpfs(path, c"mode=755")?;
        if !self.stays_writable(path) {
            self.to_seal.push(locate(path)?);
        }
        Ok(())
    }

    /// A file is saved by making another beside it.
    fn stays_writable(&self, folder: &Path) -> bool {
        self.with_savable_files.contains(&folder)
    }

    /// Gives the empty folder at `path` each entry of the host's that the view does not decide otherwise.
    fn fill(&self, path: &Path, source: &OwnedFd) -> io::Result<()> {
        let folder = open_without_links(path, OFlags::RDONLY | OFlags::DIRECTORY)?;
        rustix::fs::fchmod(
            &folder,
            Mode::from_raw_mode(rustix::fs::fstat(source)?.st_mode & 0o777 | 0o700),
        )?;
        let is_host_writable = self.entries.get(Path::new("/")) == Some(&&Mount::Writable);
        for entry in Dir::read_from(source)? {
            let entry = entry?;
            let name = OsStr::from_bytes(entry.file_name().to_bytes());
            if name == "." || name == ".." || self.entries.contains_key(&*path.join(name)) {
                continue;
            }
            match carry_over(name, entry.file_type(), source, &folder, is_host_writable) {
                // It has gone meanwhile, or it is a dead mount.
                Ok(()) | Err(Errno::NOENT | Errno::ACCESS | Errno::NOTCONN | Errno::STALE) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }
}

/// The plan has no link in it, so one that is found was put there since.
fn tree_at(path: &Path, limits: Limits) -> io::Result<OwnedFd> {
    copy(&open_without_links(path, OFlags::PATH)?, limits)
}

fn make_place(path: &Path, mount: &Mount, source: Option<&OwnedFd>, with_content: bool) -> io::Result<()> {
    fs::create_dir_all(path.parent().unwrap_or(path))?;
    let is_folder = match source {
        Some(source) => FileType::from_raw_mode(rustix::fs::fstat(source)?.st_mode).is_dir(),
        None => matches!(mount, Mount::Private | Mount::EmptyFolder),
    };
    match (with_content, is_folder) {
        (true, _) => staging::make(path, mount),
        (false, true) => fs::create_dir(path),
        (false, false) => File::create_new(path).map(drop),
    }
}

fn is_refused(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::ReadOnlyFilesystem || is_out_of_reach(error)
}

fn carry_over(name: &OsStr, kind: FileType, from: &OwnedFd, to: &OwnedFd, is_writable: bool) -> Result<(), Errno> {
    let kind = match kind {
        FileType::Unknown => {
            FileType::from_raw_mode(rustix::fs::statat(from, name, AtFlags::SYMLINK_NOFOLLOW)?.st_mode)
        }
        known => known,
    };
    match kind {
        FileType::Symlink => return rustix::fs::symlinkat(rustix::fs::readlinkat(from, name, Vec::new())?, to, name),
        // A socket that is to be reached has an entry of its own.
        FileType::Socket => return Ok(()),
        FileType::Directory => rustix::fs::mkdirat(to, name, Mode::RWXU)?,
        _ => rustix::fs::mknodat(to, name, FileType::RegularFile, Mode::RUSR, 0)?,
    }
    let tree = open_tree(from, name, AS_COPY)?;
    if is_writable {
        sys::restrict_mount(tree.as_fd(), c"", READ_ONLY, true).map_err(|_| Errno::PERM)?;
    }
    move_mount(tree, "", to, name, MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH)
}

/// An overlay keeps what is there. Where the kernel or the file system refuses one, the folder starts empty.
fn lay_scratch(path: &Path, source: &OwnedFd, own: &Path) -> io::Result<()> {
    fs::create_dir_all(own.join("upper"))?;
    fs::create_dir(own.join("work"))?;
    // The source is given by descriptor, since a path may hold the commas and colons that part the options.
    let lower = format!("/proc/self/fd/{}", source.as_raw_fd());
    let own = own.display();
    let options = CString::new(format!(
        "lowerdir={lower},upperdir={own}/upper,workdir={own}/work,userxattr"
    ))?;
    match mount(
        "overlay",
        path,
        "overlay",
        MountFlags::NOSUID | MountFlags::NODEV,
        options.as_c_str(),
    ) {
        Ok(()) => Ok(()),
        Err(_) => tmpfs(path, c"mode=700"),
    }
}

/// The kernel lets nobody rename or remove a mount point, even one that lies buried under other mounts.
///
/// So pins go on the host's tree, below the view. There they are no border that a file cannot be renamed across.
pub(super) fn pin(path: &Path) -> Result<()> {
    match remount(path, Limits::empty()) {
        Err(error) if is_out_of_reach(&error) => Ok(()),
        pinned => pinned.with_context(|| cannot_mount(path)),
    }
}

fn cannot_mount(path: &Path) -> String {
    format!("cannot mount {}", path.display())
}
