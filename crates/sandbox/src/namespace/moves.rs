//! Lets the command rename and remove what a mount or an overlay would keep in place.
//!
//! Nothing rests on this but convenience. The command can change a call's arguments after they were read, and it then
//! gets the kernel's refusal. All that is done here is done in the sandbox's own view, so it reaches no further than the command.

use std::collections::{BTreeSet, HashSet};
use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::fs::{AtFlags, FileType, Mode, OFlags, StatxAttributes, StatxFlags};

use super::layout::Layout;
use super::remounter::Remounter;
use super::seccomp::{Move, Operand};
use crate::tree;

/// A larger file is not copied into a lent one. It is renamed as usual, and taken again.
const MAX_COPIED: u64 = 64 << 20;
const CALL_TIME: Duration = Duration::from_millis(5);

pub(super) struct Moves {
    /// The host's `/proc` and `/`, which stay within reach after this process has entered the sandbox's view.
    processes: OwnedFd,
    host: OwnedFd,
    /// The folders that lie under an overlay.
    held: Vec<PathBuf>,
    /// The paths over which a copy is mounted.
    lent: BTreeSet<PathBuf>,
    /// Every name in those paths. A call on any other name needs no second look.
    names: HashSet<OsString>,
    /// When a call was last let go.
    last: Option<Instant>,
}

/// What a call needs of the watcher, and how it then goes on.
pub(super) enum Outcome {
    /// The covers at and below these paths are lifted, if there are any, and the kernel carries it out.
    Proceeds(Vec<PathBuf>),
    /// It has been carried out here.
    Done,
}

impl Moves {
    pub(super) fn new(layout: &Layout) -> io::Result<Self> {
        let open = |path: &str| rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty());
        let mut moves = Self {
            processes: open("/proc")?,
            host: open("/")?,
            held: layout.held.iter().map(|(folder, _)| folder.into()).collect(),
            lent: BTreeSet::new(),
            names: HashSet::new(),
            last: None,
        };
        for (path, _) in &layout.protected {
            moves.note_lent(path.as_ref());
        }
        Ok(moves)
    }

    pub(super) fn note_lent(&mut self, path: &Path) {
        self.names.extend(path.iter().map(OsString::from));
        self.lent.insert(path.into());
    }

    pub(super) fn note_going_on(&mut self) {
        self.last = Some(Instant::now());
    }

    /// Nothing tells when a call that was let go has ended. A mount that overtook it would make it fail.
    pub(super) fn wait_for_the_last(&mut self) {
        if let Some(last) = self.last.take() {
            std::thread::sleep(CALL_TIME.saturating_sub(last.elapsed()));
        }
    }

    pub(super) fn prepare(&mut self, call: &Move, remounter: &mut Remounter) -> Outcome {
        let is_known = call.from.path.file_name().is_some_and(|name| self.names.contains(name));
        if !(call.is_rename || is_known) || remounter.enter_sandbox().is_err() {
            return Outcome::Proceeds(Vec::new());
        }
        let from = self.resolve(call.process, &call.from);
        let to = call.to.as_ref().and_then(|to| self.resolve(call.process, to));
        if let Some(folder) = from.as_ref().filter(|from| self.is_hosts_folder(from)) {
            let _ = make_movable(folder);
        }
        let mut lifted = Vec::new();
        if let Some((from, to)) = from.as_ref().zip(to.as_ref()) {
            if from == to || tree::about(from).is_none() {
                return Outcome::Proceeds(lifted);
            }
            let folders = [from, to].map(|path| self.lent_folder_around(path));
            let is_done = match (self.lent.contains(from), self.lent.contains(to)) {
                (false, true) => call.is_plain && move_into(from, to).is_ok(),
                (false, false) if folders[0] != folders[1] => move_across(from, to, call.is_plain).is_ok(),
                _ => false,
            };
            if is_done {
                return Outcome::Done;
            }
            if folders[0] != folders[1] && (call.is_plain || call.swaps || tree::about(to).is_none()) {
                lifted.extend(folders.into_iter().flatten());
                self.lent.retain(|own| !lifted.contains(own));
            }
        }
        // A folder can be removed, or replaced, only if it is empty, so then only its own cover is in the way.
        let to = to.filter(|_| call.is_plain || call.swaps);
        for (path, with_content) in [(from, call.is_rename), (to, call.swaps)] {
            let Some(path) = path else { continue };
            let is_in_the_way = |own: &PathBuf| *own == path || (with_content && own.starts_with(&path));
            let would_fail = !with_content && fs::read_dir(&path).is_ok_and(|mut entries| entries.next().is_some());
            if !would_fail && self.lent.iter().any(is_in_the_way) {
                self.lent.retain(|own| !is_in_the_way(own));
                lifted.push(path);
            }
        }
        Outcome::Proceeds(lifted)
    }

    fn lent_folder_around(&self, path: &Path) -> Option<PathBuf> {
        path.ancestors()
            .skip(1)
            .find(|folder| self.lent.contains(*folder))
            .map(PathBuf::from)
    }

    /// The operand as an absolute path in which only the last name can be a link.
    fn resolve(&self, process: u32, operand: &Operand) -> Option<PathBuf> {
        let start = match operand.folder {
            _ if operand.path.is_absolute() => format!("{process}/root"),
            libc::AT_FDCWD => format!("{process}/cwd"),
            descriptor => format!("{process}/fd/{descriptor}"),
        };
        let start = rustix::fs::readlinkat(&self.processes, start, Vec::new()).ok()?;
        let path = Path::new(OsStr::from_bytes(start.as_bytes())).join(&operand.path);
        Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?))
    }

    fn is_hosts_folder(&self, path: &Path) -> bool {
        let on_host = || {
            rustix::fs::statat(
                &self.host,
                path.strip_prefix("/").unwrap_or(path),
                AtFlags::SYMLINK_NOFOLLOW,
            )
        };
        self.held.iter().any(|held| path.starts_with(held))
            && on_host().is_ok_and(|about| FileType::from_raw_mode(about.st_mode).is_dir())
            && tree::is_folder(path)
    }
}

/// Stands in for a rename over a file that is a mount. That is how git, `sed -i` and most editors save.
fn move_into(from: &Path, to: &Path) -> io::Result<()> {
    let (source, about) = tree::open(from, OFlags::RDONLY)?;
    let (target, _) = tree::open(to, OFlags::WRONLY)?;
    if about.len() > MAX_COPIED || is_a_mount(&source)? || !is_a_mount(&target)? {
        return Err(io::ErrorKind::InvalidInput.into());
    }
    let mut content = Vec::new();
    source.take(MAX_COPIED).read_to_end(&mut content)?;
    // It keeps the ledger from reading half of it. The command could hold the lock, so it is not waited for.
    let _ = target.try_lock();
    tree::overwrite(&target, &content)?;
    target.set_permissions(about.permissions())?;
    tree::remove_entry(from)
}

/// Stands in for the rename of a file or a link across the edge of a mount, as `mv` would.
fn move_across(from: &Path, to: &Path, may_replace: bool) -> io::Result<()> {
    let about = tree::about(from).ok_or(io::ErrorKind::NotFound)?;
    let is_movable =
        about.is_symlink() || (about.len() <= MAX_COPIED && !is_a_mount(&tree::open(from, OFlags::RDONLY)?.0)?);
    if !is_movable || (!may_replace && tree::about(to).is_some()) {
        return Err(io::ErrorKind::InvalidInput.into());
    }
    let copy = beside(to);
    let moved = tree::copy(from, &copy).and_then(|()| tree::rename(&copy, to));
    tree::remove_entry(if moved.is_ok() { from } else { &copy })?;
    moved
}

fn beside(path: &Path) -> PathBuf {
    path.with_file_name(format!(".crackbox-moving-{}", hex::encode(rand::random::<[u8; 4]>())))
}

fn is_a_mount(file: &File) -> io::Result<bool> {
    let about = rustix::fs::statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::empty())?;
    Ok(about.stx_attributes.contains(StatxAttributes::MOUNT_ROOT))
}

/// An overlay that a user has mounted cannot rename a folder of the host's, and `git mv` gives up on that. So the folder
/// is made anew from its entries.
fn make_movable(folder: &Path) -> io::Result<()> {
    let aside = beside(folder);
    move_folder(folder, &aside)?;
    tree::rename(&aside, folder)
}

/// If it fails, as at a file with a cover, all is put back.
fn move_folder(from: &Path, to: &Path) -> io::Result<()> {
    match tree::rename(from, to) {
        Err(error) if error.kind() == io::ErrorKind::CrossesDevices => {}
        renamed => return renamed,
    }
    let about = tree::about(from)
        .filter(|about| about.is_dir())
        .ok_or(io::ErrorKind::CrossesDevices)?;
    tree::make_folder(to, tree::OWNERS_RIGHTS)?;
    let move_entries = || {
        for name in tree::names(from)? {
            move_folder(&from.join(&name), &to.join(&name))?;
        }
        tree::remove_entry(from)
    };
    if let Err(error) = move_entries() {
        for name in tree::names(to)? {
            tree::rename(&to.join(&name), &from.join(&name))?;
        }
        tree::remove_entry(to)?;
        return Err(error);
    }
    fs::set_permissions(to, about.permissions())
}
